"""How well probabilities tell classes apart, and whether they can be taken at their word."""

from collections.abc import Callable, Sequence

import numpy as np

from service.engine.numerics.long_arrays import evenly_spaced
from service.plots.canvas import Axis, Figure, Panel, floats
from service.plots.declaration import Chart, ChartOptions
from service.plots.source import Result, Source, refuse
from service.plots.text import distinct_labels, in_prose, number, percent
from service.plots.theme import MOST_SERIES

_POINTS = 600
_UNIT = (-0.02, 1.02)
_CALIBRATION_AXES = ("Predicted probability", "Observed share of events")
_OPTIONS = {"curves": ["precision_recall", "calibration"], "max_points": _POINTS}


def _checker(curve: str) -> Callable[[Source, ChartOptions], float]:
    def check(source: Source, _options: ChartOptions) -> float:
        if "roc" in source.stored:
            if curve not in source.stored["roc"]:
                raise refuse(f"The job did not ask for it: add '{curve}' to 'curves'.")
            return 0.0
        seconds = source.check("roc", **_OPTIONS)
        assessed = source.assessment
        if assessed.kind == "number":
            raise refuse("It needs a response of classes.")
        observed = assessed.observed
        if assessed.kind == "binary" and not (observed.max() > 0 and observed.min() < 1):
            raise refuse("It needs rows of both classes.")
        return seconds

    return check


def _notes(source: Source, result: Result) -> list[str]:
    event = result["event"] and f"The event is {in_prose(result['event'])}."
    if count := len(result.get("classes", ())):
        event = "Each class against the rest."
        event += f" The first {MOST_SERIES} of {count:,}." if count > MOST_SERIES else ""
    request = source.job.request if source.job is not None else {}
    own_rows = all(request.get(name) is None for name in ("new_data", "new_dataset_id", "score"))
    return [event or "", "On the fitted rows, which flatter a model." if own_rows else ""]


def _events(result: Result, measure: str) -> tuple[Sequence[Result], list[str]]:
    """What gets a curve; and if those are several classes, each one's name with its `measure`."""
    classes = result.get("classes", [])[:MOST_SERIES]
    names = distinct_labels((item["event"] for item in classes), 20)
    return classes or [result], [
        f"{name} ({number(item[measure], 3)})" for name, item in zip(names, classes, strict=True)
    ]


def _group(panel: Panel, at: int, size: int) -> list[str] | None:
    return [panel.groups[at]] * size if panel.groups else None


def _add_curve(
    panel: Panel, style: str, x: object, y: object, steps: bool = False, at: int = 0
) -> None:
    across, up = floats(x), floats(y)
    travelled = np.cumsum(np.abs(np.diff(across, prepend=0)) + np.abs(np.diff(up, prepend=0)))
    shown = evenly_spaced(travelled, _POINTS) if len(across) > _POINTS else slice(None)
    mark = {"type": "line", "interpolate": "step-before" if steps else "linear"}
    panel.add(mark, style, x=across[shown], y=up[shown], group=_group(panel, at, len(up[shown])))


def _roc(source: Source, _options: ChartOptions) -> Figure:
    result = source.result("roc", **_OPTIONS)
    panel = Panel(
        Axis("False positive rate (1 − specificity)", _UNIT),
        Axis("True positive rate (sensitivity)", _UNIT),
    )
    panel.add("line", "reference", x=[0, 1], y=[0, 1])
    if "classes" in result:
        events, panel.groups = _events(result, "auc")
        panel.legend = "Class (AUC)"
        for index, curve in enumerate(item["curve"] for item in events):
            x = 1 - floats(curve["specificity"])
            _add_curve(panel, "curve", x, curve["sensitivity"], at=index)
        lead = f"Mean AUC {number(result['mean_auc'], 3)}."
        return Figure("ROC curves", [panel], [lead, *_notes(source, result)])
    curve, best, smooth = result["curve"], result["best_threshold"], result.get("binormal")
    _add_curve(panel, "curve", 1 - floats(curve["specificity"]), curve["sensitivity"])
    if smooth:
        curve = smooth["curve"]
        _add_curve(panel, "trend", 1 - floats(curve["specificity"]), curve["sensitivity"])
    if np.isfinite(floats(best["threshold"])):
        at = {"x": [1 - best["specificity"]], "y": [best["sensitivity"]]}
        side = 1 if at["x"][0] < 0.6 else -1
        label = {"type": "text", "align": "left" if side > 0 else "right", "dx": 8 * side}
        panel.add("circle", "flagged", **at)
        text = f"best threshold {number(best['threshold'], 3)}"
        panel.add({**label, "dy": 11 * side}, "note", **at, text=[text])
    auc, low, high = (number(result[key], 3) for key in ("auc", "auc_conf_low", "auc_conf_high"))
    lead = f"AUC {auc} ({percent(source.level)} interval {low} to {high})."
    binormal = "The orange curve is the binormal fit." if smooth else ""
    return Figure("ROC curve", [panel], [lead, binormal, *_notes(source, result)])


def _precision_recall(source: Source, _options: ChartOptions) -> Figure:
    result = source.result("roc", **_OPTIONS)
    events, names = _events(result, "average_precision")
    axes = Axis("Recall (sensitivity)", _UNIT), Axis("Precision", _UNIT)
    panel = Panel(*axes, names, "Class (average precision)")
    for at, item in enumerate(events):
        share = item["n_events"] / (item["n_events"] + item["n_non_events"])
        panel.add("rule", "reference", y=[share], group=_group(panel, at, 1))
        recall, precision = (
            floats(item["precision_recall"][key]) for key in ("recall", "precision")
        )
        _add_curve(
            panel, "curve", np.append(0, recall), np.append(precision[0], precision), True, at
        )
    lead = "A dashed line is the class's share of the rows."
    if not names:
        lead = (
            f"Average precision {number(result['average_precision'], 3)}. The dashed line is the "
            f"share of events, {number(share, 3)}."
        )
    return Figure("Precision and recall", [panel], [lead, *_notes(source, result)])


def _calibration(source: Source, _options: ChartOptions) -> Figure:
    result = source.result("roc", **_OPTIONS)
    events, names = _events(result, "brier")
    tables = [{key: floats(part) for key, part in item["calibration"].items()} for item in events]
    highest = max(np.nanmax([groups["predicted"], groups["conf_high"]]) for groups in tables)
    top = min(1.0, 1.1 * float(highest))
    domain = (-0.02 * top, 1.02 * top)
    panels = []
    # Intervals of several classes on one pair of axes would hide each other.
    for name, groups in zip(names or [""], tables, strict=True):
        titles = (f"Predicted: {name}", "Observed share") if name else _CALIBRATION_AXES
        panel, x = Panel(Axis(titles[0], domain), Axis(titles[1], domain)), groups["predicted"]
        panel.add("line", "reference", x=[0, top], y=[0, top])
        panel.add("rule", "interval", x=x, y=groups["conf_low"], y2=groups["conf_high"])
        panel.add("circle", "estimate", x=x, y=groups["observed"], trials=groups["trials"])
        panels.append(panel)
    brier = "Brier scores in brackets" if names else f"Brier score {number(result['brier'], 3)}"
    lead = f"Groups of similar risk, with {percent(source.level)} intervals. {brier}."
    return Figure("Calibration", panels, [lead, *_notes(source, result)])


CHARTS = (
    Chart(
        "roc",
        "ROC curve",
        "How well the model ranks events above non-events. The nearer the top left corner, the "
        "better; the diagonal is guessing.",
        _roc,
        _checker("curve"),
        ("level",),
    ),
    Chart(
        "precision-recall",
        "Precision and recall",
        "Of the cases that are called events, the share that are, as the threshold is lowered. It "
        "says more than the ROC curve when events are rare.",
        _precision_recall,
        _checker("precision_recall"),
    ),
    Chart(
        "calibration",
        "Calibration",
        "Whether events happen as often as predicted. The points should follow the diagonal.",
        _calibration,
        _checker("calibration"),
        ("level",),
    ),
)
