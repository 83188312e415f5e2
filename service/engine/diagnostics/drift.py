"""How far an input's distribution has moved: the population stability index.

PSI = Σ (aᵢ − eᵢ) ln(aᵢ/eᵢ) over bins with the shares e in training and a in the new rows. For two
samples of one population, PSI / (1/n + 1/m) is about χ² with one less df than there are bins: its
terms are those of Pearson's two-sample statistic to second order.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.storable import Storable
from service.engine.design.factors import recoded
from service.engine.frame.table import Column, Numeric

BINS = 10
MOST_LEVEL_BINS = 20
"""Rarer levels share a bin, since each bin adds noise to the index."""
ROWS_FOR_CUTS = 20_000
"""So many rows place the deciles to within a few thousandths. All rows are counted."""
EMPTY_BIN = 0.5
"""The count that a bin gets in the sample that has none, where the logarithm would be infinite."""


@dataclass(frozen=True, eq=False)
class Histogram(Storable, stored_as="Histogram"):
    counts: FloatArray
    """Of each interval or level, and last of the missing values."""
    cuts: FloatArray | None = None
    """For numbers. The intervals are closed on the right, and the outer ones have no end."""
    levels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        bins = len(self.levels) if self.cuts is None else len(self.cuts) + 1
        if self.counts.shape != (bins + 1,) or (self.cuts is not None and self.cuts.ndim != 1):
            raise ValueError("a histogram needs a count for each bin")

    @classmethod
    def of(cls, column: Column, copies: FloatArray | None) -> "Histogram":
        if isinstance(column, Numeric):
            cuts = _cuts(column.values, copies)
            return cls(cls.counted(column, cuts, copies), cuts)
        column = column.compact()
        return cls(cls.counted(column, None, copies), levels=column.levels)

    @staticmethod
    def counted(column: Column, cuts: FloatArray | None, copies: FloatArray | None) -> FloatArray:
        """The `counts` between these cuts, or of all of the column's levels."""
        if isinstance(column, Numeric):
            assert cuts is not None
            return _interval_counts(column.values, cuts, copies)
        size = len(column.levels) + 1
        return _counts(column.codes % size, size, copies)


def _counts(codes: IntArray | CodeArray, size: int, copies: FloatArray | None) -> FloatArray:
    return np.bincount(codes, copies, size).astype(np.float64)


def _interval_counts(values: FloatArray, cuts: FloatArray, copies: FloatArray | None) -> FloatArray:
    """For so few cuts, a comparison with each is quicker than a search."""
    below = (values <= cut for cut in (*cuts, np.inf))
    reached = [np.count_nonzero(rows) if copies is None else copies @ rows for rows in below]
    total = len(values) if copies is None else copies.sum()
    return np.diff([0, *reached, total]).astype(np.float64)


def _cuts(values: FloatArray, copies: FloatArray | None) -> FloatArray:
    """Midway between values, at the deciles and on both sides of a value that fills a decile."""
    if len(values) > ROWS_FOR_CUTS:
        some = np.random.default_rng(0).integers(len(values), size=ROWS_FOR_CUTS)
        values, copies = values[some], None if copies is None else copies[some]
    known = np.isfinite(values)
    distinct, codes = np.unique(values[known], return_inverse=True)
    if len(distinct) < 2:
        return np.concatenate([np.nextafter(distinct, -np.inf), distinct])
    counts = _counts(codes, len(distinct), None if copies is None else copies[known])
    reached = np.searchsorted(BINS * counts.cumsum(), counts.sum() * np.arange(1, BINS))
    after = np.union1d(reached, np.flatnonzero(BINS * counts >= counts.sum()) - 1)
    after = after[(after >= 0) & (after < len(distinct) - 1)]
    return np.asarray(distinct[after] / 2 + distinct[after + 1] / 2)


@dataclass(frozen=True, eq=False)
class Drift:
    labels: list[str]
    training: FloatArray
    """Counts, of which the last is that of the missing values."""
    new: FloatArray
    new_levels: list[str]
    """The commonest first."""
    new_level_count: float = 0.0

    @property
    def psi(self) -> float:
        """An empty bin's stand-in share is never above the other sample's."""
        used = (self.training > 0) | (self.new > 0)
        sizes = self.training.sum(), self.new.sum()
        before, now = self.training[used] / sizes[0], self.new[used] / sizes[1]
        before, now = (
            np.where(before > 0, before, np.minimum(EMPTY_BIN / sizes[0], now)),
            np.where(now > 0, now, np.minimum(EMPTY_BIN / sizes[1], before)),
        )
        return float((now - before) @ np.log(now / before))

    @property
    def p_value(self) -> float:
        df = int(((self.training > 0) | (self.new > 0)).sum()) - 1
        statistic = self.psi / (1 / self.training.sum() + 1 / self.new.sum())
        return float(special.chdtrc(df, statistic)) if df > 0 else 1.0


def drift(before: Histogram, column: Column, copies: FloatArray | None) -> Drift:
    if isinstance(column, Numeric) and before.cuts is not None:
        counts = _interval_counts(column.values, before.cuts, copies)
        return Drift([*_interval_labels(before.cuts), "(missing)"], before.counts, counts, [])
    factor, size = column.categorical(), len(before.counts)
    known = recoded(factor, before.levels).codes
    fresh = (known < 0) & (factor.codes >= 0)
    counts = _counts(np.where(fresh, size, known % size), size + 1, copies)
    often = np.bincount(factor.codes[fresh], None if copies is None else copies[fresh])
    new_levels = [factor.levels[at] for at in np.argsort(-often, kind="stable") if often[at]]
    order = np.argsort(-before.counts[:-1], kind="stable")
    own, rare = np.sort(order[:MOST_LEVEL_BINS]), order[MOST_LEVEL_BINS:]
    return Drift(
        [*(before.levels[at] for at in own), "(other levels)", "(new levels)", "(missing)"],
        np.append(before.counts[own], [before.counts[rare].sum(), 0, before.counts[-1]]),
        np.append(counts[own], [counts[rare].sum(), counts[-1], counts[-2]]),
        new_levels,
        float(counts[-1]),
    )


def counted_drift(before: Histogram, like: Column, counts: FloatArray) -> Drift:
    """From `Histogram.counted` of new rows, whose column has the type and levels of `like`."""
    if isinstance(like, Numeric):
        assert before.cuts is not None
        return drift(before, Numeric(np.append(before.cuts, [np.inf, np.nan])), counts)
    codes = np.append(np.arange(len(like.levels)), -1).astype(np.int32)
    return drift(before, replace(like, codes=codes), counts)


def _interval_labels(cuts: FloatArray) -> list[str]:
    """With the fewest digits, from three, that tell the cuts apart."""
    if not len(cuts):
        return ["any"]
    spellings = ([f"{cut:.{digits}g}" for cut in cuts] for digits in range(3, 18))
    ends = next((one for one in spellings if len(set(one)) == len(one)), list(map(str, cuts)))
    inner = (f"{low} to {high}" for low, high in pairwise(ends))
    return [f"≤ {ends[0]}", *inner, f"> {ends[-1]}"]
