"""A GLM with absorbed factors: the shared loop, with another least-squares step.

The coefficients are the slopes β and then the levels' effects α. By the theorem of Frisch, Waugh
and Lovell, a step regresses the working residual on the columns after the factors are taken out
of both, and α follows from what was taken out (Gaure 2013; Bergé 2018).
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.base.threads import single_threaded_blas
from service.engine.irls.boundary import on_edge
from service.engine.irls.iteration import minimise
from service.engine.irls.objective import STEP_INFLATION_LIMIT, Deviance, Point, Step
from service.engine.irls.observations import Observations, sweep_by_row
from service.engine.irls.separation import AT_FLOOR, VANISHED_WEIGHT, Suspicion, escape_signs
from service.engine.irls.starting import working_problem
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.absorption.projection import EXPLAINED, Projection
from service.engine.numerics.aliasing import Aliasing, find_aliasing
from service.engine.numerics.least_squares import least_squares
from service.engine.numerics.linalg import cholesky_root, inflation_limit, weighted_root
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control, Solution

STEP_GAIN = 1e-2
"""A step needs only so many digits of its projection, since the next one goes on from there."""
LIGHT_ROW = 1e-7
"""Of the deviance per row. A projection may overlook a link of less weight between levels."""
UNDETERMINED = 1e-4
"""Two solutions for the other rows that differ by this in a row's η do not determine it."""
ROW_SPREAD = 30
"""One row's rounding may be this many times the typical."""
IN_DIRECTION = 1e-6
"""A column with less than this share of a direction is in it by the error of the projection."""


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedSolution(Solution):
    """Its `coefficients` and `root` are those of the slopes."""

    effects: FloatArray
    centres: FloatArray
    """Levels × slopes: each column's regression on the factors, with the working weights."""
    negligible: FloatArray
    """For a column that the factors explain, the size of what rounding leaves of it; else 0."""
    weights: FloatArray | None = field(repr=False)
    """The working weights."""
    within: Matrix = field(repr=False)
    """The columns that are not aliased, less their centres."""
    within_squares: float
    """For least squares, what the factors alone leave of the response's sum of squares."""
    escaped: int = 0
    """How many rows are fitted by an infinite η."""
    n_absorbed: int = 0
    """The rank of the factors, for the caller to fill in."""

    @property
    def rank(self) -> int:
        return super().rank + self.n_absorbed

    @property
    def whole(self) -> FloatArray:
        return np.append(self.known_coefficients, self.effects)


def with_levels(data: Observations, factors: Factors) -> Observations:
    """With a column for each level too, as codes."""
    return replace(data, matrix=data.matrix.beside(factors.matrix))


class AbsorbedDeviance(Deviance):
    """It keeps the last projection of the columns, which the next step only has to correct."""

    def __init__(self, data: Observations, factors: Factors, control: Control) -> None:
        super().__init__(with_levels(data, factors))
        self.columns, self.factors, self.limits = data.matrix, factors, control.limits
        width, size = data.matrix.n_columns, factors.n_rows
        self.limits.require_memory(8.0 * (width + 4) * size, "Absorbing these factors")
        self.left = list(np.empty((width + 1, size)))
        self.sources = [values for _, values in data.matrix.numeric]
        self.centres = np.zeros((factors.n_levels, width))
        self.working, self.weights = self.terms = np.empty((2, size))
        self.held: Point | None = None
        """Whose `working` residuals and `weights` those are."""
        self.infinite: tuple[int, ...] = ()

    def evaluate(
        self, coefficients: FloatArray, observed: bool = False, near: Point | None = None
    ) -> Point:
        sums = sweep_by_row(self.data, coefficients, self.terms, observed)
        if observed and not self.weights.min() > 0:  # no weights for a projection: scoring goes on
            return self.evaluate(coefficients)
        self.working /= self.weights
        if not self.weights.all():
            self.working[self.weights == 0] = 0
        if not math.isfinite(sums.pearson):
            sums = sums._replace(deviance=math.inf)
        self.held = Point(coefficients, sums, observed)
        return self.held

    def project(self, point: Point, gain: float = 0.0) -> tuple[Matrix, FloatArray, bool]:
        """The columns without the factors, the working residuals' effects, and whether it held."""
        if point is not self.held:
            self.evaluate(point.coefficients, point.observed)
        projection = Projection(self.factors, self.weights, self.limits)
        found = projection.remove([*self.sources, self.working], self.left, gain)
        self.sources = self.left[:-1]
        self.centres += found.effects[:, :-1]
        return Matrix(self.n_rows, self.sources), found.effects[:, -1], found.converged

    def step(self, point: Point) -> Step:
        within, effects, converged = self.project(point, STEP_GAIN)
        root = _root(within, self.weights)
        weighted = np.multiply(self.weights, self.left[-1], out=self.left[-1])
        slopes = root @ (within.transpose_matvec(weighted) @ root)
        change = np.append(slopes, effects - self.centres @ slopes)
        move = self.data.matrix.matvec(change)
        decrement = float(np.einsum("i,i,i", self.weights, move, move))
        return Step(point, change, decrement if converged else math.nan)

    def suspects(self, step: Step) -> Suspicion | None:
        """The rows whose weights have vanished, and whose η the other rows do not determine."""
        data, point = self.data, step.origin
        light = VANISHED_WEIGHT * step.decrement + LIGHT_ROW * point.value / self.n_rows
        vanished = self.weights <= light + AT_FLOOR * (
            1.0 if data.weights is None else data.weights
        )
        if not (data.family.closed and vanished.any()):
            return None
        vanished &= escape_signs(data) != 0
        if not vanished.any():
            return None
        width = self.columns.n_columns
        if vanished.all():
            self.infinite = tuple(range(width))
            return Suspicion(np.flatnonzero(vanished))
        others = (~vanished).astype(np.float64)
        projection = Projection(self.factors, others, self.limits)
        free, _ = _aliasing(projection.within(self.columns)[0], others)
        probe = self.factors.matrix.matvec(np.random.default_rng(0).normal(size=len(self.centres)))
        moves = np.empty((width + 1, self.n_rows))
        projection.remove([*(own for _, own in self.columns.numeric), probe], list(moves))
        sizes = np.sqrt(self.columns.gram().diagonal() / self.n_rows)
        reach = np.abs(free.null_space) * sizes[:, None]
        reach_most = reach.max(axis=0, initial=0.0)
        self.infinite = tuple(np.flatnonzero((reach > IN_DIRECTION * reach_most).any(axis=1)))
        loose = np.abs(moves[-1]) + np.abs((free.null_space / reach_most).T @ moves[:-1]).sum(
            axis=0
        )
        rows = np.flatnonzero(vanished & (loose > UNDETERMINED))
        return Suspicion(rows) if len(rows) else None


def solve_absorbed(
    data: Observations, factors: Factors, start: FloatArray | None, control: Control
) -> AbsorbedSolution:
    """`data` has the slopes' columns and positive weights. `start` is an earlier `whole`."""
    with np.errstate(all="ignore"), single_threaded_blas():
        if data.is_linear:
            working = data.response if data.offset is None else data.response - data.offset
            weights = data.weights
        else:
            working, weights = working_problem(data, _starting_means(data, factors))
        width, size = data.matrix.n_columns, factors.n_rows
        projection = Projection(factors, weights, control.limits)
        both, found = projection.within(data.matrix.beside(Matrix(size, [working])))
        if not np.isfinite(found.negligible).all():
            detail = "The data's values are too large or small to compute with. Rescale them."
            raise InputError("overflow", detail, "data")
        centres, effects = found.effects[:, :-1].copy(), found.effects[:, -1]
        aliasing, gram = _aliasing(both.select(range(width)), weights)
        kept, left = aliasing.kept, both.numeric[-1][1]
        if found.explained[-1]:
            left = working - factors.matrix.matvec(effects)
        within, escaped = both.select(kept), 0
        squares = float(left @ data.weighted(left))
        fit = Solution(np.empty(0), np.empty((0, 0)), squares, squares)
        if len(kept):
            fit = least_squares(within, left, weights, control.limits, gram[np.ix_(kept, kept)])
        shift = np.zeros((factors.n_levels, len(kept)))
        if not data.is_linear:
            # The iteration's columns are those without the factors, which keeps η's digits.
            objective = AbsorbedDeviance(replace(data, matrix=within), factors, control)
            starts = [np.append(fit.coefficients, effects)]
            if start is not None:
                starts.insert(0, np.append(start[kept], start[width:] + centres @ start[:width]))
            fit, effects, escaped = _iterate(objective, starts, control)
            within, shift = Matrix(size, objective.sources), objective.centres
            weights = objective.weights
        effects = effects - centres[:, kept] @ fit.coefficients
        centres[:, kept] += shift
        if aliasing.any:  # an aliased column's centres follow those that it is made of
            null, aliased = aliasing.null_space, np.setdiff1d(np.arange(width), kept)
            centres[:, aliased] -= shift @ (null[kept] / null[aliased].diagonal())
    fit = replace(fit, converged=fit.converged and found.converged).expanded(aliasing)
    total = projection.reduced.totals[: factors.sizes[0]].sum()
    return AbsorbedSolution(
        **vars(fit),
        effects=effects,
        centres=centres,
        negligible=ROW_SPREAD * np.sqrt(found.negligible[:-1] / total) * found.explained[:-1],
        weights=weights,
        within=within,
        within_squares=squares,
        escaped=escaped,
    )


def observed_within(
    columns: Matrix, factors: Factors, observed: FloatArray, limits: Limits
) -> Matrix | None:
    """The columns without the factors, under each row's observed information. That may be negative
    in some rows: a projection needs only the whole to be positive definite, as at a maximum."""
    projection = Projection(factors, observed, limits)
    if not (projection.reduced.totals[factors.counts > 0] > 0).all():
        return None
    left, found = projection.within(columns)
    return left if found.converged and not found.explained.any() else None


def _starting_means(data: Observations, factors: Factors) -> FloatArray | None:
    """Under a log link, halfway from the response to its mean in the first factor's level. Levels
    can differ by orders of magnitude, so this saves a step or more."""
    if data.link.name != "log":
        return None
    first = factors.matrix.select(range(factors.sizes[0]))
    sizes = factors.totals(data.weights)[: factors.sizes[0]]
    halves = first.matvec(first.transpose_matvec(data.weighted(data.response)) / (2 * sizes))
    return np.add(halves, data.response / 2, out=halves)


def _aliasing(within: Matrix, weights: FloatArray | None) -> tuple[Aliasing, FloatArray]:
    """With the cross-products, which mostly settle it."""
    width, gram = within.n_columns, within.gram(weights)
    if not width or cholesky_root(gram, inflation_limit(within)) is not None:
        return Aliasing(np.arange(width), np.empty((width, 0))), gram
    return find_aliasing(within, weights, EXPLAINED), gram


def _root(within: Matrix, weights: FloatArray) -> FloatArray:
    return weighted_root(within, weights) if within.n_columns else np.empty((0, 0))


def _iterate(
    objective: AbsorbedDeviance, starts: list[FloatArray], control: Control
) -> tuple[Solution, FloatArray, int]:
    """The slopes' solution, the effects, and the number of rows that ran away."""
    data, width = objective.data, objective.columns.n_columns
    newton = control.newton and not objective.is_canonical
    descent = minimise(objective, _first_point(objective, starts, newton), control)
    point, observed_root = descent.step.origin, None
    if point.observed:
        point = objective.evaluate(point.coefficients)
    within, _, converged = objective.project(point)
    if newton and width:
        observed = data.working_weights(point.coefficients, True)
        if centred := observed_within(within, objective.factors, observed, control.limits):
            observed_root = cholesky_root(centred.gram(observed), STEP_INFLATION_LIMIT)
    regular = descent.converged and descent.suspicion is None and not descent.stalled
    estimate = point.coefficients + (descent.step.change if regular else 0.0)
    solution = Solution(
        estimate[:width],
        _root(within, objective.weights),
        point.sums.deviance,
        point.sums.pearson,
        descent.converged and (converged or descent.suspicion is not None),
        descent.trace,
        infinite=() if descent.suspicion is None else objective.infinite,
        boundary=on_edge(data, estimate),
        observed_root=observed_root,
    )
    rows: IntArray | tuple[()] = () if descent.suspicion is None else descent.suspicion.rows
    return solution, estimate[width:], len(rows)


def _first_point(objective: AbsorbedDeviance, starts: list[FloatArray], observed: bool) -> Point:
    """The first of these that is valid, or else a constant mean."""
    data, width = objective.data, objective.columns.n_columns
    constant = np.zeros(data.matrix.n_columns)
    level = data.link.apply(np.array([data.central_mean]))[0]
    constant[width : width + objective.factors.sizes[0]] = level - (
        0.0 if data.offset is None else data.offset.mean()
    )
    for start in (*starts, constant):
        if (point := objective.evaluate(start, observed)).is_valid:
            return point
    detail = (
        f"No start was found that keeps every mean in the range of the {data.family.name} family "
        f"under the {data.link.name} link. Check the offset, or use the family's default link."
    )
    raise InputError("no_valid_fit", detail, "model.link")
