"""Scatter plots of residuals and influence, a point for each row."""

from collections.abc import Sequence

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.threads import map_threads
from service.engine.numerics.long_arrays import blockwise
from service.engine.protocol.terms import model_terms
from service.plots import predictors
from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions, chosen_panels
from service.plots.per_row import (
    arrays,
    centred_residuals,
    check_influence,
    check_residuals,
    check_standardized,
    has_kinds,
)
from service.plots.source import Source, refuse
from service.plots.thinning import (
    add_level_marks,
    add_trend,
    largest,
    merged_notes,
    name_rows,
    one_in_each_step,
    scatter,
    strips,
)

_INFLUENCE = ("leverage", "standardized_pearson", "cooks_distance")
# Quantities that are equal but for rounding agree to this share.
_SAME = 1e-6


def _fitted_axis(source: Source, fitted: FloatArray) -> tuple[Axis, FloatArray]:
    """The linear predictor where there is one, since it spreads the rows more evenly."""
    if has_kinds(source, "linear_predictor"):
        (linear,) = arrays(source, "linear_predictor")
        if not np.array_equal(linear, fitted):
            return Axis("Linear predictor"), linear
    return Axis("Fitted value"), fitted


def _residuals(source: Source, _options: ChartOptions) -> Figure:
    (sets, lead), panels, notes = centred_residuals(source), [], []
    rows, copies = source.sample.table.row_numbers, source.sample.frequency
    for title, y, fitted in sets:
        axis, x = _fitted_axis(source, fitted)
        panel = Panel(axis, Axis(title))
        panel.add("rule", "reference", y=[0])
        own = scatter(panel, x, y, rows, copies, np.abs(y))
        notes += [add_trend(panel, x, y, copies), *own]
        panels.append(panel)
    return Figure("Residuals against fitted values", panels, [lead, *merged_notes(notes)])


def _check_observed(source: Source, _options: ChartOptions) -> float:
    assessed = source.assessment
    if assessed.kind == "classes" or (
        assessed.kind == "binary" and np.isin(assessed.observed, (0, 1)).all()
    ):
        raise refuse("The response is a class; see 'calibration' or 'fitted'.")
    return source.context.model_seconds()


def _observed(source: Source, _options: ChartOptions) -> Figure:
    x, y = source.assessment.predicted, source.assessment.observed
    share = "Share of " if source.assessment.kind == "binary" else ""
    panel = Panel(Axis("Fitted value"), Axis(share + source.response_label))
    finite = x[np.isfinite(x)]
    ends = [finite.min(), finite.max()] if len(finite) else []
    panel.add("line", "reference", x=ends, y=ends)
    notes = scatter(
        panel, x, y, source.sample.table.row_numbers, source.sample.frequency, np.abs(y - x)
    )
    return Figure("Observed against fitted values", [panel], notes)


def _scale_location(source: Source, _options: ChartOptions) -> Figure:
    fitted, residuals = arrays(source, "fitted", "standardized_deviance")
    axis, x = _fitted_axis(source, fitted)
    y = np.sqrt(np.abs(residuals))
    panel = Panel(axis, Axis("√|standardized residual|"))
    notes = scatter(panel, x, y, source.sample.table.row_numbers, source.sample.frequency, y)
    trend = add_trend(panel, x, y, source.sample.frequency)
    return Figure("Scale and location", [panel], [trend, *notes])


def _leverage(source: Source, _options: ChartOptions) -> Figure:
    x, y, distance = arrays(source, *_INFLUENCE)
    panel = Panel(Axis("Leverage"), Axis("Standardized Pearson residual"))
    panel.add("rule", "reference", y=[0])
    notes = scatter(panel, x, y, source.sample.table.row_numbers, source.sample.frequency, distance)
    known = np.isfinite(y)
    at = slice(None) if known.all() else known
    contours = _add_cook_contours(panel, x[at], y[at], distance[at])
    lead = "The named rows have the largest Cook's distance."
    return Figure("Residuals against leverage", [panel], [lead, contours, *notes])


def _add_cook_contours(panel: Panel, x: FloatArray, y: FloatArray, distances: FloatArray) -> str:
    """D = r²h / (p(1 − h)), where one p fits all rows: the rank, or the effective df."""
    telling = distances > _SAME * distances.max(initial=0)
    ranks = blockwise(lambda h, r, d: r**2 * h / ((1 - h) * d), x, y, distances)
    rank, most = ranks.min(where=telling, initial=np.inf), ranks.max(where=telling, initial=0)
    if not rank <= most <= rank * (1 + _SAME):
        return ""
    reach, drawn = 1.15 * max(y.max(), -y.min()), []
    for distance in (0.5, 1.0):
        start = distance * rank / (reach**2 + distance * rank)
        if start < x.max():
            leverage = np.linspace(start, x.max(), 40)
            residual = np.sqrt(distance * rank * (1 - leverage) / leverage)
            for sign in (1, -1):
                panel.add("line", "reference", x=leverage, y=sign * residual)
            drawn.append(f"{distance:g}")
    return f"The dashed curves mark a distance of {' and '.join(drawn)}." if drawn else ""


def _cooks_distance(source: Source, _options: ChartOptions) -> Figure:
    rows, distance = source.sample.table.row_numbers, arrays(source, "cooks_distance")[0]
    known = np.flatnonzero(np.isfinite(distance))
    # Of the spikes that share a pixel, only the tallest can be seen.
    parts = np.array_split(known, min(len(known), 600) or 1)
    tallest = [part[distance[part].argmax()] for part in parts if len(part)]
    shown = np.union1d(np.array(tallest, dtype=np.int64), known[largest(distance[known], 20)])
    x, y = rows[shown].astype(np.float64), distance[shown]
    panel = Panel(Axis("Row"), Axis("Cook's distance"))
    spike = {"type": "rule", "strokeWidth": 1} if len(x) > 150 else "rule"
    panel.add(spike, "interval", x=x, y=np.zeros(len(x)), y2=y)
    name_rows(panel, x, y, rows[shown], y)
    undefined = len(rows) - len(known)
    notes = [
        f"Rows that alone decide their fit have no distance: {undefined:,}." if undefined else "",
        "Each spike is the tallest among neighbouring rows." if len(shown) < len(known) else "",
        "" if source.sample.frequency is None else "The distance is that of one copy of a row.",
    ]
    return Figure("Cook's distance", [panel], notes)


def _main_effects(source: Source) -> dict[str, str]:
    """The column of each term that is in no interaction, and so has an effect of its own."""
    part, aliased = (
        source.context.problem.term_parts[0],
        np.isnan(source.context.model.coefficients),
    )
    terms = part.design.terms
    reads = {term.label: term.columns for term in terms.terms}
    mixed = {name for term in terms.terms if len(term.variables) > 1 for name in term.columns}
    for smooth in terms.smooths:
        variables = [*smooth.variables, *filter(None, [smooth.by])]
        reads[smooth.label] = tuple(name for item in variables for name in item.columns)
        mixed.update(reads[smooth.label] if len(variables) > 1 else ())
    return {
        term.label: names[0]
        for term in model_terms([part])
        if len(names := reads.get(term.label, ())) == 1
        and names[0] not in mixed
        and not aliased[term.columns].all()
    }


def _check_partial(source: Source, options: ChartOptions) -> float:
    seconds = source.check("residuals", kinds=["partial", "working"])
    if not _main_effects(source):
        raise refuse("It needs a term of one column that is in no interaction.")
    terms = chosen_panels([*_main_effects(source)], options)[0]
    return seconds + 2e-7 * len(terms) * source.sample.n_rows


def _partial(source: Source, options: ChartOptions) -> Figure:
    columns = _main_effects(source)
    terms, more = chosen_panels([*columns], options)
    (working,), fit = arrays(source, "working"), source.context.residuals

    def draw(term: str) -> tuple[Panel, Sequence[str]]:
        effect = fit.term_effect(term)
        return _partial_panel(source, columns[term], term, effect, effect + working)

    drawn = map_threads(draw, terms)
    panels, notes = [panel for panel, _ in drawn], [more, *(one for _, own in drawn for one in own)]
    lead = "Each term's effect on the linear predictor (orange), plus the working residual."
    return Figure("Partial residuals", panels, [lead, *merged_notes(notes)])


def _partial_panel(
    source: Source, name: str, term: str, effect: FloatArray, partial: FloatArray
) -> tuple[Panel, Sequence[str]]:
    x, rows = predictors.positions(source, name), source.sample.table.row_numbers
    if not source.covariates.levels(name):
        panel = Panel(Axis(name), Axis("Partial residual" if term.strip("`") == name else term))
        notes = scatter(panel, x, partial, rows, source.sample.frequency)
        along = one_in_each_step(x, 150)
        panel.add("line", "trend", x=x[along], y=effect[along])
        return panel, notes
    panel = Panel(predictors.axis_of(source, name, 14), Axis("Partial residual"))
    strips(panel, x, partial, rows)
    add_level_marks(panel, effect[np.unique(x, return_index=True)[1][: len(panel.x.labels)]])
    return panel, [predictors.levels_note(source, name)]


CHARTS = (
    Chart(
        "observed",
        "Observed against fitted",
        "The nearer the points are to the dashed line, the better the model predicts these rows.",
        _observed,
        _check_observed,
    ),
    Chart(
        "residuals",
        "Residuals against fitted",
        "The residuals should average zero everywhere. A bend suggests a missing term or a wrong "
        "link.",
        _residuals,
        check_residuals,
    ),
    Chart(
        "scale-location",
        "Scale and location",
        "The size of the residuals. A rising or falling trend suggests that the family's variance "
        "does not suit the data; for a response of 0 and 1 it says little.",
        _scale_location,
        lambda source, _options: check_standardized(source, "standardized_deviance"),
    ),
    Chart(
        "leverage",
        "Residuals against leverage",
        "Rows far to the right have unusual predictors. Those that also have a large residual pull "
        "the fit towards them.",
        _leverage,
        lambda source, _options: check_influence(source, *_INFLUENCE),
    ),
    Chart(
        "cooks-distance",
        "Cook's distance",
        "How far the estimates would move without each row. Check the rows that stand out.",
        _cooks_distance,
        lambda source, _options: check_influence(source, "cooks_distance"),
    ),
    Chart(
        "partial-residuals",
        "Partial residuals",
        "Each term with the others allowed for. Points that bend away from the line suggest a "
        "transformation or a spline.",
        _partial,
        _check_partial,
        ("term", "max_terms"),
        lambda source: {"term": [*_main_effects(source)]},
    ),
)
