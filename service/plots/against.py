"""Residuals and leverage against the row's number, or against any column of the data."""

from collections.abc import Sequence

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.frame.table import Categorical, Column, Needs
from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions
from service.plots.per_row import arrays, centred_residuals, check_influence, check_residuals
from service.plots.predictors import MOST_LEVELS
from service.plots.source import Source, refuse
from service.plots.text import distinct_labels, in_prose, number
from service.plots.thinning import add_level_marks, add_trend, merged_notes, scatter, strips


def _column(source: Source, name: str) -> Column:
    """For the fitted rows. A column outside the model may have missing values."""
    fitted = source.sample.table
    if name in fitted.columns:
        column = fitted.column(name)
        is_factor = name in source.covariates.explanatory and source.covariates.levels(name)
        return column.categorical() if is_factor else column
    column = source.context.read(Needs.of("any", column=name)).column(name)
    return column if fitted.origin is None else column.take(fitted.origin)


def _check_column(source: Source, options: ChartOptions) -> None:
    if options.column is not None:
        missing = _column(source, options.column).missing
        if missing is not None and missing.all():
            raise refuse("The column has no value in any fitted row.")


def _check_residuals(source: Source, options: ChartOptions) -> float:
    _check_column(source, options)
    return check_residuals(source, options)


def _check_leverage(source: Source, options: ChartOptions) -> float:
    seconds = check_influence(source, "leverage")
    _check_column(source, options)
    return seconds


def _panel(
    source: Source, name: str | None, title: str, y: FloatArray, *, means: bool
) -> tuple[Panel, list[str]]:
    rows, copies = source.sample.table.row_numbers, source.sample.frequency
    column = None if name is None else _column(source, name)
    if not isinstance(column, Categorical):
        x = rows.astype(np.float64) if column is None else column.values
        panel = Panel(Axis(name or "Row"), Axis(title))
        notes = scatter(panel, x, y, rows, copies, np.abs(y))
        return panel, [add_trend(panel, x, y, copies) if means else "", *notes]
    column = column.compact()
    labels = distinct_labels(column.levels[:MOST_LEVELS], 18)
    x = np.where((column.codes >= 0) & (column.codes < MOST_LEVELS), column.codes, np.nan)
    panel = Panel(Axis(name, labels=labels), Axis(title))
    notes = strips(panel, x, y, rows)
    if len(column.levels) > MOST_LEVELS:
        notes = [f"The rows of the first {MOST_LEVELS} of {len(column.levels):,} levels."]
    if means:
        known = np.isfinite(x + y)
        codes, counts = column.codes[known], None if copies is None else copies[known]
        sums = np.bincount(codes, y[known] * (1 if counts is None else counts), len(labels))
        add_level_marks(panel, sums / np.bincount(codes, counts, len(labels)))
    return panel, ["Orange marks each level's mean." if means else "", *notes]


def _against(options: ChartOptions) -> str:
    return "the row" if options.column is None else in_prose(options.column)


def _residuals(source: Source, options: ChartOptions) -> Figure:
    (sets, lead), panels, notes = centred_residuals(source), [], []
    for title, y, _ in sets:
        panel, own = _panel(source, options.column, title, y, means=True)
        panel.add("rule", "reference", y=[0])
        panels.append(panel)
        notes += own
    return Figure(f"Residuals against {_against(options)}", panels, [lead, *merged_notes(notes)])


def _leverage(source: Source, options: ChartOptions) -> Figure:
    (y,), copies = arrays(source, "leverage"), source.sample.frequency
    panel, notes = _panel(source, options.column, "Leverage", y, means=False)
    known = np.isfinite(y)
    # The usual mark of a high leverage (Hoaglin and Welsch 1978).
    high = 2 * float(np.average(y[known], weights=None if copies is None else copies[known]))
    panel.add("rule", "reference", y=[high])
    lead = f"The dashed line is twice the mean leverage, {number(high, 3)}."
    return Figure(f"Leverage against {_against(options)}", [panel], [lead, *notes])


def _choices(source: Source) -> dict[str, Sequence[str]]:
    return {"column": source.context.dataset.names}


CHARTS = (
    Chart(
        "residuals-by",
        "Residuals by row or column",
        "Runs or drift along the rows suggest that they are not independent. A trend along a "
        "column suggests that it belongs in the model, or needs another shape there.",
        _residuals,
        _check_residuals,
        ("column",),
        _choices,
    ),
    Chart(
        "leverage-by",
        "Leverage by row or column",
        "Rows above the dashed line have unusual predictors, and so much say in their own fit.",
        _leverage,
        _check_leverage,
        ("column",),
        _choices,
    ),
)
