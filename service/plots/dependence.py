"""Partial dependence (Friedman 2001): f̄(v) = Σ wᵢ f(row i with the column set to v) / Σ wᵢ."""

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.frame.table import Column, Numeric
from service.plots import predictors
from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions, chosen_panels
from service.plots.source import Source, refuse
from service.plots.text import distinct_labels
from service.plots.thinning import add_rug

_STEPS = 30
_MOST_ROWS = 1000


def _averaged_rows(source: Source) -> tuple[IntArray, FloatArray]:
    """All rows with their shares, or a sample that is drawn in proportion to those."""
    counts = source.observations
    shares = counts / counts.sum()
    if len(shares) <= _MOST_ROWS:
        return np.arange(len(shares)), shares
    random, equal = np.random.default_rng(0), np.full(_MOST_ROWS, 1 / _MOST_ROWS)
    if counts.min() == counts.max():
        return random.choice(len(counts), _MOST_ROWS, replace=False), equal
    # A systematic sample of the shuffled rows repeats none that does not weigh enough for that.
    order = random.permutation(len(shares))
    places = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
    return order[np.searchsorted(np.cumsum(shares[order]), places)], equal


def _means(
    source: Source, name: str, steps: Column, rows: IntArray, shares: FloatArray
) -> tuple[FloatArray, bool]:
    """A row for each step and a column for each output; and whether aliasing had to be ignored."""
    model, table = source.context.model, source.covariates.table.take(rows)
    means, estimable = [], []
    for step in checked(range(predictors.length(steps))):
        moved = table.with_column(name, steps.take(np.full(len(rows), step)))
        try:
            means.append(shares @ model.expected(moved).reshape(len(rows), -1))
            known = model.estimable(moved)
        except InputError:  # the formula is undefined for some row, as log(x - z) may be
            means.append(np.full(len(model.outputs) or 1, np.nan))
            known = None
        estimable.append(known is None or bool(known.all()))
    if sum(estimable) < min(2, len(estimable)):
        return np.array(means), True
    return np.where(np.array(estimable)[:, None], means, np.nan), False


def _columns(source: Source, options: ChartOptions) -> tuple[list[str], str]:
    return chosen_panels(predictors.explanatory(source), options)


def _check(source: Source, options: ChartOptions) -> float:
    names = _columns(source, options)[0]
    predictors.require_own_rows(source)
    rows = min(source.sample.n_rows, _MOST_ROWS)
    return len(names) * _STEPS * (5e-4 + rows * source.context.spec.row_seconds)


def _draw(source: Source, options: ChartOptions) -> Figure:
    (names, more), (rows, shares) = _columns(source, options), _averaged_rows(source)
    (drawn, too_many), outputs = predictors.drawn_outputs(source), source.context.model.outputs
    groups = distinct_labels([outputs[at] for at in drawn], 18) if len(drawn) > 1 else []
    title = predictors.prediction_title(source, outputs[drawn[0]] if len(drawn) == 1 else None)
    curves, notes = [], []
    for name in names:
        steps = predictors.steps(source, name, _STEPS)
        means, aliased = _means(source, name, steps, rows, shares)
        curves.append((name, steps, means[:, drawn or [0]]))
        notes += [
            predictors.ALIASED_NOTE if aliased else "",
            "" if np.isfinite(means).all() else "In a gap, some row has no prediction.",
            predictors.levels_note(source, name),
        ]
    known = np.concatenate([means[np.isfinite(means)] for _, _, means in curves])
    if not len(known):
        raise refuse("The model cannot predict rows that differ in one column alone.")
    # One scale for all panels, so that a column that hardly matters looks flat.
    margin = 0.08 * (np.ptp(known) or abs(known[0]) or 1.0)
    vertical = Axis(title, (known.min() - margin, known.max() + margin))
    panels = []
    for name, steps, means in curves:
        panel = Panel(predictors.axis_of(source, name, 14), vertical, groups)
        numeric = isinstance(steps, Numeric) and not panel.x.labels
        x = steps.values if isinstance(steps, Numeric) and numeric else panel.x.labels
        mark, style = ("line", "curve") if numeric and len(x) > 1 else ("circle", "estimate")
        for at, y in enumerate(means.T):
            beside = 0 if numeric else 7 * (at - (len(means.T) - 1) / 2)
            panel.add(
                {"type": mark, "xOffset": beside},
                style,
                x=x,
                y=y,
                group=[groups[at]] * len(x) if groups else None,
            )
        if numeric:
            add_rug(panel, source.sample.table.numbers(name), known.min() - margin, inside=True)
        panels.append(panel)
    size = source.sample.n_rows
    over = "all rows" if len(rows) == size else f"a sample of {len(rows):,} of the {size:,} rows"
    lead = f"The mean prediction of {over}, with one column set to each value."
    return Figure("Partial dependence", panels, [lead, more, too_many, *dict.fromkeys(notes)])


CHARTS = (
    Chart(
        "partial-dependence",
        "Partial dependence",
        "How the average prediction changes with each column. It hides interactions, and where "
        "columns are correlated it averages over rows that could hardly occur.",
        _draw,
        _check,
        ("term", "max_terms"),
        lambda source: {"term": source.covariates.explanatory},
    ),
)
