"""The fitted curve along one column, with its band, over the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.frame.table import Column, Table
from service.engine.inference.effects.settings import Value
from service.plots import predictors, rates
from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions
from service.plots.source import Source
from service.plots.text import distinct_labels, in_prose, percent
from service.plots.theme import MOST_SERIES
from service.plots.thinning import left_out, thin

_POINTS = 120
_AUTOMATIC_CURVES = 4


@dataclass(frozen=True)
class _Slice:
    """The model along `column`, for each level of `by`, with all other columns held."""

    source: Source
    column: str
    by: str | None
    strict: bool = True
    """Whether a prediction that depends on an aliased coefficient is left out."""

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return self.source.covariates.levels(self.column)

    @cached_property
    def held(self) -> dict[str, Value]:
        return predictors.held(self.source, self.column, self.by) | self.unit

    @cached_property
    def unit(self) -> dict[str, Value]:
        return rates.unit_exposure(self.source)

    @cached_property
    def points(self) -> rates.Points:
        """The data, on the scale of the curve."""
        source, y = self.source, self.source.assessment.observed
        x = predictors.positions(source, self.column)
        group = predictors.positions(source, self.by) if self.by else np.zeros(len(x))
        x = np.where(np.isnan(group), np.nan, x)  # a row that is in no group has no colour
        rows = rates.Points(x, y, group, source.observations, source.sample.table.row_numbers)
        return rates.as_rates(source, rows, self.unit) if self.unit else rows

    @cached_property
    def steps(self) -> Column:
        return predictors.steps(self.source, self.column, _POINTS)

    def table(self, level: str | None) -> Table:
        values = self.held if self.by is None or level is None else {**self.held, self.by: level}
        return predictors.cases(self.source, values, {self.column: self.steps})

    def curves(self) -> tuple[Sequence[str], FloatArray]:
        """Their names, and for each of them the fit and its two limits."""
        outputs = self.source.context.model.outputs
        names = self.source.covariates.levels(self.by) if self.by else outputs[:MOST_SERIES]
        tables = map(self.table, names if self.by else [None])
        found = [predictors.predict(self.source, table, self.strict) for table in tables]
        values = np.array([[item.fit, item.conf_low, item.conf_high] for item in found])
        return names, np.moveaxis(values[0], 2, 0)[:MOST_SERIES] if outputs else values


def _slice(source: Source, options: ChartOptions) -> _Slice:
    covariates, outputs = source.covariates, source.context.model.outputs
    names = predictors.explanatory(source, column=options.column, by=options.by)
    free = [name for name in names if name != options.by] or names
    column = options.column or predictors.first_numeric(source, free)
    if options.by is None:
        few = (name for name in names if 0 < len(covariates.levels(name)) <= _AUTOMATIC_CURVES)
        by = None if outputs else next((name for name in few if name != column), None)
        return _Slice(source, column, by)
    if outputs or options.by == column or not 0 < len(covariates.levels(options.by)) <= MOST_SERIES:
        detail = (
            f"'by' takes another column of at most {MOST_SERIES} categories, in a model that "
            "predicts one value for each row."
        )
        raise InputError("invalid_field", detail, "by")
    return _Slice(source, column, options.by)


def _check(source: Source, options: ChartOptions) -> float:
    predictors.require_predictable(source, _slice(source, options).table(None))
    return source.context.model_seconds()


def _add_data(panel: Panel, view: _Slice) -> list[str]:
    if view.source.assessment.kind == "classes":
        return []
    x, y, group, size, rows = view.points
    shown = thin(x, y)
    sizes = size[shown] if np.ptp(size) > 0 else None
    across = [panel.x.labels[int(at)] for at in x[shown]] if view.levels else x[shown]
    groups = view.by and [panel.groups[int(at)] for at in group[shown]]
    style = "crowd" if len(shown) > 250 else "points"
    if panel.groups and not view.by:
        style = "specks"  # the colours stand for the curves alone
    numbers = None if rows is None else rows[shown]
    panel.add("circle", style, x=across, y=y[shown], row=numbers, weight=sizes, group=groups)
    sized = f"Larger points stand for more {'exposure' if view.unit else 'observations'}."
    return [
        "The points are not adjusted to that." if view.held.keys() - view.unit else "",
        "Each point is the rate of a group of similar rows." if rows is None else "",
        "" if sizes is None else sized,
        *([] if view.levels else left_out(x, y, shown)),
    ]


def _window(view: _Slice, fits: FloatArray) -> tuple[float, float]:
    """How far the band is drawn. A limit far beyond the data would flatten everything else."""
    if view.source.assessment.kind != "number":
        return -np.inf, np.inf
    known = np.append(view.points.y, fits)
    known = known[np.isfinite(known)]
    margin = float(np.ptp(known)) / 2 or 1.0
    return float(known.min()) - margin, float(known.max()) + margin


def _add_curves(panel: Panel, view: _Slice, curves: FloatArray) -> None:
    x = panel.x.labels or view.table(None).numbers(view.column)
    window = _window(view, curves[:, 0])
    for index, (fit, low, high) in enumerate(curves):
        group = [panel.groups[index]] * len(x) if panel.groups else None
        low, high = np.clip(low, *window), np.clip(high, *window)
        if view.levels:
            beside = {"xOffset": (index + 1.4) * min(7, 120 / len(x) / (len(curves) + 1))}
            line, dot = ("interval", "estimate") if group else ("trend", "flagged")
            panel.add({"type": "rule", **beside}, line, x=x, y=low, y2=high, group=group)
            panel.add({"type": "circle", **beside}, dot, x=x, y=fit, group=group)
        else:
            panel.add("area", "band", x=x, y=low, y2=high, group=group)
            panel.add("line", "curve", x=x, y=fit, group=group)


def _choices(source: Source) -> dict[str, Sequence[str]]:
    covariates = source.covariates
    few = [
        name for name in covariates.explanatory if 0 < len(covariates.levels(name)) <= MOST_SERIES
    ]
    has_curves = len(covariates.explanatory) > 1 and not source.context.model.outputs
    return {"column": covariates.explanatory, "by": few if has_curves else []}


def _draw(source: Source, options: ChartOptions) -> Figure:
    view = _slice(source, options)
    names, curves = view.curves()
    # Holding a column while its duplicate moves describes rows that the data cannot have.
    if np.isfinite(curves[:, 0]).sum(axis=1).max() < 2:
        view = replace(view, strict=False)
        names, curves = view.curves()
    panel = Panel(
        predictors.axis_of(source, view.column),
        Axis(predictors.prediction_title(source) + rates.per(view.unit)),
        distinct_labels(names),
        view.by,
    )
    notes = _add_data(panel, view)
    _add_curves(panel, view, curves)
    if not view.strict:
        notes.append(predictors.ALIASED_NOTE)
    notes.append(predictors.levels_note(source, view.column))
    if len(outputs := source.context.model.outputs) > MOST_SERIES:
        notes.append(f"The first {MOST_SERIES} of {len(outputs):,} curves.")
    banded = np.isfinite(curves[:, 1:]).any()
    lead = f"With {percent(source.level)} confidence limits." if banded else ""
    subject = "rate of " * bool(view.unit) + in_prose(source.response_label)
    title = f"Fitted {subject} by {in_prose(view.column)}"
    held = {name: value for name, value in view.held.items() if name not in view.unit}
    return Figure(title, [panel], [lead, predictors.held_note(held), *notes])


CHARTS = (
    Chart(
        "fitted",
        "Fitted curve",
        "What the model predicts along one column, over the data. The band shows how well that "
        "is known, not where single rows will fall.",
        _draw,
        _check,
        ("level", "column", "by"),
        _choices,
    ),
)
