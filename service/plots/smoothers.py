"""The curves of the analyses `smooth` and `transform`, which have no model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import listing
from service.plots.canvas import Axis, Figure, Panel, floats
from service.plots.declaration import Chart, ChartOptions, chosen_panels
from service.plots.predictors import MOST_LEVELS
from service.plots.source import Result, Source
from service.plots.surface import add_specks, shaded_panel
from service.plots.text import distinct_labels, in_prose, number, percent
from service.plots.thinning import add_rug, envelope_of, scatter

_Drawing = tuple[Panel, list[str]]

_METHODS = {
    "spline": "Smoothing spline",
    "loess": "Loess",
    "kernel": "Kernel regression",
    "wavelet": "Wavelet shrinkage",
    "density": "Density",
}
_SETTINGS = {"span": "span", "bandwidth": "bandwidth", "lambda": "λ"}
_RULES = {
    "aicc": "AICc",
    "gcv": "GCV",
    "leave_one_out": "leave-one-out cross-validation",
    "sheather_jones": "Sheather and Jones's rule",
    "silverman": "Silverman's rule",
    "sure": "SURE",
    "universal": "the universal threshold",
}


def _add_curve(panel: Panel, curve: Mapping[str, Any], x: FloatArray, style: str) -> bool:
    """Returns whether it has a band. A curve at the caller's own points may be in any order."""
    fit = floats(curve["fit"])
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(fit))
    order = known[np.argsort(x[known], kind="stable")]
    shown = order[envelope_of(fit[order])]
    low, high = (floats(curve.get(key, fit * np.nan))[shown] for key in ("conf_low", "conf_high"))
    banded = bool(np.isfinite(low).any())
    if banded:
        panel.add("area", "band", x=x[shown], y=low, y2=high)
    mark = ("line", style) if len(shown) > 1 else ("circle", "flagged")
    panel.add(*mark, x=x[shown], y=fit[shown])
    return banded


def _amount(result: Result) -> str:
    chosen = result["smoothing"]
    parts = [f"{word} {number(chosen[key], 3)}" for key, word in _SETTINGS.items() if key in chosen]
    if result.get("df_effective") is not None:
        parts.append(f"{number(result['df_effective'], 3)} effective df")
    by = chosen["chosen_by"]
    rule = "" if by == "request" else f", chosen by {_RULES.get(by, by)}"
    return f"Smoothing: {', '.join(parts)}{rule}."


def _along_one(source: Source, result: Result, x_name: str, y_name: str | None) -> _Drawing:
    rows, curve = result["fitted"], result["curve"]
    panel, notes = Panel(Axis(x_name), Axis(y_name or "Density")), []
    if y_name is None:
        add_rug(panel, floats(rows["x"]), 0.0)
    else:
        notes = scatter(panel, floats(rows["x"]), _observed(rows), np.asarray(rows["row"]))
    if _add_curve(panel, curve, floats(curve["x"]), "curve" if y_name is None else "trend"):
        notes.insert(0, f"The band is a {percent(source.level)} pointwise interval.")
    return panel, notes


def _observed(rows: Mapping[str, Any]) -> FloatArray:
    return floats(rows["fitted"]) + floats(rows["residual"])


def _over_several(result: Result, names: Sequence[str], y_name: str, on_grid: bool) -> _Drawing:
    rows, curve = result["fitted"], result["curve"]
    grid = [floats(curve[key]) for key in ("x", "x2", "fit")]
    if on_grid and len(names) == 2 and all(len(np.unique(side)) > 1 for side in grid[:2]):
        panel = shaded_panel((names[0], names[1]), grid[0], grid[1], grid[2], y_name)
        return panel, [
            "Dots are the rows.",
            *add_specks(panel, floats(rows["x"]), floats(rows["x2"])),
        ]
    panel, x, y = Panel(Axis("Fitted value"), Axis(y_name)), floats(rows["fitted"]), _observed(rows)
    ends = [np.nanmin(x), np.nanmax(x)]
    panel.add("line", "reference", x=ends, y=ends)
    notes = scatter(panel, x, y, np.asarray(rows["row"]), priority=np.abs(y - x))
    return panel, ["The response against the fit: a surface needs a grid of two columns.", *notes]


def _smoother(source: Source, _options: ChartOptions) -> Figure:
    assert source.job is not None
    result = source.job_result("smooth")[1]
    request: Mapping[str, Any] = source.job.request
    names, y_name = (
        [request["x"]] if isinstance(request["x"], str) else request["x"],
        request.get("y"),
    )
    if len(names) == 1:
        panel, notes = _along_one(source, result, names[0], y_name)
    else:
        on_grid = request.get("new_data") is None and request.get("new_dataset_id") is None
        panel, notes = _over_several(result, names, request["y"], on_grid)
    method = (
        "Robust loess" if "robustness_weight" in result["fitted"] else _METHODS[result["method"]]
    )
    columns = listing([in_prose(name) for name in names])
    subject = columns if y_name is None else f"{in_prose(y_name)} on {columns}"
    return Figure(f"{method} of {subject}", [panel], [_amount(result), *notes])


def _check_smoother(source: Source, _options: ChartOptions) -> float:
    source.job_result("smooth")
    return 0.0


def _variables(source: Source) -> dict[str, Mapping[str, Any]]:
    """The response comes first."""
    result = source.job_result("transform")[1]
    return {item["term"]: item for item in (result["response"], *result["terms"])}


def _check_transformations(source: Source, options: ChartOptions) -> float:
    chosen_panels([*_variables(source)], options)
    return 0.0


def _transformations(source: Source, options: ChartOptions) -> Figure:
    result, variables = source.job_result("transform")[1], _variables(source)
    names, more = chosen_panels([*variables], options)
    # The predictors share a scale, so that one that hardly matters looks flat.
    heights = np.concatenate([floats(item["transformed"]) for item in result["terms"]])
    margin = 0.06 * (np.ptp(heights) or 1.0)
    shared = (heights.min() - margin, heights.max() + margin)
    panels, cut = [], ""
    for name in names:
        item, y = variables[name], floats(variables[name]["transformed"])
        is_response = item is result["response"]
        vertical = Axis("Transformed response") if is_response else Axis("Transformed", shared)
        labels = distinct_labels(item.get("levels", ())[:MOST_LEVELS], 14)
        panel = Panel(Axis(name, labels=labels), vertical)
        if labels:
            panel.add(
                "circle", "flagged" if is_response else "estimate", x=labels, y=y[:MOST_LEVELS]
            )
            cut = f"At most {MOST_LEVELS} levels are shown." if len(y) > MOST_LEVELS else cut
        else:
            shown, style = envelope_of(y), "trend" if is_response else "curve"
            panel.add("line", style, x=floats(item["x"])[shown], y=y[shown])
        panels.append(panel)
    lead = f"R² is {number(result['r_squared'], 3)} on the rows that chose the transformations."
    return Figure(f"Transformations by {result['method'].upper()}", panels, [lead, more, cut])


CHARTS = (
    Chart(
        "smoother",
        "Smoother",
        "The smooth curve over the data, or a column's density. The band shows how much the curve "
        "varies, not how far smoothing has flattened it.",
        _smoother,
        _check_smoother,
    ),
    Chart(
        "transformations",
        "Transformations",
        "The function of each variable that makes the regression most nearly additive. A straight "
        "line needs no transformation; a familiar shape suggests a logarithm or a power.",
        _transformations,
        _check_transformations,
        ("term", "max_terms"),
        lambda source: {"term": [*_variables(source)]},
    ),
)
