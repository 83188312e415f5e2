"""The smooth terms of an additive model."""

from typing import Any

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import listing
from service.plots.canvas import Axis, Figure, Panel, floats
from service.plots.declaration import Chart, ChartOptions, chosen_panels
from service.plots.source import Source, refuse
from service.plots.surface import add_specks, shaded_panel
from service.plots.text import in_prose, number, percent
from service.plots.thinning import add_rug


def _summaries(source: Source) -> dict[str, Any]:
    return {smooth.term: smooth for smooth in source.details("smooths")}


def _check(source: Source, options: ChartOptions) -> float:
    if not _summaries(source):
        raise refuse("The model has no smooth term.")
    chosen_panels([*_summaries(source)], options)
    return source.context.problem.seconds()


def _data(source: Source, name: str) -> FloatArray:
    """Empty for a smooth of an expression, which is no column."""
    table, name = source.context.problem.sample.table, name.strip("`")
    return table.numbers(name) if name in table.columns else np.empty(0)


def _curve(source: Source, smooth: Any) -> Panel:
    curve, name = smooth.curve, smooth.columns[0]
    panel = Panel(Axis(f"{name} (edf {number(smooth.df_effective, 2)})"), Axis(smooth.term))
    panel.add("rule", "reference", y=[0])
    panel.add("area", "band", x=curve.x, y=curve.conf_low, y2=curve.conf_high)
    panel.add("line", "curve", x=curve.x, y=curve.fit)
    values = _data(source, name)
    values = values[(values >= min(curve.x)) & (values <= max(curve.x))]
    add_rug(panel, values, np.nanmin([*curve.conf_low, *curve.fit, 0]))
    return panel


def _surface(source: Source, smooth: Any) -> Panel:
    x, y, heights = map(floats, (smooth.curve.x, smooth.curve.x2, smooth.curve.fit))
    panel = shaded_panel(smooth.columns[:2], x, y, heights, smooth.term)
    panel.signed = True
    first, second = (_data(source, name) for name in smooth.columns[:2])
    if len(first) and len(second):
        add_specks(panel, first, second)
    return panel


def _held_note(smooth: Any) -> str:
    held = zip(smooth.columns[2:], smooth.curve.held, strict=True)
    values = [f"{in_prose(name)} = {number(value, 3)}" for name, value in held]
    return f"{in_prose(smooth.term)} is drawn at {listing(values)}." if values else ""


def _draw(source: Source, options: ChartOptions) -> Figure:
    summaries = _summaries(source)
    terms, more = chosen_panels([*summaries], options)
    flat = [summaries[term].curve.x2 is None for term in terms]
    panels = [
        (_curve if is_curve else _surface)(source, summaries[term])
        for term, is_curve in zip(terms, flat, strict=True)
    ]
    band = f"Bands are {percent(source.level)} pointwise intervals." if any(flat) else ""
    slices = [_held_note(summaries[term]) for term in terms]
    return Figure("Smooth terms", panels, ["On the scale of the link.", band, *slices, more])


CHARTS = (
    Chart(
        "smooths",
        "Smooth terms",
        "Each smooth term's part of the linear predictor. An edf of 1 is a straight line. Small "
        "marks show where there is data.",
        _draw,
        _check,
        ("level", "term", "max_terms"),
        lambda source: {"term": [*_summaries(source)]},
    ),
)
