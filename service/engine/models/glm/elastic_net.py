"""The elastic net of a GLM, by proximal Newton steps on cross-products.

As in glmnet, it minimises  deviance / (2 Σw) + λ Σ (α |βs| + (1 − α) (βs)² / 2c),  where s is a
column's standard deviation, and c is that of the response for least squares and otherwise 1.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.irls.boundary import (
    EDGE_ITERATIONS,
    SHIFTS,
    moved_inside,
    on_edge,
    reachable_edges,
)
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.glm.active_set import Curvature, Subproblem
from service.engine.models.glm.net_loss import Bowl, Loss, Position
from service.engine.models.glm.penalty import Penalty
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.standardising import standardise
from service.engine.numerics.tolerances import NULL_EIGENVALUE

TOLERANCE = 1e-15
"""The fall that the last step promises, as a share of the objective."""
ROUNDING = 1e-13
"""The share of a sum over rows, or of the largest eigenvalue, that rounding may account for."""
CLOSE = 1e-5
FAST = 1e-3
"""The information is kept once a step promises less than the first share of the objective, and
less than the second of what the step before it promised."""
UNMEASURABLE = 1e-9
"""A step that promises less of the objective is taken unchecked: rounding could hide its gain."""
MOST_HALVINGS = 60
HISTORY = 3
"""The fits from which the next is foreseen. More would magnify the corners of the path."""
BARRIER_SHIFTS = SHIFTS[:-1]
"""The plain fit's last one gives weights so unequal that only QR keeps their digits."""
RIDGE_ALPHA = 1e-3
"""Ridge has no strength that leaves no slope, so its path starts as for this α, as glmnet's."""
STRONGEST = 1e100
"""Any stronger penalty gives the same fit, and its products could overflow."""
HAIR = 1e-14
"""Added to the lasso's weight, so that rounding leaves no tiny slope at the largest strength."""
TIED = 1e-9
"""A column whose gradient is this near its penalty could enter; the fit is no more exact."""
PROBE_RIDGE = 1e-10
PROBE_KEPT = 1e-4
"""Under a ridge of the first size, a column that others can stand in for keeps a share of a probe
near 1, and any other a share near that size. The second lies well between them."""


class NetFit(NamedTuple):
    strength: float
    coefficients: FloatArray
    """For every column of the design, in its own units."""
    deviance: float
    converged: bool
    iterations: int
    level: float
    slopes: FloatArray
    bowl: Bowl
    on_boundary: bool = False


class ElasticNet:
    """One set of rows, standardised, and its fits at any strength."""

    def __init__(
        self, data: Observations, intercept: bool, penalty: Penalty, max_iterations: int = 100
    ) -> None:
        data = data.without_zero_weights()
        n_rows = data.matrix.n_rows
        if not n_rows:
            raise InputError("no_rows", "No row has a positive weight.", "data")
        self.intercept, self.alpha, self.max_iterations = intercept, penalty.alpha, max_iterations
        self.columns = columns = standardise(data.matrix, data.weights, centre=intercept)
        total_weight = float(n_rows if data.weights is None else data.weights.sum())
        self.sizes = (columns.spread if penalty.standardize else 1.0) / columns.divisor
        """What the penalty multiplies each working coefficient by."""
        self.origin, self.unit = 0.0, 1.0
        """Least squares works on (response − offset − `origin`) / `unit`."""
        if data.is_linear:
            data = self._with_standard_response(data)
        constant = Matrix(n_rows, [ones(n_rows)] * intercept)
        self.data = replace(data, matrix=constant.beside(columns.matrix))
        self.loss = Loss(self.data, columns.matrix, total_weight)
        self.has_edges = bool(reachable_edges(data))
        self.null = self.loss.at(self._null_level(constant), np.zeros(len(self.sizes)))
        if not math.isfinite(self.null.loss + self.null_deviance + self.sizes @ self.sizes):
            detail = "The data's values are too large or small to compute with. Rescale them."
            raise InputError("overflow", detail, "data")

    def _with_standard_response(self, data: Observations) -> Observations:
        target = data.response if data.offset is None else data.response - data.offset
        found = standardise(Matrix(len(target), [target]), data.weights)
        if found.varies[0]:
            mean, spread = float(found.mean[0]), float(found.spread[0])
        else:
            mean, spread = float(target[0]), 0.0
            target = np.full(len(target), mean)
        self.origin = mean * self.intercept
        self.unit = math.hypot(spread, mean - self.origin) or 1.0
        return replace(data, response=(target - self.origin) / self.unit, offset=None)

    def _null_level(self, constant: Matrix) -> float:
        data = self.data
        if data.is_linear:
            return 0.0
        if not self.intercept:
            eta = np.zeros(constant.n_rows) if data.offset is None else data.offset
            if np.isfinite(data.row_terms(eta).deviance).all() or data.link.name == "log":
                return 0.0
            detail = (
                f"A 'penalty' shrinks the coefficients to 0, where the {data.link.name} link gives "
                f"the {data.family.name} family no mean. Add an intercept, or use another link."
            )
            raise InputError("no_valid_fit", detail, "model.link")
        low, high = data.family.means
        if data.response.max() <= low or data.response.min() >= high:
            detail = (
                f"The response is {data.response[0]:g} in every fitted row, so the intercept is "
                "infinite and no penalty can mend that."
            )
            raise InputError("invalid_response", detail, "model.formula")
        if data.mean_response != data.central_mean:
            detail = (
                f"The response's mean is {data.mean_response:g}, which the {data.link.name} link "
                "cannot reach, so there is no fit to shrink towards. Use another link."
            )
            raise InputError("no_valid_fit", detail, "model.link")
        if data.offset is None:
            return float(data.link.apply(np.array([data.mean_response]))[0])
        return float(solve(replace(data, matrix=constant)).coefficients[0])

    @property
    def null_deviance(self) -> float:
        return self._deviance(self.null.loss)

    def _deviance(self, loss: float) -> float:
        return 2 * max(loss, 0.0) * self.loss.total_weight * self.unit * self.unit

    @property
    def largest_strength(self) -> float:
        """The least λ at which every slope is 0."""
        steepest = float((np.abs(self.null.profiled_pull) / self.sizes).max(initial=0))
        return steepest * self.unit / max(self.alpha, RIDGE_ALPHA)

    def fit(self, strength: float, start: FloatArray | None = None) -> NetFit:
        """`start` holds coefficients like those of the result."""
        if start is None or self.data.is_linear:
            # With many columns a few stronger fits keep the number of nonzero ones small.
            # Where the loss has several minima, they lead to the one that the path reaches.
            leads = self.loss.is_wide and self.alpha > 0
            leads |= not self.data.family.is_concave(self.data.link)
            lead = self.largest_strength * 0.5 ** np.arange(1, 25 * leads)
            *_, last = self.path([*lead[lead > strength], strength])
            return last
        slopes = start[self.columns.varies] * self.columns.divisor
        level = float(start[0] + start[self.columns.varies] @ self.columns.shift) * self.intercept
        position = self.loss.at(level, slopes)
        if not self._objective(position, strength) < self.null.loss:
            position = self.null
        return self._minimum(position, strength)[0]

    def path(self, strengths: Iterable[float]) -> Iterator[NetFit]:
        """Each fit starts from those before it."""
        position, slopes = self.null, self.null.slopes
        behind: deque[tuple[float, Position]] = deque(maxlen=HISTORY)
        for strength in strengths:
            if self.data.is_linear:
                slopes, solved = self._subproblem(position, strength).minimise(slopes)
                yield self._finished(position, slopes, strength, solved, 1)
                continue
            if guess := self.loss.extrapolated(behind, strength):
                position = self._foreseen(position, guess, strength)
            fit, position = self._minimum(position, strength)
            behind.append((strength, position))
            if fit.on_boundary or not fit.converged:
                behind.clear()
            yield fit

    def _foreseen(self, last: Position, guess: Position, strength: float) -> Position:
        """The minimum of the quadratic approximation at `guess`, if it beats `last`."""
        start = np.where(guess.slopes * last.slopes > 0, guess.slopes, 0.0)
        slopes, _ = self._subproblem(guess, strength).minimise(start)
        trial = self.loss.at(guess.level_at(slopes), slopes)
        return trial if self._objective(trial, strength) < self._objective(last, strength) else last

    def _minimum(self, start: Position, strength: float) -> tuple[NetFit, Position]:
        """At an edge of the mean's range it follows a barrier, as the plain fit does."""
        loss = self.loss
        if not self.has_edges:
            return self._descend(loss, start, strength, self.max_iterations)
        if not self._on_edge(start):
            patience = min(self.max_iterations, EDGE_ITERATIONS)
            fit, position = self._descend(loss, start, strength, patience)
            if fit.converged and not self._on_edge(position):
                return fit, position
        level, slopes = (start.level + self.null.level) / 2, start.slopes / 2
        for shift in BARRIER_SHIFTS:
            barrier = replace(loss, data=moved_inside(self.data, shift))
            fit, end = self._descend(
                barrier, barrier.at(level, slopes), strength, self.max_iterations
            )
            level, slopes = end.level, end.slopes
        position = loss.at(level, slopes)
        if not self._on_edge(position):
            polished = self._descend(loss, position, strength, self.max_iterations)
            if polished[0].converged:
                return polished
        return fit._replace(deviance=self._deviance(position.loss), on_boundary=True), position

    def _on_edge(self, position: Position) -> bool:
        return on_edge(self.data, self.loss.coefficients(position.level, position.slopes))

    def _descend(
        self, loss: Loss, position: Position, strength: float, patience: int
    ) -> tuple[NetFit, Position]:
        previous, noise = math.inf, ROUNDING * loss.data.response_size / loss.total_weight
        for iteration in checked(range(1, patience + 1)):
            slopes, solved = self._subproblem(position, strength).minimise(position.slopes)
            objective, size = self._objective(position, strength), position.size(slopes)
            # A step below the tolerance leaves `FAST` of it; so may a longer one, provably.
            left = size * min(FAST, loss.remainder(position, slopes))
            if left <= FAST * TOLERANCE * max(objective, noise):
                return self._finished(position, slopes, strength, solved, iteration), position
            # Information that still shrinks the steps quickly is not worth computing again.
            is_close = size < CLOSE * objective and size < FAST * previous
            ceiling = math.inf if size < UNMEASURABLE * objective + noise else objective
            level = position.level_at(slopes)
            for _ in checked(range(MOST_HALVINGS)):
                trial = loss.at(level, slopes, position.bowl if is_close else None)
                if self._objective(trial, strength) < ceiling:
                    break
                level, slopes = (level + position.level) / 2, (slopes + position.slopes) / 2
            else:
                break
            position, previous = trial, size
        fit = self._finished(position, position.slopes, strength, False, iteration)
        return fit, position

    def _weights(self, strength: float) -> tuple[FloatArray, FloatArray]:
        """The lasso's and the ridge's weight on each working coefficient."""
        scaled = min(strength / self.unit, STRONGEST) * self.sizes
        return scaled * self.alpha * (1 + HAIR), scaled * self.sizes * (1 - self.alpha)

    def _objective(self, position: Position, strength: float) -> float:
        (lasso, ridge), slopes = self._weights(strength), position.slopes
        return position.loss + float(lasso @ np.abs(slopes) + (ridge * slopes) @ slopes / 2)

    def _subproblem(self, position: Position, strength: float) -> Subproblem:
        curvature = position.bowl.curvature
        linear = position.profiled_pull + curvature.times(position.slopes)
        return Subproblem(curvature, linear, *self._weights(strength))

    def _finished(
        self, position: Position, slopes: FloatArray, strength: float, converged: bool, count: int
    ) -> NetFit:
        """The fit at `slopes`, which the quadratic approximation at `position` has to reach."""
        columns = self.columns
        level = position.level if slopes is position.slopes else position.level_at(slopes)
        gain = position.pull @ (slopes - position.slopes)
        gain += position.level_pull * (level - position.level)
        loss = position.loss - float(gain) + position.size(slopes) / 2
        coefficients = np.zeros(len(columns.varies))
        coefficients[columns.varies] = slopes / columns.divisor * self.unit
        if self.intercept:
            centre = level - float(slopes @ (columns.shift / columns.divisor))
            coefficients[0] = self.origin + centre * self.unit
        deviance = self._deviance(loss)
        return NetFit(
            strength, coefficients, deviance, converged, count, level, slopes, position.bowl
        )

    def degrees_of_freedom(self, fit: NetFit) -> float:
        """The trace of the hat matrix of the nonzero columns; for the lasso, their rank."""
        active, loss = np.flatnonzero(fit.slopes), self.loss
        bowl = fit.bowl if loss.is_canonical else loss.expected_bowl(fit.level, fit.slopes)
        if self.alpha == 1:
            return self.intercept + self._rank(bowl.curvature, active)
        values = bowl.curvature.eigenvalues(active, 1 / self.sizes[active])
        values = values[values > NULL_EIGENVALUE * values.max(initial=0)]
        ridge = fit.strength / self.unit * (1 - self.alpha)
        return self.intercept + float((values / (values + ridge)).sum())

    def _rank(self, curvature: Curvature, active: IntArray) -> int:
        values = curvature.eigenvalues(active, 1 / np.sqrt(curvature.diagonal[active]))
        return int((values > ROUNDING * values.max(initial=0)).sum())

    def interchangeable(self, fit: NetFit) -> BoolArray:
        """For each column, whether another lasso solution may give it another coefficient."""
        found = np.zeros(len(self.columns.varies), dtype=bool)
        if self.alpha < 1 or not fit.slopes.any():
            return found
        pull = self.loss.at(fit.level, fit.slopes, fit.bowl).profiled_pull
        is_tied = np.abs(pull) >= (1 - TIED) * self._weights(fit.strength)[0]
        tied, curvature = np.flatnonzero(is_tied | (fit.slopes != 0)), fit.bowl.curvature
        if self._rank(curvature, tied) < len(tied):
            # With a little ridge, only a column that others can stand in for keeps its leverage.
            added = PROBE_RIDGE * curvature.diagonal[tied]
            probe = np.random.default_rng(0).uniform(1, 2, len(tied)) / np.sqrt(added)
            kept = curvature.solve(tied, added, added * probe)
            tied = tied if kept is None else tied[np.abs(kept / probe) > PROBE_KEPT]
            found[np.flatnonzero(self.columns.varies)[tied]] = True
        return found
