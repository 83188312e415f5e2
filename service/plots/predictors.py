"""Moving a model's explanatory columns, for the charts that show its predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, listing, quoted, suggestion
from service.engine.base.threads import map_threads
from service.engine.frame.table import Categorical, Column, Numeric, Table
from service.engine.inference.effects.settings import Value, one_case
from service.engine.protocol.model import Prediction, PredictOptions
from service.engine.protocol.prediction import predict_rows
from service.plots.canvas import Axis
from service.plots.source import Source, refuse
from service.plots.text import distinct_labels, in_prose
from service.plots.theme import MOST_SERIES

MOST_LEVELS = 30
ALIASED_NOTE = "Aliased terms count as zero."


def explanatory(source: Source, **named: str | None) -> tuple[str, ...]:
    """The columns of the model's terms. Each of the `named` options has to be one of them."""
    names = source.covariates.explanatory
    if not names:
        raise refuse("The model has no explanatory column.")
    for field, name in named.items():
        if name is not None and name not in names:
            detail = f"The model's terms have no column {quoted(name)}. {suggestion(name, names)}"
            raise InputError("unknown_column", detail, field)
    return names


def first_numeric(source: Source, names: Sequence[str]) -> str:
    return next((name for name in names if not source.covariates.levels(name)), names[0])


def held(source: Source, *moving: str | None) -> dict[str, Value]:
    """The median or the commonest level of every other column: a value that the data has."""
    covariates, copies = source.covariates, source.sample.frequency

    def typical(name: str) -> Value:
        column, counts = covariates.table.column(name), copies
        if column.missing is not None:  # which a formula with is.na() allows
            known = np.flatnonzero(~column.missing)
            if not len(known):
                raise refuse(f"{quoted(name)} is missing in every fitted row.")
            column, counts = column.take(known), None if copies is None else copies[known]
        if isinstance(column, Numeric) and not covariates.levels(name):
            if counts is None:  # NumPy selects one rank many times faster than a quantile's several
                middle = (len(column.values) - 1) // 2
                return float(np.partition(column.values, middle)[middle])
            return float(np.quantile(column.values, 0.5, weights=counts, method="inverted_cdf"))
        factor = column.categorical()
        return factor.levels[int(np.bincount(factor.codes, counts).argmax())]

    formula = source.context.spec.parse(source.sample.table.names, source.context.limits)
    left_out = {*formula.group_labels, *moving}
    names = [name for name in covariates.table.columns if name not in left_out]
    new = [name for name in names if name not in source.typical]
    source.typical.update(zip(new, map_threads(typical, new), strict=True))
    return {name: source.typical[name] for name in names}


def held_note(values: Mapping[str, Value]) -> str:
    if len(values) > 4:
        return f"The other {len(values):,} columns are held at their median or commonest level."
    texts = [f"{in_prose(name)} = {_value_text(value)}" for name, value in values.items()]
    return f"The fit is for {listing(texts)}." if values else ""


def _value_text(value: Value) -> str:
    if isinstance(value, str):
        return in_prose(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}".replace("-", "−")


def length(column: Column) -> int:
    return len(column.values if isinstance(column, Numeric) else column.codes)


def cases(source: Source, values: Mapping[str, Value], moving: Mapping[str, Column]) -> Table:
    """Rows that have these values, and differ in the `moving` columns."""
    table = one_case(source.covariates.table, values, max(map(length, moving.values())))
    for name, column in moving.items():
        table = table.with_column(name, column)
    return table


def steps(source: Source, name: str, points: int) -> Column:
    """The first of a factor's levels, or even steps over the range of a number."""
    column, levels = source.covariates.table.column(name), source.covariates.levels(name)
    if isinstance(column, Categorical):
        codes = [column.levels.index(level) for level in levels[:MOST_LEVELS]]
        return replace(column, codes=np.array(codes, dtype=np.int32))
    if levels:
        return Numeric(np.array([float(level) for level in levels[:MOST_LEVELS]]))
    known = column.values if column.missing is None else column.values[~column.missing]
    if not len(known):
        raise refuse(f"{quoted(name)} is missing in every fitted row.")
    even = Numeric(np.unique(np.linspace(known.min(), known.max(), points)))
    try:
        source.context.model.expected(cases(source, {}, {name: even}))
    except InputError:
        # The formula is defined only at the values that occur, as with factor(x %% 2).
        shares = np.linspace(0, 1, points)
        return Numeric(np.unique(np.quantile(known, shares, method="nearest")))
    return even


def predict(source: Source, table: Table, strict: bool = True) -> Prediction:
    """If `strict`, a prediction that depends on an aliased coefficient is NaN."""
    model, options = source.context.wald_model, PredictOptions(level=source.level)
    if model.spec.formula_groups:
        options = replace(options, groups="typical")
    return predict_rows(model, table, options) if strict else model.predict(table, options)


def require_own_rows(source: Source) -> None:
    if source.context.spec.predicts_shares:
        raise refuse("This model's prediction for a row depends on other rows.")


def require_predictable(source: Source, table: Table) -> None:
    require_own_rows(source)
    try:
        source.context.model.expected(table)
    except InputError:
        raise refuse("The model cannot predict rows that differ in one column alone.") from None


def axis_of(source: Source, name: str, letters: int = 18) -> Axis:
    return Axis(name, labels=distinct_labels(source.covariates.levels(name)[:MOST_LEVELS], letters))


def positions(source: Source, name: str) -> FloatArray:
    """Each row's number, or the place of its level among those that are drawn; else NaN."""
    table, levels = source.covariates.table, source.covariates.levels(name)
    if not levels:
        return table.numbers(name)
    column = table.column(name).categorical()
    order = {level: at for at, level in enumerate(levels[:MOST_LEVELS])}
    return np.array([*(order.get(level, np.nan) for level in column.levels), np.nan])[column.codes]


def levels_note(source: Source, name: str) -> str:
    count = len(source.covariates.levels(name))
    return f"The first {MOST_LEVELS} of {count:,} levels." if count > MOST_LEVELS else ""


def drawn_outputs(source: Source) -> tuple[list[int], str]:
    """Which of a prediction's several columns are drawn, and a note if some have no room.

    Of two classes the second says it all.
    """
    model = source.context.model
    count = len(model.outputs)
    if model.classifier and count == 2:
        return [1], ""
    note = f"The first {MOST_SERIES} of {count:,} predictions." if count > MOST_SERIES else ""
    return list(range(min(count, MOST_SERIES))), note


def prediction_title(source: Source, output: str | None = None) -> str:
    response = source.response_label
    if source.assessment.kind == "number":
        return f"{response} ({output})" if output else response
    event = output or source.event
    return f"Probability of {response}" + (f" = {event}" if event else "")
