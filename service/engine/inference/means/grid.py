"""The cells that get a mean, and the rows that each mean is averaged over."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Literal

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.frame.table import Numeric, Table, number_label
from service.engine.inference.effects.base import require_columns, sides_of
from service.engine.inference.effects.settings import Covariates, Value, with_values
from service.engine.numerics import weights as weighting
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.predictor import LinearPredictor

MOST_CELLS = 2_000
MOST_GRID_ROWS = 250_000
"""Of the made-up rows that one mean is averaged over."""
MOST_GRID_WORK = 20_000_000
"""Of those rows for all the means together: some seconds of work."""


@dataclass(frozen=True)
class GridQuery:
    by: tuple[str, ...] = ()
    within: tuple[str, ...] = ()
    at: Mapping[str, Sequence[Value]] = field(default_factory=dict)
    over: Literal["grid", "rows"] = "grid"

    @property
    def varied(self) -> tuple[str, ...]:
        return self.by + self.within

    def check(self, problem: Problem) -> None:
        require_columns(problem, {"by": self.by, "within": self.within, "at": list(self.at)})
        for name, count in Counter(self.varied).items():
            if count > 1:
                detail = f"{quoted(name)} is named twice in 'by' and 'within'."
                option = "within" if name in self.within else "by"
                raise InputError("conflicting_fields", detail, option)
        for name, values in self.at.items():
            if self.over == "rows" and len(values) > 1 and name not in self.varied:
                detail = (
                    f"Over the rows, {quoted(name)} can be held at one value. For a mean at each, "
                    "name it in 'by' or 'within'."
                )
                raise InputError("conflicting_fields", detail, f"at.{name}")


class Grid:
    """With `linear`, what is averaged is a sum of terms, and needs no full grid."""

    def __init__(self, problem: Problem, model: Model, query: GridQuery, linear: bool) -> None:
        predictor = problem.require(LinearPredictor, "A marginal mean")
        sides = {one.side: one.terms for one in predictor.mean_equations if one.terms}
        self.query = query
        self.covariates = Covariates(problem, model, sides_of(problem))
        self.groups = predictor.group_columns(model)
        self.terms = [
            one.columns
            for side in sides.values()
            for some in (side.terms, side.offsets, side.smooths)
            for one in some
        ]
        self.terms.append(problem.spec.offset_columns(problem.stand_in.sample.table))
        """The columns that each term of the mean reads."""
        self.values = {name: self._chosen(name) for name in (*query.varied, *query.at)}
        """What each column is set to. Those that are not here stay as they are in the rows."""
        _require_few([len(self.values[name]) for name in query.varied], MOST_CELLS, "means", "by")
        self.cells = [
            dict(zip(query.varied, values[::-1], strict=True))
            for values in product(*(self.values[name] for name in query.varied[::-1]))
        ]
        """The first column varies fastest, so the cells of one `within` follow each other."""
        self.group_size = math.prod(len(self.values[name]) for name in query.by)
        table = self.covariates.table
        sizes = row_sizes(problem.stand_in, model)
        shares = sizes / sizes.sum()
        if query.over == "rows":
            self.table = with_values(table, {name: own[0] for name, own in self.values.items()})
            self.weights = shares
            return
        unread = {name for side in sides_of(problem) for name in side.columns}
        unread -= {name for term in self.terms for name in term}
        rest = [name for name in table.columns if name not in (*self.values, *self.groups, *unread)]
        self.values |= {name: self._natural(name) for name in rest}
        if numbers := [name for name in rest if not self.values[name]]:
            totals, counts = np.sum(list(problem.each(partial(_known_sums, numbers))), axis=0)
            self.values |= {x: (float(y),) for x, y in zip(numbers, totals / counts, strict=True)}
        self.table, self.weights = self._reference(linear, shares)

    @property
    def others(self) -> dict[str, tuple[Value, ...]]:
        """The values of the columns that are held or averaged over."""
        return {name: own for name, own in self.values.items() if name not in self.query.varied}

    def shown(self, name: str, value: Value) -> Value:
        """A level as the data spell it."""
        column = self.covariates.table.column(name)
        if isinstance(column, Numeric):
            return float(value)
        return value == "TRUE" if column.boolean else value

    def label(self, cell: int, names: Sequence[str]) -> str:
        values = (self.cells[cell][name] for name in names)
        return " ".join(one if isinstance(one, str) else number_label(one) for one in values)

    def _chosen(self, name: str) -> tuple[Value, ...]:
        query = self.query
        option = "by" if name in query.by else "within" if name in query.within else "at"
        if name in self.groups:
            detail = (
                f"The effects of {quoted(name)} are no coefficients of this model, so its means "
                "are always averaged over that column. Fit it as a factor of a 'glm' to vary it."
            )
            raise InputError("unsupported", detail, option)
        self.covariates.require(name, option)
        if name in query.at:
            return tuple(dict.fromkeys(self.covariates.checked(name, v) for v in query.at[name]))
        if not (values := self._natural(name)):
            detail = (
                f"{quoted(name)} is a number. List the values to compare in 'at', or make it a "
                "factor in the formula."
            )
            raise InputError("missing_field", detail, "at")
        return values

    def _natural(self, name: str) -> tuple[Value, ...]:
        """A factor's levels, or the values of a number that has only two, as in emmeans."""
        return self.covariates.levels(name) or self.covariates.two_values(name)

    def _reference(self, linear: bool, shares: FloatArray) -> tuple[Table, FloatArray]:
        """Rows and weights whose sum is the average over all combinations of `others`."""
        others, table = self.others, self.covariates.table
        averaged = frozenset(name for name, own in others.items() if len(own) > 1)
        # The groups of the fitted rows count as one more factor, under the first one's name.
        grouped = dict.fromkeys(self.groups, next(iter(self.groups), ""))
        sets = [averaged]
        if linear:
            read = averaged.union(grouped)
            sets = [
                frozenset(grouped.get(name, name) for name in read.intersection(term))
                for term in (*self.terms, self.groups)
            ]

        def size(name: str) -> int:
            return table.n_rows if name in grouped else len(others[name])

        most = min(MOST_GRID_ROWS, MOST_GRID_WORK // len(self.cells))
        most += table.n_rows * (2 if grouped else 0)
        for own in sets:
            _require_few([size(name) for name in own], most, "rows in its grid", "over")
        margins = [(sorted(own), times) for own, times in _margins(sets) if times]
        counts = [math.prod(map(size, names)) for names, _ in margins]
        _require_few([sum(counts)], most, "rows in its grid", "over")

        weights = np.repeat(
            [times / n for (_, times), n in zip(margins, counts, strict=True)], counts
        )
        places: dict[str, IntArray] = {}
        for (names, _), end, count in zip(margins, np.cumsum(counts), counts, strict=True):
            for name, at in zip(names, np.indices([size(name) for name in names]), strict=True):
                own_places = places.setdefault(name, np.zeros(len(weights), dtype=np.int64))
                own_places[end - count : end] = at.ravel()
                if name in grouped:
                    weights[end - count : end] *= shares[at.ravel()] * table.n_rows
        first = np.zeros(len(weights), dtype=np.int64)
        rows = table.take(places.get(self.groups[0], first) if grouped else first)
        for name, values in others.items():
            column = table.column(name)
            if isinstance(column, Numeric):
                column = Numeric(np.array(values, dtype=np.float64))
            else:
                code = {level: at for at, level in enumerate(column.levels)}
                codes = np.array([code[str(value)] for value in values], dtype=np.int32)
                column = replace(column, codes=codes)
            rows = rows.with_column(name, column.take(places.get(name, first)))
        return rows, weights

    def notices(self) -> Iterator[Notice]:
        query, covariates = self.query, self.covariates
        partners = dict.fromkeys(
            name
            for term in self.terms
            if query.over == "grid" and not set(query.by).isdisjoint(term)
            for name in term
            if name in self.others and len(query.at.get(name, ())) != 1
        )
        if partners:
            message = (
                f"The effect of 'by' depends on {listing([quoted(name) for name in partners])}, "
                "which these means average over or hold at its mean, so the comparisons may hide "
                "effects that differ. Name it in 'within'."
            )
            yield Notice("averaged_interaction", message, tuple(partners))
        outside = []
        for name in query.at:
            if name in covariates.explanatory and not covariates.levels(name):
                fitted, asked = covariates.table.numbers(name), np.array(self.values[name])
                if asked.min() < np.fmin.reduce(fitted) or asked.max() > np.fmax.reduce(fitted):
                    outside.append(name)
        if outside:
            message = (
                f"'at' is outside the fitted range of {listing([quoted(one) for one in outside])}, "
                "where the means rest on the formula and not on data."
            )
            yield Notice("extrapolation", message, tuple(outside))


def row_sizes(problem: Problem, model: Model) -> FloatArray:
    """How much each fitted row counts in an average."""
    own = problem.require(LinearPredictor, "A marginal mean").row_sizes(model)
    sizes = weighting.product(own, problem.sample.frequency)
    return np.ones(problem.sample.n_rows) if sizes is None else sizes


def _known_sums(names: Sequence[str], part: Problem) -> FloatArray:
    """Each column's total and count. A formula with `is.na(x)` keeps the rows that miss it."""
    copies, sums = part.sample.copies, []
    for values in map(part.sample.table.numbers, names):
        known = np.isfinite(values)
        sums.append([(np.where(known, values, 0.0) * copies).sum(), copies @ known])
    return np.array(sums).T


def _margins(sets: Sequence[frozenset[str]]) -> list[tuple[frozenset[str], int]]:
    """The average of a sum of terms, each of which reads one of these sets of factors.

    Let A(S) average over the factors in S, with the others at their first values. The average over
    all factors is Σ c(S) A(S) by inclusion and exclusion: a set that is added counts once, less
    what the sets before it have counted of it. Twenty factors then take some rows each, not 2²⁰.
    """
    counts: Counter[frozenset[str]] = Counter({frozenset(): 1})
    for own in dict.fromkeys(sets):
        for earlier, times in list(counts.items()):
            counts[earlier & own] -= times
        counts[own] += 1
    return list(counts.items())


def _require_few(sizes: Sequence[int], most: int, what: str, option: str) -> None:
    if (total := math.prod(sizes)) > most:
        remedy = "Choose fewer values in 'at'" + (", or set 'over' to 'rows'" * (option == "over"))
        shown = f"{total:,}" if total < 10**15 else "far more"
        detail = f"A request may have {most:,} {what}, and this one has {shown}. {remedy}."
        raise InputError("too_many_cells", detail, option)
