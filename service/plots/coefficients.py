"""Forest plots: estimates and their intervals, a row for each term."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.errors import listing
from service.plots.canvas import Axis, Figure, Panel, floats
from service.plots.declaration import Chart, ChartOptions
from service.plots.source import Result, Source, refuse
from service.plots.text import distinct_labels, in_prose, number, percent
from service.plots.thinning import largest

_TABLES = {
    "fit": "coefficients",
    "intervals": "intervals",
    "bootstrap": "intervals",
    "effects": "effects",
}
_METHODS = {"wald": "Wald", "bca": "BCa", "abc": "ABC", "profile": "profile-likelihood"}
_EFFECTS = {"marginal": "Marginal effect", "ratio": "Ratio", "effective_dose": "Effective dose"}
_STATISTICS = {"auc": "AUC", "predictions": "Prediction", "effects": "Effect"}
_WITH_NUMBERS_FROM = 520
_RATIO_BOUND = 1e100


class Estimates(NamedTuple):
    rows: Sequence[Mapping[str, Any]]
    quantity: str
    ratios: bool
    null: float | None
    """The value that means no effect."""
    intervals: str


def _table(source: Source, options: ChartOptions) -> Estimates:
    job, level = source.job, source.level
    result: Result
    if job is not None and job.analysis in _TABLES:
        name, result, ratios = job.analysis, job.result, bool(job.request.get("exponentiate"))
    else:
        ratios = bool(options.exponentiate)
        name, result = "fit", source.run("fit", exponentiate=ratios)
    method = result.get("method", "wald")
    intervals = f"{percent(result.get('level', level))} {_METHODS.get(method, method)}"
    quantity = (source.ratio_name or "exp(coefficient)") if ratios else "Coefficient"
    null: float | None = float(ratios)
    if name == "effects":
        quantity, ratios = _EFFECTS[result["kind"]], result["kind"] == "ratio"
        null = None if result["kind"] == "effective_dose" else float(ratios)
    if name == "bootstrap":
        intervals += " bootstrap"
        if result["statistic"] != "coefficients":
            quantity, null = _STATISTICS[result["statistic"]], None
    return Estimates(result[_TABLES[name]], quantity, ratios, null, intervals)


def _check(source: Source, _options: ChartOptions) -> float:
    job = source.job
    if job is not None and job.analysis in _TABLES:
        found, seconds = bool(job.result[_TABLES[job.analysis]]), 0.0
    else:
        found, seconds = bool(source.context.model.names), source.context.problem.seconds()
        if source.basis_terms and not any(map(source.is_slope, source.context.model.names)):
            raise refuse("All of this model's terms are smooth; see 'smooths'.")
    if not found:
        raise refuse("This model has no coefficients.")
    return seconds


def _column(rows: Sequence[Mapping[str, Any]], name: str) -> FloatArray:
    return floats([row.get(name) for row in rows])


def _shown_rows(
    source: Source, table: Estimates, most: int
) -> tuple[list[Mapping[str, Any]], list[str]]:
    rows = [row for row in table.rows if source.is_slope(row["term"])]
    hidden = [row["term"] for row in table.rows if not source.is_slope(row["term"])] if rows else []
    notes = [f"Not shown: {listing([in_prose(term) for term in hidden], 3)}."] if hidden else []
    rows = rows or list(table.rows)
    if len(rows) <= most:
        return rows, notes
    if table.null is None:
        return rows[:most], [*notes, f"The first {most} of {len(rows):,} terms."]
    scale = np.log if table.ratios else floats
    centre, low, high = (scale(_column(rows, key)) for key in ("estimate", "conf_low", "conf_high"))
    strength = np.abs(centre) / (high - low) if np.isfinite(high - low).any() else np.abs(centre)
    infinite = source.infinite_terms
    strength[[row["term"] in infinite for row in rows]] = np.inf
    top = np.sort(largest(np.nan_to_num(strength, nan=-1.0), most))
    notes.append(f"The {most} of {len(rows):,} terms with the clearest effects.")
    return [rows[at] for at in top], notes


def _draw(source: Source, options: ChartOptions) -> Figure:
    table = _table(source, options)
    rows, notes = _shown_rows(source, table, options.max_terms or 40)
    return forest(table._replace(rows=rows), options, notes, source.infinite_terms)


def forest(
    table: Estimates,
    options: ChartOptions,
    notes: list[str],
    infinite: frozenset[str] = frozenset(),
) -> Figure:
    rows, wide = table.rows, options.width >= _WITH_NUMBERS_FROM
    names = [_name(row) for row in rows]
    labels = np.array(distinct_labels(names, options.width // (18 if wide else 16)), dtype=object)
    centre, low, high = (_column(rows, key) for key in ("estimate", "conf_low", "conf_high"))
    separated = np.array([row["term"] in infinite for row in rows])

    def drawable(values: FloatArray) -> BoolArray:
        if table.ratios:
            return np.asarray((values > 1 / _RATIO_BOUND) & (values < _RATIO_BOUND) & ~separated)
        return np.asarray(np.isfinite(values) & ~separated)

    known = drawable(centre)
    anchor = [table.null] if table.null is not None else []
    spread = np.concatenate([anchor, *(part[drawable(part)] for part in (centre, low, high))])
    first, last = _padded(spread, table.ratios)
    panel = Panel(Axis(table.quantity, (first, last), table.ratios), Axis(None, labels=[*labels]))
    panel.add("rule", "reference", x=anchor)
    bounded = known & ~(np.isnan(low) & np.isnan(high))
    ends = np.where(drawable(low), low, first), np.where(drawable(high), high, last)
    panel.add("rule", "interval", y=labels[bounded], x=ends[0][bounded], x2=ends[1][bounded])
    panel.add("circle", "estimate", y=labels[known], x=centre[known])
    texts = np.array(list(map(_summary, centre, low, high, separated)), dtype=object)
    if wide:
        beside = {"type": "text", "align": "left", "dx": 10}
        panel.add(beside, "note", y=labels, x=[last] * len(rows), text=texts)
    else:
        inside = {"type": "text", "align": "left", "dx": 4}
        panel.add(inside, "note", y=labels[~known], x=[first] * sum(~known), text=texts[~known])
    if (bounded & ~(drawable(low) & drawable(high))).any():
        notes.append("A line that reaches the edge has no limit on that side.")
    lead = f"Lines are {table.intervals} intervals." if bounded.any() else "There are no intervals."
    title = table.quantity + ("s" if table.quantity[-1] not in "s)C" else "")
    return Figure(title, [panel], [lead, *notes])


def _name(row: Mapping[str, Any]) -> str:
    dose = row.get("probability")
    return str(row["term"]) if dose is None else f"{row['term']} at {percent(dose)}"


def _padded(values: FloatArray, log: bool) -> tuple[float, float]:
    scaled = np.log(values) if log else values
    low, high = (scaled.min(), scaled.max()) if len(values) else (0.0, 0.0)
    margin = 0.04 * (high - low) or 0.5
    ends = np.array([low - margin, high + margin])
    first, last = np.exp(ends) if log else ends
    return float(first), float(last)


def _summary(centre: float, low: float, high: float, separated: bool) -> str:
    if separated:
        return "no finite estimate"
    if np.isnan(centre):
        return "not estimable"
    if np.isnan(low) and np.isnan(high):
        return number(centre, 3)
    return f"{number(centre, 3)}  [{number(low, 3)}, {number(high, 3)}]"


CHARTS = (
    Chart(
        "coefficients",
        "Coefficients",
        "Each estimate with its interval. An interval that crosses the dashed line is compatible "
        "with no effect.",
        _draw,
        _check,
        ("level", "exponentiate", "max_terms"),
    ),
)
