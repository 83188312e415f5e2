"""Minimising a quadratic plus an elastic-net penalty, by Newton steps on the nonzero coefficients.

While no sign changes the objective is a smooth quadratic, so one Cholesky solve reaches its
minimum. Unlike coordinate descent it has no loop over columns, and correlation does not slow it.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.deadline import checked, checkpoint
from service.engine.numerics.tolerances import TINY

TOLERANCE = 1e-13
"""The largest breach of the optimality conditions, as a share of the terms of the gradient."""
STALLED_SLACK = 1e4
"""Where rounding lets no step advance, a breach of this many tolerances is still the minimum."""
DAMPINGS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
"""The first that works is added to the diagonal, in proportion. It does not move the minimum. Along
dependent columns it makes a long step, which ends at the first coefficient to reach zero."""
FEWEST_ENTRANTS = 8


class Curvature(Protocol):
    """A positive semi-definite matrix H."""

    @property
    def diagonal(self) -> FloatArray: ...

    @property
    def most_rank(self) -> int: ...

    def times(self, vector: FloatArray) -> FloatArray: ...

    def solve(self, active: IntArray, added: FloatArray, right: FloatArray) -> FloatArray | None:
        """(H + diag(`added`))⁻¹ `right` on the `active` columns; None if that is not definite."""

    def eigenvalues(self, active: IntArray, scale: FloatArray) -> FloatArray:
        """Those of the `active` columns, each times its `scale`. Zeros may be left out."""


@dataclass(frozen=True, eq=False)
class Gram:
    """H itself."""

    matrix: FloatArray

    @property
    def diagonal(self) -> FloatArray:
        return self.matrix.diagonal()

    @property
    def most_rank(self) -> int:
        return len(self.matrix)

    def times(self, vector: FloatArray) -> FloatArray:
        return self.matrix @ vector

    def solve(self, active: IntArray, added: FloatArray, right: FloatArray) -> FloatArray | None:
        return _solve(self.matrix.take(active, 0).take(active, 1), added, right)

    def eigenvalues(self, active: IntArray, scale: FloatArray) -> FloatArray:
        block = self.matrix[active][:, active] * scale * scale[:, None]
        return np.asarray(np.linalg.eigvalsh(block), dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Factored:
    """H as FFᵀ, for more columns than rows. F has a row for each column of the design."""

    factor: FloatArray
    diagonal: FloatArray

    @property
    def most_rank(self) -> int:
        return int(self.factor.shape[1])

    def times(self, vector: FloatArray) -> FloatArray:
        used = np.flatnonzero(vector)
        return self.factor @ (vector[used] @ self.factor[used])

    def solve(self, active: IntArray, added: FloatArray, right: FloatArray) -> FloatArray | None:
        factor = self.factor[active]
        if len(active) <= self.most_rank + FEWEST_ENTRANTS:
            return _solve(factor @ factor.T, added, right)
        # Woodbury's identity leaves a system with an equation for each row of the data.
        root = np.sqrt(added)
        factor /= root[:, None]
        inner = _solve(factor.T @ factor, np.ones(self.most_rank), (right / root) @ factor)
        return None if inner is None else (right / root - factor @ inner) / root

    def eigenvalues(self, active: IntArray, scale: FloatArray) -> FloatArray:
        return np.linalg.svd(self.factor[active] * scale[:, None], compute_uv=False) ** 2


def _solve(block: FloatArray, added: FloatArray, right: FloatArray) -> FloatArray | None:
    block.flat[:: len(block) + 1] += added
    _, solution, failed = lapack.dposv(block.T, right, overwrite_a=True)
    return None if failed else np.asarray(solution)


@dataclass(frozen=True, eq=False)
class Subproblem:
    """½ βᵀHβ − `linear`ᵀβ + Σ `lasso` |β| + ½ Σ `ridge` β²."""

    curvature: Curvature
    linear: FloatArray
    lasso: FloatArray
    ridge: FloatArray

    def minimise(self, start: FloatArray) -> tuple[FloatArray, bool]:
        """The minimum, with exact zeros, and whether it was reached."""
        beta = start.copy()
        if not len(beta):
            return beta, True
        lengths = np.sqrt(np.maximum(self.curvature.diagonal, TINY))
        floor = float((np.abs(self.linear) / lengths).max())
        for _ in checked(range(200 + 10 * len(beta))):
            pull = self.linear - self.curvature.times(beta) - self.ridge * beta
            signs = np.sign(np.where(beta != 0, beta, pull))
            descent = pull - self.lasso * signs
            breach = np.where(beta != 0, np.abs(descent), descent * signs) / lengths
            tolerance = TOLERANCE * (floor + float(lengths @ np.abs(beta)))
            if breach.max() <= tolerance:
                return beta, True
            active = self._active(beta, breach, tolerance)
            if not self._advance(beta, active, signs, descent):
                return beta, bool(breach.max() <= STALLED_SLACK * tolerance)
        return beta, False

    def _active(self, beta: FloatArray, breach: FloatArray, tolerance: float) -> IntArray:
        """The nonzero columns, and some of the zero ones that most want to leave zero."""
        if not self.lasso.any():
            return np.arange(len(beta))
        (held,), (entrants,) = beta.nonzero(), ((beta == 0) & (breach > tolerance)).nonzero()
        if not len(entrants):
            return held
        room = max(FEWEST_ENTRANTS, len(held) // 2)
        if not self.ridge.any() and len(held) + room >= self.curvature.most_rank < len(beta):
            # A lasso has at most as many nonzero columns as rows: from there on they are swapped.
            is_settled = breach[held].max(initial=0) <= tolerance
            room = max(self.curvature.most_rank - 1 - len(held), int(is_settled))
        best = np.argsort(-breach[entrants], kind="stable")[:room]
        return np.concatenate([held, entrants[best]])

    def _advance(
        self, beta: FloatArray, active: IntArray, signs: FloatArray, descent: FloatArray
    ) -> bool:
        """Move `beta` downhill, in place. False if rounding leaves no way down."""
        while True:
            checkpoint()
            step = self._newton(active, descent[active])
            if step is None:
                return False
            against = (step * signs[active] < 0) & (self.lasso[active] > 0)
            refused = against & (beta[active] == 0)
            if not refused.any():
                break
            active = active[~refused]
        before = beta[active]
        after = before + step
        crossing = against & (after * signs[active] < 0)
        if crossing.any():
            reach = np.where(crossing, -before / np.where(crossing, step, 1), np.inf)
            stopped = np.where(reach <= reach.min(), 0.0, before + reach.min() * step)
            options = (stopped, np.where(crossing, 0.0, after))
            after = max(options, key=lambda end: self._fall(active, end - before, descent))
        beta[active] = after
        return bool((after != before).any())

    def _newton(self, active: IntArray, descent: FloatArray) -> FloatArray | None:
        if not len(active):
            return None
        diagonal = np.maximum(self.curvature.diagonal[active], TINY)
        for damping in DAMPINGS:
            step = self.curvature.solve(active, self.ridge[active] + damping * diagonal, descent)
            if step is not None and step @ descent > 0:
                return step
        return None

    def _fall(self, active: IntArray, step: FloatArray, descent: FloatArray) -> float:
        """How much a step that changes no sign lowers the objective."""
        whole = np.zeros(len(descent))
        whole[active] = step
        return float(whole @ (descent - (self.curvature.times(whole) + self.ridge * whole) / 2))
