"""The working correlations R: their moment estimates, and whitening by a root of R⁻¹.

Each estimate is the least-squares fit of R's entries to the products of an entity's standardised
residuals (Prentice 1988), as in geepack.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.numerics.sandwich import cluster_batches

CorrelationName = Literal["independence", "exchangeable", "ar1", "unstructured"]

FARTHEST_PAIR = 50
"""AR(1) is estimated from rows up to this far apart, so that a long series costs linear time."""
_GRID = np.tanh(np.linspace(10, -10, 81))
"""Where AR(1)'s minimum is looked for. Of α and −α, which even lags confound, α comes first."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Entities of one size: a line for each, with its rows in the order of time."""

    rows: IntArray
    times: IntArray
    copies: FloatArray
    """How often each entity counts."""

    @property
    def size(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def patterns(self) -> tuple[IntArray, IntArray]:
        """The distinct lines of `times`, which are below 63, and which of them each entity has."""
        keys = (1 << self.times).sum(axis=1)
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return self.times[first], codes


def batches_of(
    entities: CodeArray, times: IntArray, order: IntArray, counts: FloatArray, width: int
) -> list[Batch]:
    """Of the rows with a positive count. `order` sorts all rows by entity and then by time."""
    order = order[counts[order] > 0]
    codes = np.cumsum(np.diff(entities[order], prepend=-1) != 0, dtype=np.int32) - 1
    members = (order[lines] for lines in cluster_batches(codes, width))
    return [Batch(rows, times[rows], counts[rows[:, 0]]) for rows in members]


class Correlation:
    """Independence, and what the other structures replace. α holds a structure's parameters."""

    def __init__(self, batches: Sequence[Batch], n_times: int) -> None:
        self.batches, self.n_times = [one for one in batches if one.size > 1], n_times

    def estimate(self, residuals: FloatArray) -> FloatArray:
        """From residuals whose mean square is 1. It is 0 where no pair of rows informs it."""
        return np.zeros(1)

    def bounded(self, alpha: FloatArray, floor: float) -> FloatArray:
        """α, moved towards 0 until `floor` separates each entity's R from a singular matrix."""
        return alpha

    def whiten(self, alpha: FloatArray, batch: Batch, values: FloatArray) -> FloatArray:
        """Wv, where WᵀW = R⁻¹, for values of the shape entities × rows × columns."""
        return values


class Exchangeable(Correlation):
    """R has the eigenvalue 1 + (m − 1)α for an entity's mean, and 1 − α for the rest."""

    def estimate(self, residuals: FloatArray) -> FloatArray:
        products = pairs = 0.0
        for batch in self.batches:
            own = residuals[batch.rows]
            products += batch.copies @ (own.sum(axis=1) ** 2 - np.einsum("er,er->e", own, own))
            pairs += batch.copies.sum() * batch.size * (batch.size - 1)
        return np.array([products / pairs if pairs else 0.0])

    def bounded(self, alpha: FloatArray, floor: float) -> FloatArray:
        largest = max((batch.size for batch in self.batches), default=2)
        return np.clip(alpha, (floor - 1) / (largest - 1), 1 - floor)

    def whiten(self, alpha: FloatArray, batch: Batch, values: FloatArray) -> FloatArray:
        within, between = (1 - alpha[0]) ** -0.5, (1 + (batch.size - 1) * alpha[0]) ** -0.5
        sums = np.einsum("erc->ec", values)[:, None]
        return np.asarray(within * values + (between - within) / batch.size * sums)


class Autoregressive(Correlation):
    """Rows d times apart have the correlation αᵈ."""

    def estimate(self, residuals: FloatArray) -> FloatArray:
        """It minimises Σ (N α²ᵈ − 2 S αᵈ), where the N pairs at lag d have the products S."""
        from scipy.optimize import brentq

        sums, pairs = np.zeros((2, self.n_times))
        for batch in checked(self.batches):
            own = residuals[batch.rows]
            for apart in range(1, min(batch.size, FARTHEST_PAIR + 1)):
                lags = (batch.times[:, apart:] - batch.times[:, :-apart]).ravel()
                copies = np.repeat(batch.copies, batch.size - apart)
                products = (own[:, apart:] * own[:, :-apart]).ravel() * copies
                for total, each in ((sums, products), (pairs, copies)):
                    found = np.bincount(lags, each)
                    total[: len(found)] += found
        lags = np.flatnonzero(pairs)
        if not len(lags):
            return np.zeros(1)
        sums, pairs = sums[lags], pairs[lags]

        def slope(alpha: float) -> float:
            return float((pairs * alpha**lags - sums) @ (lags * alpha ** (lags - 1)))

        powers = (alpha**lags for alpha in _GRID)
        best = int(np.argmin([(pairs * power - 2 * sums) @ power for power in powers]))
        high, low = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
        if not slope(low) < 0 < slope(high):
            return _GRID[[best]]
        return np.array([brentq(slope, low, high, xtol=np.finfo(float).eps)])

    def bounded(self, alpha: FloatArray, floor: float) -> FloatArray:
        nearest = min((int(np.diff(batch.times).min()) for batch in self.batches), default=1)
        limit = (1 - floor) ** (1 / nearest)
        return np.clip(alpha, -limit, limit)

    def whiten(self, alpha: FloatArray, batch: Batch, values: FloatArray) -> FloatArray:
        """Each row less what the one before predicts of it (Prais and Winsten 1954)."""
        carried = (alpha[0] ** np.arange(self.n_times))[np.diff(batch.times)][..., None]
        white = values.copy()
        white[:, 1:] -= carried * values[:, :-1]
        white[:, 1:] /= np.sqrt(1 - carried**2)
        return white


class Unstructured(Correlation):
    """α is R − I for all times."""

    def _totals(self, values: FloatArray) -> FloatArray:
        """For each two times, the sum of the products of an entity's values at them."""
        totals = np.zeros((self.n_times, self.n_times))
        for batch in checked(self.batches):
            wide = np.zeros((len(batch.rows), self.n_times))
            np.put_along_axis(wide, batch.times, values[batch.rows], axis=1)
            totals += (wide.T * batch.copies) @ wide
        np.fill_diagonal(totals, 0)
        return totals

    @cached_property
    def pairs(self) -> FloatArray:
        """How many entities have both of two times."""
        last = max((int(batch.rows.max()) for batch in self.batches), default=0)
        return self._totals(np.ones(last + 1))

    def estimate(self, residuals: FloatArray) -> FloatArray:
        return self._totals(residuals) / np.where(self.pairs > 0, self.pairs, 1)

    def _blocks(self, alpha: FloatArray, batch: Batch) -> FloatArray:
        times = batch.patterns[0]
        return np.asarray(alpha[times[:, :, None], times[:, None, :]] + np.eye(batch.size))

    def bounded(self, alpha: FloatArray, floor: float) -> FloatArray:
        """No entity's R has an eigenvalue below the least of the whole matrix."""
        if 1 + np.linalg.eigvalsh(alpha)[0] >= floor:
            return alpha
        each = (np.linalg.eigvalsh(self._blocks(alpha, one)).min() for one in checked(self.batches))
        least = float(min(each))
        return alpha if least >= floor else alpha * (1 - floor) / (1 - least)

    def whiten(self, alpha: FloatArray, batch: Batch, values: FloatArray) -> FloatArray:
        roots = np.linalg.inv(np.linalg.cholesky(self._blocks(alpha, batch)))
        return np.asarray((roots if len(roots) == 1 else roots[batch.patterns[1]]) @ values)


STRUCTURES: dict[CorrelationName, type[Correlation]] = {
    "independence": Correlation,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "unstructured": Unstructured,
}
