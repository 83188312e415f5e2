"""The search for the smoothing parameters: L-BFGS-B on a criterion, with a full fit at each trial.

On many rows the trials are made on a fit's sums (`working`), and only their outcome is fitted.

A *position* holds the logarithms of the smoothing parameters, then that of θ if it is estimated.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checkpoint
from service.engine.families.families import get_family
from service.engine.irls.iteration import rough_dispersion
from service.engine.irls.objective import Point
from service.engine.irls.observations import Observations, sweep
from service.engine.irls.theta import LONGEST_STEP
from service.engine.models.additive.gam.criteria import Criteria, Criterion
from service.engine.models.additive.gam.penalised_fit import PenalisedFit, starting_point
from service.engine.models.additive.gam.working import NoWorkingModel, WorkingFit
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.tolerances import TINY

LOG_REACH = 18.0
"""Of a smoothing parameter about its first guess: from no penalty at all to a straight line."""
LOG_MARGIN = 10.0
"""It also reaches this far past where any one coefficient is shrunk by half. That is farther on
skewed data, whose functions differ in roughness by many orders of magnitude."""
ROUGH_START = -7.0
"""With several penalties on a coefficient the criterion often has several minima, so a second
search starts from penalties a thousand times weaker."""
CLEARLY_BETTER = 1e-3
"""Searches that end on one plateau differ by less than this, and then the first is kept."""
LOG_THETA_RANGE = (-9.0, 16.0)
"""From counts that are nearly all zero, to a θ past which log Γ keeps too few digits."""
LOG_THETA_POISSON = 10.0
"""The criterion is flat from about here, so a search that gets this far was bound for infinity."""
THETA_GRID = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
"""Where to look for a minimum that such a search has missed; those are wider than these gaps."""
LOG_THETA_NUDGE = 1e-3
"""For the central difference in log θ: its error, 10⁻⁶, is that of the criterion over this step."""
LEAST_INFORMATION = 1e-12
"""Of the largest. A column that is zero in every counted row must not drag a first guess to −∞."""
SEARCH_OPTIONS = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 200, "maxcor": 20}
"""It ends when the criterion falls only by its rounding, or the slopes are down to their own error.
Twenty remembered steps make it full BFGS for any usual number of parameters."""
FLAT_SLOPE = 1e-2
"""A search has converged if no e-fold change of a parameter promises more log-likelihood."""
EXACT_FIT = 1e-20
"""Of the response's size. With a deviance below this every smoothness gives the same fit."""
FAILED = 1e100
"""The score of a position that cannot be fitted. L-BFGS-B backs away from it, but not from ∞."""
MANY_ROWS = 10_000
ROWS_PER_COLUMN = 20
"""With both of these, several searches of the sums cost less than one of the rows."""
SCAN_STEP = 1.5
"""Of a smoothing parameter's logarithm. A coefficient goes from free to shrunk over about four."""
SCAN_ROWS = 8
"""For each pair of a parameter and a coefficient. With fewer, a scan costs over ten passes."""
MAX_ROUNDS = 15
"""Of searching the sums, roughly or exactly. A fit that they describe well takes about five."""


class Choice(NamedTuple):
    fit: PenalisedFit
    position: FloatArray
    score: float
    iterations: int
    converged: bool
    at_weakest: bool = False
    """Whether some penalty is the weakest that the search allows."""


@dataclass(eq=False)
class Search:
    """One search. It keeps its last good fit, for the next trial to start from."""

    data: Observations
    penalties: FloatArray
    """Row j is the diagonal of the penalty that the j-th smoothing parameter multiplies."""
    criterion: Criterion
    criteria: Criteria
    latest: Point

    def choose(self, position: FloatArray | None) -> Choice:
        """Search from `position`, or else from a first guess."""
        guess, bounds = self._first_guess()
        starts = [guess if position is None else position]
        if position is None and (np.count_nonzero(self.penalties, axis=0) > 1).any():
            starts.append(guess + ROUGH_START * (np.arange(len(guess)) < len(self.penalties)))
        best, *others = (self._descend(start, bounds) for start in starts)
        for other in others:
            if other.converged and (
                other.score < best.score - CLEARLY_BETTER or not best.converged
            ):
                best = other
        if count := len(self.penalties):
            best = best._replace(at_weakest=bool((best.position <= bounds[:, 0])[:count].any()))
        return best

    def _first_guess(self) -> tuple[FloatArray, FloatArray]:
        """A position, and a row of bounds for each of its entries.

        A coefficient is shrunk by half where its penalty equals its information. The guess is the
        geometric mean of those strengths over a penalty's coefficients; for θ it is 1.
        """
        point = self.latest
        sums = sweep(self.data, point.coefficients) if point.observed else point.sums
        information = sums.information.diagonal()
        information = np.maximum(information, LEAST_INFORMATION * information.max(initial=0))
        guess, bounds = [], []
        for row in self.penalties:
            halving = np.log(information[row > 0] / row[row > 0])
            guess.append(halving.mean())
            low = min(guess[-1] - LOG_REACH, halving.min() - LOG_MARGIN)
            bounds.append((low, max(guess[-1] + LOG_REACH, halving.max() + LOG_MARGIN)))
        if self.criteria.estimates_theta:
            guess, bounds = [*guess, 0.0], [*bounds, LOG_THETA_RANGE]
        return np.array(guess), np.array(bounds)

    def _descend(self, start: FloatArray, bounds: FloatArray) -> Choice:
        if not len(start):
            fit = self._fit(start)
            return Choice(fit, start, math.nan, 0, fit.converged)
        if has_many_rows(self.data.matrix):
            first = self.latest
            try:
                near = self._settle(self._approach(start, bounds), bounds)
            except NoWorkingModel:
                self.latest = first
            else:
                return near if near.converged else self._search_rows(near.position, bounds)
        found = self._search_rows(start, bounds)
        missed = self._missed(found, bounds)
        if missed is None:
            return found
        again = self._search_rows(missed, bounds)
        return again if again.converged and again.score < found.score else found

    def _missed(self, found: Choice, bounds: FloatArray) -> FloatArray | None:
        """A better position, if a long step has passed it and ended where the criterion is flat."""
        if self.criteria.estimates_theta and found.position[-1] > LOG_THETA_POISSON:
            inner = [np.append(found.position[:-1], math.log(theta)) for theta in THETA_GRID]
            scores = np.fmin([self.criteria.reml(self._fit(at))[0] for at in inner], FAILED)
            if scores.min() < found.score - CLEARLY_BETTER:
                return np.asarray(inner[scores.argmin()])
        unpenalised = (found.position < bounds[:, 0] + LOG_MARGIN / 2)[: len(self.penalties)]
        if found.converged and unpenalised.any():
            with suppress(NoWorkingModel):
                position, fall = self._foresee(found.fit, found.position, bounds, scan=True)
                return position if fall > CLEARLY_BETTER else None
        return None

    def _search_rows(self, start: FloatArray, bounds: FloatArray) -> Choice:
        best = _minimum(self.score, start, bounds)
        flat = best.fun < FAILED and _is_flat(best.x, best.jac, bounds)
        fit, data = self._fit(best.x), self.data
        exact = fit.point.sums.deviance <= EXACT_FIT * data.response_size
        settled = flat or (exact and data.family.estimates_dispersion)
        return Choice(fit, best.x, best.fun, best.nit, bool(fit.converged and settled))

    def _approach(self, start: FloatArray, bounds: FloatArray) -> FloatArray:
        """Choose the smoothness anew before each step of IRLS, until the steps are short.

        Each search begins at `start`, since none could come back from where the criterion is flat.
        """
        fit = self._fit(start, steps=0)
        for _ in range(MAX_ROUNDS):
            position = self._foresee(fit, start, bounds, rough=True)[0]
            before, fit = fit.point, self._fit(position, steps=1, near=fit)
            change = fit.coefficients - before.coefficients
            length = change @ before.sums.information @ change
            self.latest = fit.point
            if length <= rough_dispersion(fit.point, self.data.matrix.n_rows) * len(change):
                return self._foresee(fit, position, bounds, rough=True)[0]
        raise NoWorkingModel

    def _settle(self, position: FloatArray, bounds: FloatArray) -> Choice:
        """Fit and search that fit's sums in turns, until they promise no more than rounding.

        If they never do, the best fit so far is returned as not converged.
        """
        best, n_rows = None, self.data.matrix.n_rows
        for rounds in range(1, MAX_ROUNDS + 1):
            fit = self._fit(position)
            score, slopes = self._judge(fit)
            if score == FAILED:
                break
            if best is None or score < best.score:
                best = Choice(fit, position, score, rounds, False)
            following, fall = self._foresee(fit, position, bounds)
            if self.criteria.estimates_theta:
                slope, bend = self._theta_derivatives(position, score)
                if not math.isfinite(bend):
                    break
                step = -slope / max(bend, abs(slope) / LONGEST_STEP, TINY)
                following[-1] = np.clip(position[-1] + step, *bounds[-1])
                fall -= slope * (following[-1] - position[-1]) / 2
                slopes = np.append(slopes, slope)
            rounding = SEARCH_OPTIONS["ftol"] * max(abs(score), n_rows)
            if fall <= rounding and _is_flat(position, slopes, bounds):
                if score > best.score + CLEARLY_BETTER:
                    break
                if n_rows >= SCAN_ROWS * self.penalties.size:
                    following, fall = self._foresee(fit, position, bounds, scan=True)
                if fall < CLEARLY_BETTER:
                    return Choice(fit, position, score, rounds, True)
            position = following
        if best is None:
            raise NoWorkingModel
        return best

    def _foresee(
        self,
        anchor: PenalisedFit,
        start: FloatArray,
        bounds: FloatArray,
        rough: bool = False,
        scan: bool = False,
    ) -> tuple[FloatArray, float]:
        """The best position by the anchor's sums, at its θ, and the criterion's fall to there.

        With `scan`, each parameter's whole range is looked over for a lower minimum.
        """
        count, criteria = len(self.penalties), self.criteria.near(anchor, self.criterion)
        if not count:
            return start.copy(), 0.0

        level = 0.0

        def score(position: FloatArray) -> tuple[float, FloatArray]:
            checkpoint()
            fit = WorkingFit.near(anchor, self._penalties(position), rough)
            value, slopes = criteria.with_slopes(fit, self.criterion)
            if not (math.isfinite(value) and np.isfinite(slopes).all()):
                raise NoWorkingModel
            return value - level, slopes

        level = score(start)[0]
        best = _minimum(score, start[:count], bounds[:count])
        for axis in range(count if scan else 0):
            for value in np.arange(bounds[axis, 0], bounds[axis, 1], SCAN_STEP):
                trial = np.where(np.arange(count) == axis, value, best.x)
                with suppress(NoWorkingModel):
                    if score(trial)[0] < best.fun - CLEARLY_BETTER:
                        best = _minimum(score, trial, bounds[:count])
        return np.append(best.x, start[count:]), -best.fun

    def score(self, position: FloatArray) -> tuple[float, FloatArray]:
        """The criterion and its slopes."""
        score, slopes = self._judge(self._fit(position))
        if self.criteria.estimates_theta:
            slope = 0.0 if score == FAILED else self._theta_derivatives(position, score)[0]
            slopes = np.append(slopes, slope)
        return score, slopes

    def _judge(self, fit: PenalisedFit) -> tuple[float, FloatArray]:
        score, slopes = self.criteria.with_slopes(fit, self.criterion)
        if not (fit.converged and math.isfinite(score) and np.isfinite(slopes).all()):
            return FAILED, np.zeros(len(slopes))
        self.latest = fit.point
        return score, slopes

    def _theta_derivatives(self, position: FloatArray, score: float) -> tuple[float, float]:
        nudge = np.append(np.zeros(len(self.penalties)), LOG_THETA_NUDGE)
        above, below = (self.criteria.reml(self._fit(position + by))[0] for by in (nudge, -nudge))
        bend = (above - 2 * score + below) / LOG_THETA_NUDGE**2
        return (above - below) / (2 * LOG_THETA_NUDGE), bend

    def _penalties(self, position: FloatArray) -> FloatArray:
        return np.asarray(np.exp(position[: len(self.penalties), None]) * self.penalties)

    def _fit(
        self, position: FloatArray, steps: int | None = None, near: PenalisedFit | None = None
    ) -> PenalisedFit:
        """From the latest point, or from a fit with the same θ."""
        if near is not None:
            return PenalisedFit.of(near.data, self._penalties(position), near.point, steps)
        data, start = self.data, self.latest
        if self.criteria.estimates_theta:
            data = replace(data, family=get_family("negative_binomial", math.exp(position[-1])))
        if data is not self.data or not (start.observed or data.family.is_canonical(data.link)):
            start = starting_point(data, start.coefficients)  # its sums are not the ones needed
        return PenalisedFit.of(data, self._penalties(position), start, steps)


def has_many_rows(matrix: Matrix) -> bool:
    return matrix.n_rows >= max(MANY_ROWS, ROWS_PER_COLUMN * matrix.n_columns)


def _minimum(
    score: Callable[[FloatArray], tuple[float, FloatArray]], start: FloatArray, bounds: FloatArray
) -> Any:
    from scipy.optimize import minimize

    return minimize(
        score, start, jac=True, method="L-BFGS-B", bounds=bounds, options=SEARCH_OPTIONS
    )


def _is_flat(position: FloatArray, slopes: FloatArray, bounds: FloatArray) -> bool:
    inside = (bounds[:, 0] < position) & (position < bounds[:, 1])
    return bool(np.abs(slopes[inside]).max(initial=0) < FLAT_SLOPE)
