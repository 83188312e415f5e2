"""Refitting one GLM many times at once, with other weights or responses.

Everything happens in the basis Z = X @ root, in which the full fit's information is the identity,
however ill-conditioned X is. A refit is then a *shift* from the full fit, a few units long.
Newton's method in single precision brings it close, and steps with the last Hessian and a
double-precision gradient finish it. A refit that does anything unusual is left unsettled, for the
plain solver to decide.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.irls.observations import Observations
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import extended_product
from service.engine.protocol.refit import Batch, BatchSolver

Floats = NDArray[np.floating[Any]]

BATCH_CELLS = 2**17
NEAR = 0.05
"""After a Newton step this short, in standard errors, its Hessian serves for the rest."""
SETTLED = 1e-5
"""After a last step this short, what is left is some hundred times shorter still."""
MAX_NEWTON_STEPS = 10
MAX_FINAL_STEPS = 6
MAX_INFLATION = 1e3
"""A refit that knows this much less about some direction may have lost a level, or separated."""


class Summaries(NamedTuple):
    deviance: FloatArray
    pearson: FloatArray
    roots: FloatArray
    """Of each refit's covariance at unit dispersion, in the basis of the coefficients."""


@dataclass(frozen=True, eq=False)
class GlmSolver(BatchSolver):
    """Arrays over refits have a row for each refit. `counts` or `response` may be one row."""

    problem: GlmProblem
    model: GlmModel

    @cached_property
    def data(self) -> Observations:
        return self.problem.observations(self.model)

    @cached_property
    def root(self) -> FloatArray:
        assert self.model.covariance_root is not None
        return self.model.covariance_root / math.sqrt(self.model.dispersion)

    @cached_property
    def basis(self) -> FloatArray:
        """Z transposed, and beneath it the full fit's linear predictor."""
        both = np.column_stack([self.root, self.model.known_coefficients])
        basis = np.ascontiguousarray(extended_product(self.data.matrix, both).T)
        if self.data.offset is not None:
            basis[-1] += self.data.offset
        return basis

    @cached_property
    def _rough_basis(self) -> Floats:
        return self.basis.astype(np.float32)

    @cached_property
    def _pairs(self) -> tuple[Floats, IntArray]:
        """Products of pairs of Z's columns, and where each cell of a Hessian is among them."""
        width = len(self.basis) - 1
        first, second = np.triu_indices(width)
        places = np.empty((width, width), np.int64)
        places[first, second] = places[second, first] = np.arange(len(first))
        return self._rough_basis[first] * self._rough_basis[second], places

    @cached_property
    def _kernel(self) -> str:
        """`logit` and `log` are the canonical links that have a quick form."""
        data = self.data
        return data.link.name if data.family.is_canonical(data.link) else "general"

    @cached_property
    def total_weight(self) -> float:
        return float(self.weights(None).sum())

    def weights(self, counts: FloatArray | None) -> FloatArray:
        """Prior weights times `counts`, or times the problem's own frequency weights."""
        if counts is None:
            own = self.data.weights
            return np.ones((1, self.data.matrix.n_rows)) if own is None else own[None]
        return counts if self.problem.weights is None else counts * self.problem.weights

    def solve(self, counts: FloatArray | None, responses: FloatArray | None = None) -> "GlmBatch":
        keep_freed_memory()
        weights = self.weights(counts)
        response = self.data.response[None] if responses is None else responses
        scores = self.data.family.row_terms(self.data.link, response, self.basis[-1]).score
        # The first step needs no Hessian: it is about the identity, times the share of rows kept.
        share = weights.sum(axis=1, keepdims=True) / self.total_weight
        if len(scores) == 1:
            shifts = weights @ (self.basis[:-1] * scores).T / share
        else:
            shifts = (weights * scores) @ self.basis[:-1].T / share
        inverses, near = self._approach(shifts, weights, response)
        settled = self._finish(shifts, weights, response, inverses, near)
        return GlmBatch(self, counts, responses, shifts, settled)

    def _approach(
        self, shifts: FloatArray, weights: FloatArray, response: FloatArray
    ) -> tuple[Floats, IntArray]:
        """Newton's method on `shifts`, in place. Gives inverse Hessians, and who came near."""
        count, width = shifts.shape
        pairs, places = self._pairs
        rough_weights = weights.astype(np.float32)
        quick = self._kernel in ("logit", "log")
        basis = self._rough_basis if quick else self.basis
        responses = response.astype(basis.dtype, copy=False)
        inverses, near = np.empty((width, width, count), np.float32), np.zeros(count, bool)
        active = np.arange(count)
        for _ in checked(range(MAX_NEWTON_STEPS)):
            own = _of(rough_weights if quick else weights, active)
            gradient, curvature = self._pass(basis, shifts[active], own, _of(responses, active))
            assert curvature is not None
            inverse, regular = invert((pairs @ curvature.astype(np.float32, copy=False).T)[places])
            step = np.einsum("ijb,bj->bi", inverse, gradient)
            shifts[active] += step
            inverses[..., active] = inverse
            length = self._length(step)
            near[active] = regular & (length <= NEAR)
            active = active[regular & (length > NEAR)]
            if not len(active):
                break
        return inverses, np.flatnonzero(near)

    def _finish(
        self,
        shifts: FloatArray,
        weights: FloatArray,
        response: FloatArray,
        inverses: Floats,
        active: IntArray,
    ) -> BoolArray:
        settled = np.zeros(len(shifts), bool)
        for _ in checked(range(MAX_FINAL_STEPS)):
            if not len(active):
                break
            own = _of(weights, active), _of(response, active)
            gradient, _ = self._pass(self.basis, shifts[active], *own, curved=False)
            step = np.einsum("ijb,bj->bi", inverses[..., active], gradient)
            shifts[active] += step
            length = self._length(step)
            settled[active] = length <= SETTLED
            active = active[length > SETTLED]
        return settled

    def _length(self, steps: Floats) -> Floats:
        squares = np.einsum("bi,bi->b", steps, steps, dtype=np.float64)
        return np.asarray(np.sqrt(squares / self.model.dispersion))

    def _pass(
        self,
        basis: Floats,
        shifts: FloatArray,
        weights: Floats,
        response: Floats,
        curved: bool = True,
    ) -> tuple[Floats, Floats | None]:
        """Each refit's gradient, and if `curved` each row's weight in its Hessian."""
        points = np.ones((len(shifts), len(basis)), basis.dtype)
        points[:, :-1] = shifts
        if self._kernel not in ("logit", "log"):
            scores, information = self._general_terms(points @ basis, response, curved)
            return (scores * weights) @ basis[:-1].T, information * weights if curved else None
        curvature = None
        if self._kernel == "log":
            means = points @ basis
            np.exp(means, out=means)
            means *= weights
            curvature = means
        else:
            # One more than the odds against. Its overflow gives a mean of 0, as it should.
            means = -points @ basis
            np.exp(means, out=means)
            means += 1
            if curved:
                curvature = np.reciprocal(means)
                np.multiply(curvature, weights, out=means)
                np.subtract(1, curvature, out=curvature)
                curvature *= means
            else:
                np.divide(weights, means, out=means)
        residuals = weights * response
        residuals = np.subtract(residuals, means, out=residuals if len(residuals) > 1 else None)
        return residuals @ basis[:-1].T, curvature

    def _general_terms(self, eta: Floats, response: Floats, curved: bool) -> tuple[Floats, Floats]:
        if self.data.is_linear:
            return response - eta, np.ones_like(eta) if curved else eta
        family, link = self.data.family, self.data.link
        eta, response = np.asarray(eta, np.float64), np.asarray(response, np.float64)
        terms = family.row_terms(link, response, eta)
        information = terms.information
        if curved and not family.is_canonical(link):
            information = family.observed_information(link, response, eta, terms)
        return np.where(np.isfinite(terms.deviance), terms.score, np.nan), information

    def summarise(
        self, shifts: FloatArray, counts: FloatArray | None, response: FloatArray | None = None
    ) -> Summaries:
        """What the plain solver reports beside the coefficients, all in double precision."""
        weights, columns = self.weights(counts), self.basis[:-1]
        observed = self.data.response if response is None else response
        eta = self.basis[-1] + shifts @ columns
        terms = self.data.family.row_terms(self.data.link, observed, eta)
        information = terms.information * weights
        hessians = np.stack([(columns * column) @ information.T for column in columns])
        inverse, regular = invert(hessians)
        inverse[..., ~regular] = np.eye(len(columns))[..., None]
        roots = self.root @ np.linalg.cholesky(inverse.transpose(2, 0, 1))
        roots[~regular] = np.nan
        deviance, pearson = (
            (rows * weights).sum(axis=1) for rows in (terms.deviance, terms.pearson)
        )
        return Summaries(deviance, pearson, roots)

    def linear_predictors(self, shifts: FloatArray, refits: IntArray, rows: IntArray) -> FloatArray:
        """Of each of `rows`, by the refit that stands beside it."""
        moves = np.einsum("ie,ei->e", self.basis[:-1, rows], shifts[refits])
        return np.asarray(self.basis[-1, rows] + moves)


@dataclass(frozen=True, eq=False)
class GlmBatch(Batch):
    solver: GlmSolver
    counts: FloatArray | None
    responses: FloatArray | None
    shifts: FloatArray
    """From the full fit, in the basis Z."""
    settled: BoolArray

    @cached_property
    def _coefficients(self) -> FloatArray:
        return self.solver.model.coefficients + self.shifts @ self.solver.root.T

    @property
    def coefficients(self) -> FloatArray:
        return self._coefficients

    @cached_property
    def _summaries(self) -> Summaries:
        return self.solver.summarise(self.shifts, self.counts, self.responses)

    @cached_property
    def _dispersions(self) -> FloatArray:
        model = self.solver.model
        if not model.family.estimates_dispersion:
            return np.ones(len(self.shifts))
        sizes = model.n_obs if self.counts is None else self.counts.sum(axis=1)
        return np.asarray(self._summaries.pearson / (sizes - self.solver.root.shape[1]))

    def std_errors(self) -> FloatArray:
        lengths = np.hypot.reduce(self._summaries.roots, axis=2)
        return np.asarray(lengths * np.sqrt(self._dispersions[:, None]))

    def model(self, refit: int, summarised: bool) -> GlmModel:
        full, coefficients = self.solver.model, self.coefficients[refit]
        if not summarised:
            return replace(full, coefficients=coefficients, covariance_root=None)
        dispersion = self._dispersions[refit]
        return replace(
            full,
            coefficients=coefficients,
            covariance_root=self._summaries.roots[refit] * np.sqrt(dispersion),
            deviance=self._summaries.deviance[refit],
            statistics=full.statistics | {"dispersion": dispersion},
        )

    def assess(self, refits: IntArray, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        data, prior = self.solver.data, self.solver.problem.weights
        eta = self.solver.linear_predictors(self.shifts, refits, rows)
        deviance = data.family.row_terms(data.link, data.response[rows], eta).deviance
        return data.link.inverse(eta), deviance if prior is None else deviance * prior[rows]


@cache
def keep_freed_memory() -> None:
    """glibc would hand each batch's arrays back to the system, and fault them in again for the
    next. Once it has freed a large block, it keeps up to twice that size."""
    np.empty(16 * BATCH_CELLS)


def _of(values: Floats, refits: IntArray) -> Floats:
    return values if len(values) in (1, len(refits)) else values[refits]


def invert(matrices: Floats, limit: float = MAX_INFLATION) -> tuple[Floats, BoolArray]:
    """Gauss-Jordan elimination, in place, on p × p × B; and which are safely positive definite.

    LAPACK would take them one by one, and give up on all when one is singular.
    """
    size = np.einsum("iib->b", matrices) / len(matrices)
    regular = np.ones(matrices.shape[2], bool)
    for index in range(len(matrices)):
        column = matrices[:, index].copy()
        regular &= column[index] > 0
        matrices[:, index] = 0
        matrices[index, index] = 1
        row = matrices[index] / column[index]
        matrices -= column[:, None] * row
        matrices[index] = row
    regular &= np.einsum("iib->ib", matrices).max(axis=0) * size < limit
    return matrices, regular
