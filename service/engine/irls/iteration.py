"""The one IRLS loop: Fisher scoring or Newton-Raphson, with step halving.

Each turn adds H⁻¹g to the coefficients, for the score g and the information H, which is a weighted
least-squares regression (McCullagh and Nelder 1989, §2.5). Progress is judged by the decrement
gᵀH⁻¹g. Divided by the dispersion, that is the square of the next step in standard errors.
"""

import math
from typing import NamedTuple

from service.engine.base.deadline import checkpoint
from service.engine.irls.objective import Objective, Point, Step
from service.engine.irls.separation import Suspicion
from service.engine.numerics.solution import Control, Iteration

WILD_PEARSON = 10
"""Pearson's statistic past this many deviances comes from a few wild rows, and is no dispersion."""
EXACT_FIT = 1e-28
"""Of the response's size. Such a decrement is a step of 50 ε of the response, so it ends a fit
that has no residuals to measure steps by."""
STALLED = 1e-11
"""In squared standard errors. A decrement below this that has stopped falling is rounding error,
as ill-conditioned columns leave it; the estimate is within 3 × 10⁻⁶ standard errors."""
STALLED_EXACT_FIT = 1e-21
"""The same, as a share of the response's size: `EXACT_FIT` times the 10⁷ by which an accepted
Cholesky factor may magnify it."""
QUADRATIC_PACE = 1e-3
"""Near a finite maximum each decrement is less than this share of the last; under separation it is
about 1/e of it."""
SETTLED_DEVIANCE = 1e-10
"""Of the first deviance per row. From here on slow progress is looked into for separation, which
shrinks the dispersion along with the steps and so might never meet the tolerance."""
SLOW_SCORING = 1e-2
"""Scoring that leaves more than this share of the decrement gains less than a digit a step."""
SCORING_STEPS = 2
"""Scoring has this many steps before it is judged, since it is the safer far from the maximum."""
SCORING_REACH = 1e3
"""From so many times the tolerance, one step of scoring on many rows finishes."""

SUFFICIENT_FALL = 1e-3
"""Armijo's condition: a step has to bring this share of the fall that it promises."""
SUM_ROUNDING = 1e-13
"""The relative error of a long sum of deviances, some 500 ε."""
ROW_ROUNDING = 1e-14
"""Of the response's size: a row's deviance is a difference of terms that are about that large."""
MAX_HALVINGS = 60
"""More than a double has bits, so that the step has vanished by then."""
BLIND_HALVINGS = 3
"""After these the step's length is looked at, which costs two passes over the rows."""


class Descent(NamedTuple):
    step: Step
    """The one that would come next; its origin is where the iteration ended."""
    converged: bool
    stalled: bool
    """Whether that step is rounding error."""
    suspicion: Suspicion | None
    """Set when the iteration stopped because the estimate seems to run to infinity."""
    trace: tuple[Iteration, ...]


def minimise(objective: Objective, point: Point, control: Control) -> Descent:
    """Improve a valid `point` until the next step is negligible.

    Fisher scoring converges only linearly for a link that is not canonical, and can cycle, so it
    hands over to Newton-Raphson when it is slow. From a `point` with the observed information it is
    the other way round: scoring takes the last step, whose sums the covariance needs anyway.
    """
    can_switch = not objective.is_canonical
    newton = control.newton and can_switch
    opening = point.observed and not control.newton
    n_rows, size = objective.n_rows, objective.response_size
    settled_below = SETTLED_DEVIANCE * point.value / n_rows
    trace: list[Iteration] = []
    previous, converged, stalled, suspicion = math.inf, False, False, None
    while True:
        checkpoint()
        step = objective.step(point)
        decrement, dispersion = step.decrement, rough_dispersion(step.origin, n_rows)
        if not math.isfinite(decrement):
            break
        stalled = previous <= decrement <= STALLED * dispersion + STALLED_EXACT_FIT * size
        converged = stalled or decrement <= control.tolerance * dispersion + EXACT_FIT * size
        creeping = QUADRATIC_PACE * previous < decrement <= settled_below
        if control.watch and (converged or creeping):
            suspicion = objective.suspects(step)
            converged = converged or suspicion is not None
        if converged or len(trace) >= control.max_iterations:
            break
        slow = len(trace) >= SCORING_STEPS and decrement > SLOW_SCORING * previous
        newton = newton or (can_switch and slow)
        # Newton's steps square the decrement, times a factor that the last two tell.
        coming = decrement * min(decrement / previous, 1) ** 2 if trace else math.inf
        opening = opening and coming > SCORING_REACH * control.tolerance * dispersion
        moved = _line_search(objective, step, newton or opening)
        if moved is None:
            break
        (point, share), previous = moved, decrement
        kind = "observed" if step.origin.observed or control.newton else "expected"
        trace.append(Iteration(point.sums.deviance, share, kind))
    return Descent(step, converged, stalled, suspicion, tuple(trace))


def rough_dispersion(point: Point, n_rows: int) -> float:
    """The unit in which a decrement is free of the units of the response and the weights."""
    return (min(point.sums.pearson, WILD_PEARSON * point.sums.deviance) + point.penalty) / n_rows


def _line_search(objective: Objective, step: Step, newton: bool) -> tuple[Point, float] | None:
    """Halve the step until the means are valid and the objective falls; the point and share."""
    origin, share = step.origin, 1.0
    rounding = SUM_ROUNDING * origin.value + ROW_ROUNDING * objective.response_size
    for attempt in range(1, MAX_HALVINGS + 1):
        trial = objective.evaluate(origin.coefficients + share * step.change, newton, origin)
        if trial.value <= origin.value - SUFFICIENT_FALL * share * step.decrement + rounding:
            return trial, share
        share /= 2
        if attempt == BLIND_HALVINGS:
            # Where weights have vanished a step can be too long by many orders of magnitude.
            share = min(share, objective.longest_share(step))
    return None
