"""Whether a model still holds on rows that came after its fit.

A warning needs a change that is both too large for chance and large enough to matter, so that
neither a small batch nor a huge one raises false alarms.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import Notice, listing, quoted
from service.engine.diagnostics.drift import Drift
from service.engine.numerics.distributions import critical_value
from service.engine.protocol.model import Model
from service.engine.resampling.baseline import Average, Performance, outcomes
from service.engine.resampling.metrics import Scored

BEYOND_CHANCE = 3.3
"""In standard errors: about once in a thousand, either way."""
RARE = 1e-3
"""The same for the p-values of drift, shared among the inputs."""
MATERIAL = 0.1
"""Of the spread in training, or of the mean prediction."""
LARGE_PSI = 0.25
"""What credit scoring, where the index comes from, calls a major shift."""
FEWEST_ROWS = 30
"""With fewer, a standard error from the rows themselves cannot be trusted."""


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows of similar prediction, from low to high. Equal predictions are never split."""

    weight: FloatArray
    predicted: FloatArray
    observed: FloatArray
    conf_low: FloatArray
    conf_high: FloatArray

    @classmethod
    def of(
        cls,
        size: FloatArray,
        rows: FloatArray,
        observed: FloatArray,
        predicted: FloatArray,
        squares: FloatArray | None,
        level: float,
    ) -> "Groups":
        """The limits are Wilson's for a share; else from `squares`, the Σ c w² (r − mean)² of each
        group's residuals."""
        if squares is None:
            z = critical_value(level)
            centre = (size * observed + z**2 / 2) / (size + z**2)
            margin = z * np.sqrt(size * observed * (1 - observed) + z**2 / 4) / (size + z**2)
        else:
            factors = [critical_value(level, n - 1) if n > 1 else math.nan for n in rows]
            centre = observed
            margin = np.array(factors) * np.sqrt(squares * rows / (rows - 1)) / size
        return cls(size, predicted, observed, centre - margin, centre + margin)


def group_numbers(mass: FloatArray, count: int) -> IntArray:
    """Of predictions that rise, and have these weights."""
    middles = (count * (mass.cumsum() - mass / 2) / mass.sum()).astype(np.int64)
    return np.unique(np.minimum(middles, count - 1), return_inverse=True)[1]


def groups_of(scored: Scored, count: int, level: float) -> list[Groups]:
    """For each outcome."""
    found = scored.assessment
    prior = np.ones(len(scored.copies)) if found.weights is None else found.weights
    result = []
    for all_observed, all_predicted in outcomes(scored):
        used = np.flatnonzero((scored.copies * prior > 0) & np.isfinite(all_predicted))
        y, fit, copies = all_observed[used], all_predicted[used], scored.copies[used]
        weights = copies * prior[used]
        ties = np.unique(fit, return_inverse=True)[1]
        group = group_numbers(np.bincount(ties, weights).astype(np.float64), count)[ties]
        size, rows = (np.bincount(group, one).astype(np.float64) for one in (weights, copies))
        observed, predicted = (np.bincount(group, weights * one) / size for one in (y, fit))
        squares = None
        if found.kind == "number":
            gaps = y - fit - (observed - predicted)[group]
            squares = np.bincount(group, weights * prior[used] * gaps**2).astype(np.float64)
        result.append(Groups.of(size, rows, observed, predicted, squares, level))
    return result


def drift_notices(drifts: Mapping[str, Drift]) -> list[Notice]:
    moved = {
        name: one.psi
        for name, one in drifts.items()
        if one.psi >= LARGE_PSI and one.p_value < RARE / len(drifts)
    }
    notices = []
    if moved:
        worst = sorted(moved, key=lambda name: -moved[name])
        shown = listing([f"{quoted(name, 40)} (PSI {moved[name]:.2f})" for name in worst])
        message = (
            f"The new rows are not distributed like the fitted ones in {shown}. Check how these "
            "are now recorded, and whether the model holds for this population."
        )
        notices.append(Notice("drift", message, tuple(worst)))
    if fresh := tuple(name for name, one in drifts.items() if one.new_levels):
        message = (
            f"Some levels of {listing([*map(quoted, fresh)])} were not in the training data. "
            "'drift' lists them."
        )
        notices.append(Notice("new_levels", message, fresh))
    return notices


def performance_notices(
    model: Model, before: Performance, now: Performance, scored: Scored
) -> list[Notice]:
    notices = []
    if not math.isfinite(now.deviance.mean):
        message = (
            "There is no mean_deviance: some prediction is outside the response's range, or gives "
            "no chance to what was observed."
        )
        notices.append(Notice("undefined_metric", message))
    if now.n_obs < FEWEST_ROWS:
        message = (
            f"With {now.n_obs:,.0f} observations the metrics are mostly chance, and it was not "
            f"tested whether the model holds. That takes {FEWEST_ROWS}."
        )
        return [*notices, Notice("few_rows", message)]
    notices += _worse(model, before, now, scored)
    return notices + _biased(model.outputs, before, now, scored)


def _worse(model: Model, before: Performance, now: Performance, scored: Scored) -> list[Notice]:
    """A fit of p parameters flatters itself by about 2p/(n − p) units of dispersion (Akaike).

    Where p is not known, as in a forest, the training loss is no yardstick. The predictions then
    have to beat a constant, the mean of the new rows.
    """
    old, found = before.deviance, scored.assessment
    if before.n_obs > model.n_parameters:
        unit = max(old.spread, 0.0 if found.kind == "number" else 1.0)
        optimism = 2 * model.n_parameters / (before.n_obs - model.n_parameters) * unit
        expected = replace(old, mean=old.mean + optimism)
        rise = now.deviance.mean - expected.mean
        if rise > MATERIAL * old.spread and now.deviance.z_against(expected) > BEYOND_CHANCE:
            message = (
                f"The mean deviance is {now.deviance.mean:.4g} on the new rows and was "
                f"{old.mean:.4g} in training, a rise beyond chance and beyond a fit's usual "
                "advantage on its own rows. Consider refitting."
            )
            return [Notice("worse_fit", message)]
        return []
    excess = np.zeros(len(scored.copies))
    for y, fit in outcomes(scored):
        excess += (y - fit) ** 2 - (y - Average.of(y, scored.copies, found.weights).mean) ** 2
    gap = Average.of(excess, scored.copies, found.weights)
    if gap.mean > BEYOND_CHANCE * gap.error:
        message = "On the new rows the model predicts worse than a constant. Consider refitting."
        return [Notice("worse_fit", message)]
    return []


def _biased(
    classes: Sequence[str], before: Performance, now: Performance, scored: Scored
) -> list[Notice]:
    """Against the mean residual in training, which is not 0 for a quantile or under most links."""
    found, notices = scored.assessment, []
    each = zip(before.residuals, now.residuals, outcomes(scored), strict=False)
    for at, (old, new, (y, fit)) in enumerate(each):
        predicted = Average.of(fit, scored.copies, found.weights).mean
        scale = min(old.spread, abs(predicted)) if y.min() >= 0 else old.spread
        # New rows that lack a rare event understate their own spread.
        new = replace(new, error=max(new.error, old.error * math.sqrt(before.n_obs / now.n_obs)))
        if abs(new.mean - old.mean) > MATERIAL * scale and abs(new.z_against(old)) > BEYOND_CHANCE:
            what = f"share of {quoted(classes[at])}" if found.kind == "classes" else "mean response"
            message = (
                f"The {what} is {predicted + new.mean:.4g} in the new rows, and the model predicts "
                f"{predicted:.4g}: its predictions now run too "
                f"{'low' if new.mean > old.mean else 'high'}. Consider refitting."
            )
            notices.append(Notice("miscalibrated", message))
    return notices
