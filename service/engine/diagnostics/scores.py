"""Scores beside a binary outcome, from a fitted model or from two columns.

A model of several classes has such scores for each class, against all the others together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, RowError, listing, quoted, suggestion
from service.engine.design.factors import level_name
from service.engine.frame.sample import Sample
from service.engine.frame.table import Categorical, Numeric, Table
from service.engine.numerics.long_arrays import sort_with_order
from service.engine.numerics.weights import product
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Assessment, Model, ModelSpec, PredictOptions
from service.engine.protocol.prediction import EventRows, LinkedEvent

SATURATED = 1 - 1e-9
"""Past this, probabilities that differ may round to the same number."""
OUT_OF_ORDER = 1e-12
"""A probability that falls by more than this as η rises is not a rounded function of η alone."""
SAME_RANK = 1e-11
"""Ranks that are this close, relative to their size, may be one row's, rounded in two ways."""


@dataclass(frozen=True, eq=False)
class Scores:
    ranks: FloatArray
    """Ordered as the scores are, but still distinct where probabilities round to 0 or 1."""
    outcome: FloatArray
    """The share of events."""
    weights: FloatArray | None
    """Trials times frequency."""
    to_score: Callable[[FloatArray], FloatArray] = np.positive
    """The score that a rank stands for."""
    event: str | None = None
    """The level that counts as the event, where the outcome has named levels."""
    case_control_offset: float = 0.0
    """How far the log odds of the model's own rows are above those of its scores."""

    @property
    def ranks_are_scores(self) -> bool:
        return self.to_score is np.positive


def not_binary(spec: ModelSpec) -> InputError:
    family = getattr(spec, "family", None)
    detail = (
        f"A ROC curve needs a model of events or classes, and this '{spec.type}' model predicts a "
        "number. Use the family binomial or a classifier, or the columns 'outcome' and 'score'."
    )
    return InputError("unsupported", detail, "model.family" if family else "model.type")


def has_several_classes(model: Model) -> bool:
    return model.classifier and len(model.outputs) > 2


def model_scores(model: Model, table: Table, frequency: FloatArray | None = None) -> Scores:
    """For complete rows that hold every column of the model. The score is the probability."""
    linked = LinkedEvent.of(model)
    if not isinstance(linked, Lack):
        return _linked_scores(linked.rows(table), table, frequency)
    if has_several_classes(model):
        detail = (
            f"One AUC needs two classes, and this model has {len(model.outputs)}. The analysis "
            "'roc' gives each class's against the rest."
        )
        raise InputError("unsupported", detail, "model.type")
    assessed = model.assess(table)
    if assessed.kind == "classes":
        return _against_the_rest(model, table, assessed, 1, frequency)
    if assessed.kind != "binary":
        raise not_binary(model.spec)
    ranks: FloatArray = assessed.predicted
    to_score: Callable[[FloatArray], FloatArray] = np.positive
    if ranks.max() > SATURATED:
        ranks, to_score = _unsaturated(model, table, ranks)
    ranks = _tying_equal_rows(_defined(ranks, table), table, model.inputs)
    outcome = np.asarray(assessed.observed, dtype=np.float64)
    event = model.outputs[1] if model.classifier else None
    return Scores(ranks, outcome, product(assessed.weights, frequency), to_score, event)


def class_scores(model: Model, table: Table, frequency: FloatArray | None) -> Iterator[Scores]:
    """Each class's probability beside whether the row has that class."""
    # An assessment may move probabilities off 0 for its log loss, which would part their ties.
    assessed = replace(model.assess(table), predicted=model.expected(table))
    for index in range(len(model.outputs)):
        yield _against_the_rest(model, table, assessed, index, frequency)


def _against_the_rest(
    model: Model, table: Table, assessed: Assessment, index: int, frequency: FloatArray | None
) -> Scores:
    ranks: FloatArray = np.ascontiguousarray(assessed.predicted[:, index])
    to_score: Callable[[FloatArray], FloatArray] = np.positive
    if ranks.max() > SATURATED:
        rest = np.delete(assessed.predicted, index, axis=1).sum(axis=1)
        if ((ranks > SATURATED) & (rest > 0)).any():
            with np.errstate(divide="ignore"):
                ranks, to_score = np.log(ranks) - np.log(rest), special.expit
    ranks = _tying_equal_rows(_defined(ranks, table), table, model.inputs)
    outcome = (assessed.observed == index).astype(np.float64)
    weights = product(assessed.weights, frequency)
    return Scores(ranks, outcome, weights, to_score, model.outputs[index])


def _linked_scores(rows: EventRows, table: Table, frequency: FloatArray | None) -> Scores:
    weights, link = product(rows.trials, frequency), rows.link
    if np.isnan(link.limits[0]):  # such a link is not increasing over the whole line
        means = _defined(link.inverse(rows.eta), table)
        return Scores(means, rows.outcome, weights, event=rows.event)
    eta = _defined(rows.eta, table)
    return Scores(eta, rows.outcome, weights, link.inverse, rows.event, rows.case_control_offset)


def _unsaturated(
    model: Model, table: Table, means: FloatArray
) -> tuple[FloatArray, Callable[[FloatArray], FloatArray]]:
    """The linear predictor, if this type of model has one that orders the rows as `means` do."""
    try:
        eta = model.predict(table, PredictOptions(scale="link")).fit
    except InputError:
        return means, np.positive
    if eta.shape != means.shape or not np.isfinite(eta).all():
        return means, np.positive
    ordered, order = sort_with_order(eta)
    rising = means[order]
    if (np.diff(rising) < -OUT_OF_ORDER).any():
        return means, np.positive
    return eta, lambda ranks: np.interp(ranks, ordered, rising)


def _defined(ranks: FloatArray, table: Table) -> FloatArray:
    undefined = np.isnan(ranks)
    if undefined.any():
        detail = "The model gives no probability for row {row}. Leave that row out."
        raise RowError("not_estimable", detail, table.row_number(undefined.argmax()))
    return ranks


def _tying_equal_rows(ranks: FloatArray, table: Table, inputs: tuple[str, ...]) -> FloatArray:
    """BLAS may round equal rows differently, which would break their tie at random."""
    ordered, order = sort_with_order(ranks)
    with np.errstate(invalid="ignore"):
        gaps = np.diff(ordered)
    close = (gaps <= SAME_RANK * np.maximum(np.abs(ordered[1:]), 1)) & np.isfinite(gaps)
    if not gaps[close].any():
        return ranks
    rows = order[np.append(close, False) | np.append(False, close)]
    cells = [
        column.values[rows] if isinstance(column, Numeric) else column.codes[rows]
        for column in map(table.column, inputs)
    ]
    _, first, inverse = np.unique(
        np.column_stack([np.zeros(len(rows)), *cells]),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    ranks = ranks.copy()
    ranks[rows] = ranks[rows[first[inverse]]]
    return ranks


def column_scores(
    sample: Sample,
    outcome: str,
    score: str,
    event: bool | float | str | None = None,
    *,
    compact: bool = True,
) -> Scores:
    """An outcome is 0 or 1, a proportion with trials in the weights, or one of two labels. Without
    `compact`, the labels are all that the column has, in these rows or others."""
    table, weights = sample.table, product(sample.weights, sample.frequency)
    ranks, column = table.numbers(score, "score"), table.column(outcome, "outcome")
    if isinstance(column, Categorical) or event is not None:
        factor = column.categorical()
        events, label = _events(factor.compact() if compact else factor, outcome, event)
        return Scores(ranks, events, weights, event=label)
    shares = column.values
    bad = (shares < 0) | (shares > 1)
    if sample.weights is None:
        bad |= shares != np.rint(shares)
    if bad.any():
        detail = (
            f"The outcome {quoted(outcome)} is {shares[bad.argmax()]:g} in row {{row}}, but must "
            "be 0 or 1, or a proportion with its trials in 'weights'. For other codes, name the "
            "'event'."
        )
        raise RowError("invalid_response", detail, table.row_number(bad.argmax()), "outcome")
    return Scores(ranks, shares, weights)


def _events(
    factor: Categorical, name: str, event: bool | float | str | None
) -> tuple[FloatArray, str]:
    levels = factor.levels
    if len(levels) != 2:
        code = "one_class" if len(levels) < 2 else "invalid_response"
        detail = (
            f"A ROC curve needs both of two classes, but the outcome {quoted(name)} has "
            f"{len(levels)} ({listing(levels)}). Send rows of events and of non-events."
        )
        raise InputError(code, detail, "outcome")
    label = levels[1] if event is None else event_level(event, levels, f"outcome {quoted(name)}")
    return (factor.codes == levels.index(label)).astype(np.float64), label


def event_level(event: bool | float | str, levels: tuple[str, ...], subject: str) -> str:
    """The level that a request's `event` names."""
    label = level_name(event)
    if label not in levels:
        detail = f"The {subject} has no level {quoted(label)}. {suggestion(label, levels)}"
        raise InputError("unknown_level", detail, "event")
    return label
