"""Refitting a GLM of many rows or columns, by passes over its own matrix.

A refit takes three: a step with the full fit's information, Newton's step, and a step with the same
Hessian, which shows that nothing is left. As in `batch`, shifts are in the basis Z = X @ root, but
Z is never made, so X has to be well conditioned.
"""

from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.irls.observations import Observations, sweep, sweeps
from service.engine.models.glm.batch import (
    MAX_INFLATION,
    MAX_NEWTON_STEPS,
    GlmBatch,
    GlmSolver,
    Summaries,
    keep_freed_memory,
)
from service.engine.numerics.kernel import MAX_PRODUCT_COLUMNS, Kind, Sweep
from service.engine.numerics.linalg import cholesky_root, inflation_limit

LEFT = 5e-8
"""In standard errors: the most that the step after the last is expected to be."""
FAST = 0.02
"""A Hessian serves again while each step is at most this share of the one before."""
THREADED_CELLS = 2**20
"""From this size of the data, Python's share of a batch is about a tenth or less."""
MOST_THREADED_ROWS = 2**20
"""Longer counts take so much memory that a job has to ask for it, as it does for a pool."""


@dataclass(frozen=True, eq=False)
class LongSolver(GlmSolver):
    @cached_property
    def is_well_conditioned(self) -> bool:
        information = sweep(self.data, self.model.known_coefficients).information
        inflation = np.einsum("ij,ij,i->i", self.root, self.root, information.diagonal())
        return bool(inflation.max() <= inflation_limit(self.data.matrix))

    @property
    def suits_threads(self) -> bool:
        matrix = self.data.matrix
        fused = self.data.compiled is not None and matrix.n_columns <= MAX_PRODUCT_COLUMNS
        return fused and THREADED_CELLS / len(matrix.parts) <= matrix.n_rows <= MOST_THREADED_ROWS

    def solve(self, counts: FloatArray | None, responses: FloatArray | None = None) -> GlmBatch:
        keep_freed_memory()
        refits = self._refits(counts, responses)
        shifts = np.zeros((len(refits), self.root.shape[1]))

        def passed(which: IntArray, information: bool = False) -> list[Sweep]:
            fits = [(refits[at], self._at(shifts[at])) for at in which]
            return sweeps(fits, Kind.SCORE, information) if fits else []

        active = np.arange(len(refits))
        shares = self.weights(counts).sum(axis=1, keepdims=True) / self.total_weight
        shifts += np.array([s.gradient for s in passed(active)]) @ self.root / shares
        roots: list[FloatArray | None] = [None] * len(refits)
        lengths, settled = np.zeros(len(refits)), np.zeros(len(refits), bool)
        for _ in checked(range(MAX_NEWTON_STEPS)):
            stale = np.array([roots[at] is None for at in active], bool)
            found = passed(active[stale], information=True) + passed(active[~stale])
            going = []
            for at, sums in zip([*active[stale], *active[~stale]], found, strict=True):
                root = self._inverse_root(sums.information) if roots[at] is None else roots[at]
                if root is None or sums.deviance == np.inf:
                    continue
                step = root @ (sums.gradient @ self.root @ root)
                shifts[at] += step
                previous, lengths[at] = lengths[at], self._length(step[None])[0]
                pace = lengths[at] / previous if lengths[at] < previous else 1.0
                roots[at] = root if pace <= FAST or not previous else None
                settled[at] = lengths[at] * pace <= LEFT
                going.append(at)
            active = np.array([at for at in going if not settled[at]], np.int64)
            if not len(active):
                break
        return GlmBatch(self, counts, responses, shifts, settled)

    def _refits(
        self, counts: FloatArray | None, responses: FloatArray | None
    ) -> list[Observations]:
        own = self.data.response[None] if responses is None else responses
        pairs = zip(*np.broadcast_arrays(self.weights(counts), own), strict=True)
        return [replace(self.data, weights=weights, response=y) for weights, y in pairs]

    def _at(self, shift: FloatArray) -> FloatArray:
        return self.model.known_coefficients + self.root @ shift

    def _inverse_root(self, information: FloatArray) -> FloatArray | None:
        """In the basis Z; None if the refit may have lost a level, or separated."""
        hessian = self.root.T @ information @ self.root
        root = cholesky_root(hessian, MAX_INFLATION)
        size = hessian.diagonal().mean()
        return None if root is None or (root**2).sum(axis=1).max() * size > MAX_INFLATION else root

    def summarise(
        self, shifts: FloatArray, counts: FloatArray | None, response: FloatArray | None = None
    ) -> Summaries:
        count = len(shifts)
        found = Summaries(np.empty(count), np.empty(count), np.empty((count, *self.root.shape)))
        fits = list(zip(self._refits(counts, response), map(self._at, shifts), strict=True))
        for at, sums in enumerate(sweeps(fits, Kind.EXPECTED, information=True)):
            root = self._inverse_root(sums.information)
            found.deviance[at], found.pearson[at] = sums.deviance, sums.pearson
            found.roots[at] = np.nan if root is None else self.root @ root
        return found

    def linear_predictors(self, shifts: FloatArray, refits: IntArray, rows: IntArray) -> FloatArray:
        eta = np.empty(len(rows))
        for at, shift in enumerate(shifts):
            own = refits == at
            eta[own] = self.data.take(rows[own]).linear_predictor(self._at(shift))
        return eta
