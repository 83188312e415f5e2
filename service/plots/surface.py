"""The prediction over two columns at once."""

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, quoted
from service.engine.frame.table import Numeric, Table
from service.plots import predictors
from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions, chosen_pair
from service.plots.source import Source, refuse
from service.plots.text import in_prose
from service.plots.thinning import left_out, thin

_STEPS = 40
_STEPS_OF_SEVERAL = 24
# The cells overlap by this share of their size, so that no seams show between them.
_OVERLAP = 0.1


def shaded_panel(
    titles: tuple[str, str], x: FloatArray, y: FloatArray, heights: FloatArray, legend: str
) -> Panel:
    """A cell around each point of a grid. One whose height is not finite stays empty."""
    known = np.isfinite(heights)
    axes: list[Axis] = []
    sides: dict[str, FloatArray] = {}
    for channel, title, values in zip("xy", titles, (x, y), strict=True):
        centres, index = np.unique(values, return_inverse=True)
        halves = np.diff(centres) / 2
        edges = np.concatenate([centres[:1] - halves[0], centres[:-1] + halves, centres[-1:]])
        edges[-1] += halves[-1]
        far = np.minimum(edges[1:] + _OVERLAP * np.diff(edges), edges[-1])
        axes.append(Axis(title, (edges[0], edges[-1])))
        sides |= {channel: edges[index[known]], f"{channel}2": far[index[known]]}
    panel = Panel(axes[0], axes[1], legend=legend)
    panel.add("rect", "surface", **sides, shade=heights[known])
    return panel


def add_specks(panel: Panel, x: FloatArray, y: FloatArray) -> list[str]:
    shown = thin(x, y)
    panel.add("circle", "specks", x=x[shown], y=y[shown])
    return left_out(x, y, shown)


def _numeric(source: Source) -> list[str]:
    covariates = source.covariates
    numbers = (name for name in covariates.explanatory if not covariates.levels(name))
    return [name for name in numbers if np.ptp(covariates.table.numbers(name)) > 0]


def _grid(source: Source, options: ChartOptions) -> tuple[tuple[str, str], Table]:
    asked = {"column": options.column, "column2": options.column2}
    predictors.explanatory(source, **asked)
    numeric = _numeric(source)
    if len(numeric) < 2:
        raise refuse("It needs two numeric columns that vary; see 'fitted'.")
    for field, name in asked.items():
        if name is not None and name not in numeric:
            detail = f"{quoted(name)} is not a numeric column that varies; see the chart 'fitted'."
            raise InputError("invalid_field", detail, field)
    pair = chosen_pair(numeric, asked)
    points = _STEPS_OF_SEVERAL if len(predictors.drawn_outputs(source)[0]) > 1 else _STEPS
    ends = [predictors.steps(source, name, points) for name in pair]
    mesh = np.meshgrid(*(end.values for end in ends if isinstance(end, Numeric)))
    moving = {name: Numeric(values.ravel()) for name, values in zip(pair, mesh, strict=True)}
    if any(len(np.unique(values)) < 2 for values in mesh):
        raise refuse("One of the two columns has nearly always the same value.")
    return pair, predictors.cases(source, predictors.held(source, *pair), moving)


def _check(source: Source, options: ChartOptions) -> float:
    predictors.require_predictable(source, _grid(source, options)[1])
    return source.context.model_seconds()


def _draw(source: Source, options: ChartOptions) -> Figure:
    pair, table = _grid(source, options)
    fit, notes = predictors.predict(source, table).fit, []
    # Moving a column while its duplicate is held describes rows that the data cannot have.
    if np.isfinite(fit).mean() < 0.5:
        fit = predictors.predict(source, table, strict=False).fit
        notes.append(predictors.ALIASED_NOTE)
    if not np.isfinite(fit).any():
        raise refuse("The model has no finite prediction at these values.")
    (drawn, more), outputs = predictors.drawn_outputs(source), source.context.model.outputs
    surfaces = [(outputs[at], fit[:, at]) for at in drawn] or [("", fit)]
    x, y = (table.numbers(name) for name in pair)
    panels = []
    for output, heights in surfaces:
        panel = shaded_panel(pair, x, y, heights, predictors.prediction_title(source, output))
        notes += add_specks(panel, *(source.sample.table.numbers(name) for name in pair))
        panels.append(panel)
    lead = "Dots are the rows; far from them the surface is a guess."
    holding = predictors.held_note(predictors.held(source, *pair))
    response, first, second = (in_prose(name) for name in (source.response_label, *pair))
    title = f"Fitted {response} by {first} and {second}"
    return Figure(title, panels, [lead, holding, *dict.fromkeys(notes), more])


CHARTS = (
    Chart(
        "surface",
        "Fitted surface",
        "What the model predicts over two columns at once. Bands of colour that are not straight "
        "and parallel show curvature or an interaction.",
        _draw,
        _check,
        ("column", "column2"),
        lambda source: dict.fromkeys(("column", "column2"), _numeric(source)),
    ),
)
