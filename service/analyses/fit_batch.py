"""The results of `fit` for many groups at once, where the model type has that shortcut."""

from typing import Any

import numpy as np

from service.analyses import fit_description
from service.analyses.core.context import Context
from service.analyses.core.results import caveats, count
from service.analyses.fit_single import FitRequest, summary
from service.engine.base.arrays import IntArray
from service.engine.base.errors import InputError
from service.engine.frame.groups import Groups
from service.engine.frame.sample import dropped_notices
from service.engine.numerics.distributions import wald_columns
from service.engine.protocol.group_fits import GroupFits
from service.engine.protocol.model import Model


def shortcut(request: FitRequest, context: Context) -> GroupFits | None:
    """For the context's rows. A fault in them is left to be met in its own group."""
    if request.include or request.trace or context.asks_for_sandwich or request.asked().clusters:
        return None
    try:
        return context.problem.find(GroupFits)
    except InputError:
        return None


def results(request: FitRequest, context: Context, groups: Groups) -> dict[int, dict[str, Any]]:
    """Those of some groups, by number. The context has the rows of all, in their order."""
    if (fits := shortcut(request, context)) is None:
        return {}
    sample = context.problem.sample
    bounds = _bounds(groups, sample.table.row_numbers)
    present = np.flatnonzero(np.diff(bounds))
    starts = bounds[present]
    models = fits.fit(np.append(starts, bounds[-1]))
    if not models:
        return {}
    context.model = next(iter(models.values()))  # they all describe themselves alike
    spec, response = fit_description.specification(context), fit_description.response(context)
    inputs = _inputs(context, starts)
    about_data = [notice for notice in context.notices if notice not in sample.notices]
    gaps, numbers = _bounds(groups, sample.dropped).tolist(), present.tolist()
    found = {}
    for (at, model), (table, covariance) in zip(
        models.items(), _wald(request, [*models.values()]), strict=True
    ):
        group = numbers[at]
        dropped = sample.dropped[gaps[group] : gaps[group + 1]]
        found[group] = {
            "coefficients": table,
            "summary": summary(model, request.level),
            "covariance_matrix": list(covariance),
            "convergence": {"converged": model.converged, "iterations": model.iterations},
            "dropped_rows": dropped,
            "model": spec,
            "response": response,
            "inputs": [each[at] for each in inputs],
            "warnings": caveats((*about_data, *dropped_notices(dropped), *model.notices)),
        }
    return found


def _bounds(groups: Groups, rows: IntArray) -> IntArray:
    """Where each group starts among some of their rows, which are in the same order."""
    if len(rows) in (0, len(groups.rows)):
        return groups.bounds if len(rows) else np.zeros_like(groups.bounds)
    return np.searchsorted(np.flatnonzero(np.isin(groups.rows, rows)), groups.bounds)


def _inputs(context: Context, starts: IntArray) -> list[list[Any]]:
    """For each input, its description in each group."""
    described: list[list[Any]] = []
    for one in fit_description.inputs(context):
        if "min" not in one:
            described.append([one] * len(starts))
            continue
        values = context.problem.sample.table.numbers(one["name"])
        ends = (np.fmin, np.fmax) if np.isnan(values).any() else (np.minimum, np.maximum)
        lows, highs = (end.reduceat(values, starts).tolist() for end in ends)
        ranges = zip(lows, highs, strict=True)
        described.append([{**one, "min": low, "max": high} for low, high in ranges])
    return described


def _wald(request: FitRequest, models: list[Model]) -> list[tuple[list[Any], Any]]:
    """`coefficient_table` and `covariance` of each."""
    names, width = models[0].names, len(models[0].names)
    roots = np.array([model.covariance_root for model in models])
    df = np.repeat([model.wald_df for model in models], width)
    estimates = np.concatenate([model.coefficients for model in models])
    columns = wald_columns(
        estimates, np.hypot.reduce(roots, axis=2, initial=0.0).ravel(), request.level, df
    )
    if request.exponentiate:
        columns |= {name: np.exp(columns[name]) for name in ("estimate", "conf_low", "conf_high")}
    dfs = [one for model in models for one in [count(model.wald_df)] * width]
    cells = zip(names * len(models), *(one.tolist() for one in columns.values()), dfs, strict=True)
    rows = [
        {
            "term": term,
            "estimate": estimate,
            "std_error": error,
            "statistic": statistic,
            "p_value": p_value,
            "conf_low": low,
            "conf_high": high,
            "df": own_df,
        }
        for term, estimate, error, statistic, p_value, low, high, own_df in cells
    ]
    tables = (rows[at : at + width] for at in range(0, len(rows), width))
    return list(zip(tables, roots @ roots.swapaxes(1, 2), strict=True))
