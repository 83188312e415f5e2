"""Empirical logits: log((a + ½) / (b + ½)) for a events and b others in a group of rows.

Their variance is taken as 1 / (a + ½) + 1 / (b + ½) (Haldane 1956; Gart and Zweifel 1967).
"""

from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.long_arrays import BLOCK_ROWS
from service.plots import predictors
from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions
from service.plots.source import Source, refuse
from service.plots.text import distinct_labels, in_prose, percent
from service.plots.theme import MOST_SERIES
from service.plots.thinning import quantile_groups

_MOST_GROUPS = 20


class _Odds(NamedTuple):
    """Which classes are counted above and below the line."""

    name: str
    above: slice
    below: slice


def _column(source: Source, options: ChartOptions) -> str:
    names = predictors.explanatory(source, column=options.column)
    return options.column or predictors.first_numeric(source, names)


def _check(source: Source, options: ChartOptions) -> float:
    if source.assessment.kind == "number":
        raise refuse("It needs a response of classes, or of events among trials.")
    if source.context.spec.predicts_shares:
        raise refuse("Logits that are pooled over the strata ignore the matching.")
    _column(source, options)
    return source.context.model_seconds()


def _groups(source: Source, name: str, x: FloatArray, counts: FloatArray) -> IntArray:
    """A group for each level or value if they are few; else groups of about equal size."""
    wanted = int(np.clip(np.sqrt(counts.sum()) / 2, 4, _MOST_GROUPS))
    few = all(len(np.unique(some)) <= wanted for some in (x[:BLOCK_ROWS], x))
    if few or source.covariates.levels(name):
        return np.asarray(np.searchsorted(np.unique(x), x))
    group = quantile_groups(x, counts, wanted)
    return np.asarray((np.cumsum(np.bincount(group) > 0) - 1)[group])


def _class_shares(source: Source) -> tuple[list[FloatArray], list[FloatArray]]:
    """For each class, the observed and the fitted share of every row."""
    observed, predicted = source.assessment.observed, source.assessment.predicted
    if predicted.ndim == 1:
        return [1 - observed, observed], [1 - predicted, predicted]
    return [1.0 * (observed == at) for at in range(predicted.shape[1])], [*predicted.T]


def _odds(source: Source) -> tuple[list[_Odds], str]:
    """The logits that the model takes to be linear, and the title of their axis."""
    classes = source.context.model.outputs
    if len(classes) <= 2:
        event = classes[1] if classes else source.event
        title = f"Logit of {source.response_label}" + (f" = {event}" if event else "")
        return [_Odds("", slice(1, 2), slice(0, 1))], title
    later = list(enumerate(classes))[1:]
    if source.has_cut_points:
        odds = [_Odds(f"≥ {name}", slice(at, None), slice(0, at)) for at, name in later]
        return odds, "Cumulative logit"
    odds = [_Odds(name, slice(at, at + 1), slice(0, 1)) for at, name in later]
    return odds, f"Logit against {classes[0]}"


def _draw(source: Source, options: ChartOptions) -> Figure:
    name = _column(source, options)
    x = predictors.positions(source, name)
    rows = slice(None) if np.isfinite(x).all() else np.isfinite(x)
    x, counts = x[rows], source.observations[rows]
    group = _groups(source, name, x, counts)
    sizes = np.bincount(group, counts)
    observed, fitted = (
        np.array([np.bincount(group, counts * share[rows]) for share in shares])
        for shares in _class_shares(source)
    )
    odds, title = _odds(source)
    names = distinct_labels([item.name for item in odds[:MOST_SERIES]], 24) if odds[1:] else []
    panel = Panel(predictors.axis_of(source, name), Axis(title), names)
    centres, labels = np.bincount(group, counts * x) / sizes, panel.x.labels
    across = [labels[round(at)] for at in centres] if labels else centres
    for at, item in enumerate(odds[:MOST_SERIES]):
        a, b, fitted_a, fitted_b = (
            table[side].sum(axis=0) + 0.5
            for table in (observed, fitted)
            for side in (item.above, item.below)
        )
        logit, margin = np.log(a / b), critical_value(source.level) * np.sqrt(1 / a + 1 / b)
        own = {"x": across, "group": [names[at]] * len(sizes) if names else None}
        beside = {"xOffset": (14 if labels else 4) * (at - (len(names) - 1) / 2) if names else 0}
        model = (
            {"type": "tick", "size": 12 if names else 22, "thickness": 2, "opacity": 1}
            if labels
            else {}
        )
        panel.add(
            {"type": "line", **model, **beside}, "trend", y=np.log(fitted_a / fitted_b), **own
        )
        panel.add(
            {"type": "rule", **beside}, "interval", y=logit - margin, y2=logit + margin, **own
        )
        panel.add({"type": "circle", **beside}, "estimate", y=logit, trials=sizes, **own)
    marks = "Dashes show" if labels else "Lines show" if names else "The orange line shows"
    notes = [
        f"Groups of rows, with ½ added to each count and {percent(source.level)} intervals.",
        "The intervals ignore the survey's design." if source.sample.sampled else "",
        f"{marks} what the model expects of them.",
        predictors.levels_note(source, name),
        f"The first {MOST_SERIES} of {len(odds):,} logits." if len(odds) > MOST_SERIES else "",
    ]
    return Figure(f"Empirical logits by {in_prose(name)}", [panel], notes)


CHARTS = (
    Chart(
        "empirical-logits",
        "Empirical logits",
        "The observed log odds along one column, not adjusted for the others. Points that bend "
        "away from the model's line suggest a transformation or a spline.",
        _draw,
        _check,
        ("level", "column"),
        lambda source: {"column": source.covariates.explanatory},
    ),
)
