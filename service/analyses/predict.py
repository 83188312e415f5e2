"""Predictions, with standard errors and limits."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal, NotRequired, cast

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.by_part import (
    new_parts,
    over_fitted_rows,
    over_new_rows,
    streams_new_rows,
)
from service.analyses.core.context import Context, SavedModel
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.new_rows import (
    check_new_columns,
    new_table,
    readable_table,
    with_new_weights,
)
from service.analyses.core.requests import DEFAULT_LEVEL, Data, WaldRequest, WithNewData
from service.analyses.core.results import Result, caveats
from service.analyses.core.row_results import (
    Columns,
    check_store,
    joined_rows,
    require_answer_room,
    store_rows,
)
from service.data import Dataset
from service.data.kept import Kept, kept_column
from service.data.parted import PartedDataset
from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.errors import InputError, quoted
from service.engine.frame.sample import require_finite
from service.engine.frame.table import Needs, Numeric, Table
from service.engine.protocol.capability import Lack
from service.engine.protocol.contributions import Contributions
from service.engine.protocol.faults import Faults
from service.engine.protocol.model import Model, Prediction, PredictOptions, refusal
from service.engine.protocol.prediction import TRIALS, predict_one, predict_rows
from service.engine.protocol.ranges import extrapolation_notices, row_extrapolation
from service.engine.resampling.baseline import term_means

INTERVAL_SECONDS = 5e-6
"""For a row's prediction interval. Those of trials and Tweedie amounts take longer."""


class PredictRequest(WaldRequest, WithNewData):
    new_data: Data | None = None
    """The rows to predict, read with the training types. The default is the fitted rows."""
    scale: Literal["response", "link"] = "response"
    interval: Literal["confidence", "prediction"] = "confidence"
    """Limits for the mean, or for a new observation."""
    groups: Literal["own", "typical", "averaged"] = "own"
    """For a mixed model: with each row's own group's effects, with effects of 0, or averaged over
    all possible groups. The last two read no column of groups."""
    trials: str | None = None
    """For a binomial prediction interval: the column of each row's number of trials. By default
    it is the model's `weights`."""
    terms: bool = False
    """Add what each term contributes to the linear predictor."""
    keep: list[str] = Field(default_factory=list, max_length=10_000)
    """Columns of the rows to return beside their predictions, such as a key."""
    on_row_error: Literal["fail", "null"] = "fail"
    """With `null`, a row that has a new level or another fault gets null and a `reason`."""
    store: bool = False
    """For a job: write the rows to a new dataset, and answer with its `dataset_id`."""


Values = FloatArray | dict[str, FloatArray]


class Predictions(TypedDict):
    """A model that predicts several values a row (class probabilities, quantiles) has an object of
    arrays in place of each array. The columns of `keep` follow `row`."""

    row: IntArray
    fit: Values
    std_error: Values
    conf_low: Values
    conf_high: Values
    predicted_class: NotRequired[list[str | None]]
    """The most probable class."""
    reason: NotRequired[list[str | None]]
    """With `on_row_error` `null`: why a row has no prediction."""
    terms: NotRequired[dict[str, FloatArray]]
    """By term, less its mean in the fitted rows. With `(Constant)` and any `(Offset)`, they add up
    to the linear predictor."""


class PredictResult(Result):
    predictions: Predictions
    dropped_rows: NotRequired[IntArray]
    """Without `new_data`: the rows that were left out of the fit."""


def check(request: PredictRequest, context: Context) -> float:
    data = request.new_data or context.dataset
    for name in request.keep:
        data.require(name, "keep")
        if name.partition(".")[0] in Predictions.__annotations__:
            detail = (
                f"The answer uses the name {quoted(name)} itself. Rename the column to keep it."
            )
            raise InputError("conflicting_fields", detail, "keep")
    if request.trials is not None:
        data.require(request.trials, "trials")
        if request.interval != "prediction":
            detail = "'trials' applies only to the 'interval' 'prediction'."
            raise InputError("conflicting_fields", detail, "trials")
    in_parts = _in_parts(request, context)
    n_rows = (data if in_parts else request.new_data or context.table).n_rows
    if request.store:
        check_store(context, n_rows)
    if in_parts and not request.store:
        require_answer_room(context, n_rows, 5 + len(request.keep))
    elif not in_parts and isinstance(data, PartedDataset):
        _require_room(request, context, n_rows, 1)  # so that it is tried in parts if it is large
    limits = INTERVAL_SECONDS * (request.interval == "prediction") * n_rows
    if request.new_data is None:
        return context.model_seconds() + limits
    if request.groups == "own":
        check_new_columns(context, data)
    stored = context.saved is not None and not request.asked()
    fitting = 0.0 if stored else context.problem.seconds()
    return fitting + context.spec.row_seconds * data.n_rows + limits


def _in_parts(request: PredictRequest, context: Context) -> bool:
    if request.new_data is None:
        return context.streamed is not None
    return streams_new_rows(context, request.new_data)


def _require_room(request: PredictRequest, context: Context, n_rows: int, n_outputs: int) -> None:
    width = max(1, n_outputs) * (4 if request.interval == "prediction" else 1)
    context.limits.require_memory(96.0 * n_rows * width, "Predicting")


def run(request: PredictRequest, context: Context) -> Mapping[str, Any]:
    model, data = context.wald_model, request.new_data or context.dataset
    work = partial(_predict, _term_means(context) if request.terms else {})
    parts: Iterable[Columns]
    if not _in_parts(request, context):
        parts = [work(request, context)]
    elif request.new_data is None:
        parts = over_fitted_rows(context, work, Needs.of("number", trials=request.trials))
    else:
        trials = Needs.of("number", trials=request.trials).columns
        weighted = request.interval == "prediction"
        weights = context.spec.expressions(context.types, "weights") if weighted else ()
        names = (*model.inputs, *trials, *(name for one in weights for name in one.columns))
        read = new_parts(context, names, dict.fromkeys(trials, "number"))
        parts = over_new_rows(context, read, work)
    if request.store:
        return store_rows(context, parts, data, request.keep)
    columns = joined_rows(list(parts))
    kept = _kept(request, context, data, columns["row"])
    predictions = cast(Predictions, {"row": columns["row"], **kept, **columns})
    result = PredictResult(predictions=predictions, warnings=[])
    if request.new_data is None:
        result["dropped_rows"] = context.problem.dropped
    return result


def _term_means(context: Context) -> Mapping[str, float]:
    if (context.saved and context.saved.baseline) or context.streamed is not None:
        return context.baseline.term_means
    return term_means(context.model, context.problem.sample)


def _predict(means: Mapping[str, float], request: PredictRequest, context: Context) -> Predictions:
    """Of rows that are in memory, without `keep`. `means` are those of the terms."""
    model, data = context.wald_model, request.new_data or context.dataset
    if request.groups != "own":
        if request.terms:
            detail = "'terms' add up to the predictions for the 'groups' 'own' alone."
            raise InputError("conflicting_fields", detail, "terms")
        model = model.over_groups()
    lenient = request.on_row_error == "null"
    faults = Faults(data.n_rows if lenient else 0, data.first_row)
    table = _table(request, context, model, data, faults if lenient else None)
    _require_room(request, context, table.n_rows, len(model.outputs))
    options = PredictOptions(request.scale, request.interval, request.level, request.groups)

    def predict(rows: Table) -> Prediction:
        if request.new_data is not None:
            require_finite(rows, model.inputs, "new_data")
        return _one_row(request, model, rows) or predict_rows(model, rows, options)

    sound, prediction = faults.sift(table, predict) if lenient else (table, predict(table))
    terms = _terms(context, sound, prediction, means) if request.terms else None
    if request.new_data is not None:
        context.note(extrapolation_notices(model, sound))
    if request.interval == "prediction":
        context.note(context.mended_notices)  # no sandwich mends the spread of a response
    if lenient:
        shares = " The others in their strata share it all." * model.spec.predicts_shares
        context.note(faults.notices(f"Each has null and a 'reason'.{shares}"))
        _explain_nulls(model, sound, prediction, faults)
    at = None if sound is table else np.searchsorted(table.row_numbers, sound.row_numbers)
    columns = _columns(model, table, prediction, at)
    if lenient:
        columns["reason"] = faults.reasons(table.row_numbers)
    if terms is not None:
        columns["terms"] = {name: _placed(one, at, table.n_rows) for name, one in terms.items()}
    context.note(prediction.notices)
    return columns


def _table(
    request: PredictRequest, context: Context, model: Model, data: Dataset, faults: Faults | None
) -> Table:
    if request.new_data is None:
        table = context.problem.sample.table
    elif faults is None:
        table = new_table(context, data, model)
    else:
        table = readable_table(context, data, model, faults)
    if request.trials is not None:
        if getattr(context.spec, "family", None) != "binomial":
            detail = "'trials' applies only to a model of the binomial family."
            raise InputError("conflicting_fields", detail, "trials")
        read = data.table(Needs.of("number", trials=request.trials), {request.trials: "number"})[0]
        rows = table.row_numbers - data.first_row
        return table.with_column(TRIALS, read.column(request.trials).take(rows))
    if request.interval == "prediction" and request.new_data is not None:
        return with_new_weights(context, table, data)
    return table


def _kept(
    request: PredictRequest, context: Context, data: Dataset, rows: IntArray
) -> dict[str, Kept]:
    if request.keep:
        context.limits.require_memory(
            data.select(request.keep).written_bytes(0, data.n_rows), "'keep'"
        )
    return {name: kept_column(data, name, rows) for name in request.keep}


def _predicted(prediction: Prediction) -> BoolArray:
    missing = np.isnan(prediction.fit)
    return np.asarray(~(missing if missing.ndim == 1 else missing.all(axis=1)))


def _terms(
    context: Context, table: Table, prediction: Prediction, means: Mapping[str, float]
) -> dict[str, FloatArray]:
    """NaN in the rows that have no prediction."""
    model, found = context.model, Contributions.of(context.model)
    if isinstance(found, Lack):
        raise refusal("'terms'", model.spec, found)
    width = len(means) or len(model.names)
    context.limits.require_memory(24.0 * table.n_rows * (width + 2), "'terms'")
    at = np.flatnonzero(_predicted(prediction))
    if not len(at):
        return {name: np.full(table.n_rows, np.nan) for name in means}
    columns = found.centred(table.take(at), means)
    return {name: _placed(values, at, table.n_rows) for name, values in columns.items()}


def _explain_nulls(model: Model, table: Table, prediction: Prediction, faults: Faults) -> None:
    """For the rows that have no prediction though they were not refused."""
    lost = table.take(np.flatnonzero(~_predicted(prediction)))
    if not lost.n_rows:
        return
    if (gaps := model.incomplete(lost)) is not None:
        for name in model.inputs:
            if (missing := lost.column(name).missing) is not None:
                faults.mark(lost.row_numbers[gaps & missing], f"{quoted(name)} is missing.")
        faults.mark(lost.row_numbers[gaps], "The formula makes one of its values missing.")
    faults.mark(lost.row_numbers, "The fit does not determine a prediction at these values.")


def _placed(values: FloatArray, at: IntArray | None, n_rows: int) -> FloatArray:
    """At these positions among NaN."""
    if at is None:
        return values
    placed = np.full((n_rows, *values.shape[1:]), np.nan)
    placed[at] = values
    return placed


def predict_stored_row(saved: SavedModel, row: Mapping[str, object]) -> dict[str, object] | None:
    """What `run` answers for one new row and no options, if the quick way can tell."""
    found = predict_one(saved.wald_model, row, DEFAULT_LEVEL)
    if found is None:
        return None
    columns = {"row": [0]} | {name: [value] for name, value in found._asdict().items()}
    return {
        "predictions": columns,
        "warnings": caveats(
            (*saved.notices, *saved.wald_model.notices, *row_extrapolation(saved.model, row))
        ),
        **saved.used,
    }


def _one_row(request: PredictRequest, model: Model, table: Table) -> Prediction | None:
    """By the same arithmetic as `predict_stored_row`, so that the two agree to the last digit."""
    if table.n_rows != 1 or (request.scale, request.interval) != ("response", "confidence"):
        return None
    if table.incomplete(table.columns) is not None:
        return None
    row = {
        name: float(column.values[0])
        if isinstance(column, Numeric)
        else column.levels[column.codes[0]]
        for name, column in table.columns.items()
    }
    found = predict_one(model, row, request.level)
    return None if found is None else Prediction(*np.array(found)[:, None])


def _columns(
    model: Model, table: Table, prediction: Prediction, at: IntArray | None
) -> Predictions:
    def labelled(values: FloatArray) -> Values:
        values = _placed(values, at, table.n_rows)
        return dict(zip(model.outputs, values.T, strict=True)) if values.ndim == 2 else values

    columns = Predictions(
        row=table.row_numbers,
        fit=labelled(prediction.fit),
        std_error=labelled(prediction.std_error),
        conf_low=labelled(prediction.conf_low),
        conf_high=labelled(prediction.conf_high),
    )
    if model.classifier and prediction.fit.ndim == 2:
        fit = _placed(prediction.fit, at, table.n_rows)
        best = np.where(np.isnan(fit[:, 0]), -1, fit.argmax(axis=1))
        labels = [*model.outputs, None]
        columns["predicted_class"] = [labels[index] for index in best.tolist()]
    return columns


ANALYSIS = Analysis(
    name="predict",
    summary="Predict new or fitted rows",
    request=PredictRequest,
    result=PredictResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    rows="predictions",
    example={**CHALLENGER_FIT, "new_data": {"temperature": [31, 53, 81]}},
)
