"""Whether a model still holds on new rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, NotRequired, cast

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT
from service.analyses.core.new_rows import (
    check_new_columns,
    estimable_sample,
    new_table,
    observed_sample,
    read_new,
    response_of,
    with_all_weights,
)
from service.analyses.core.requests import ModelRequest, WithNewData
from service.analyses.core.results import Result, caveats, count
from service.analyses.cross_validation_results import ValidationMetrics
from service.data import Dataset
from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.diagnostics.drift import Drift, drift
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.protocol.capability import Lack
from service.engine.protocol.faults import Faults
from service.engine.protocol.prediction import LinkedEvent
from service.engine.protocol.ranges import extrapolation_notices
from service.engine.resampling.baseline import Performance, row_copies, score
from service.engine.resampling.fresh_rows import (
    Groups,
    drift_notices,
    groups_of,
    performance_notices,
)

MOST_NEW_LEVELS = 50


class ValidateRequest(ModelRequest, WithNewData):
    """Metrics, calibration and lift on `new_data`, and each input's drift from the training data.
    Rows without the response give the drift alone."""

    groups: Annotated[int, Field(ge=2, le=100)] = 10
    """The most groups of similar prediction, for `calibration` and `lift`."""


class DriftBin(TypedDict):
    bin: str
    training_share: float
    share: float


class InputDrift(TypedDict):
    column: str
    psi: float
    """The population stability index: under 0.1 is a small shift, and over 0.25 a major one."""
    p_value: float
    """Of so large an index, if the rows came from the training population."""
    missing_share: float
    training_missing_share: float
    new_levels: list[str]
    """The 50 commonest of the levels that were not in the training data."""
    new_level_share: float
    bins: list[DriftBin]


class PredictionGroup(TypedDict):
    outcome: NotRequired[str]
    """With more than two classes: the one that is set against the rest."""
    weight: float
    """Its observations, times their prior weights or trials."""
    predicted: float
    observed: float
    conf_low: float
    """Of `observed`."""
    conf_high: float


class LiftStep(TypedDict):
    outcome: NotRequired[str]
    share: float
    """Of the weight, in this group and those with higher predictions."""
    gain: float
    """Their share of the total response. Null, as are the lifts, if a response is negative."""
    lift: float
    """This group's mean response over that of all rows."""
    cumulative_lift: float


class ValidateResult(Result):
    n_rows: int
    """The new rows that the model's `subset` keeps."""
    drift: list[InputDrift]
    training_metrics: ValidationMetrics
    """On the fitted rows, which flatter a model."""
    metrics: NotRequired[ValidationMetrics]
    """As in `cross-validation`. Without a response, this and all that follows are left out."""
    n_obs: NotRequired[float]
    """The observations behind `metrics`."""
    calibration: NotRequired[list[PredictionGroup]]
    """From low predictions to high."""
    lift: NotRequired[list[LiftStep]]
    """From high predictions to low."""


def _data(request: ValidateRequest) -> Dataset:
    if request.new_data is None:
        raise InputError("missing_field", "Send 'new_data', or a 'new_dataset_id'.", "new_data")
    if not request.new_data.n_rows:
        raise InputError("no_rows", "'new_data' has no rows.", "new_data")
    return request.new_data


def check(request: ValidateRequest, context: Context) -> float:
    data = _data(request)
    check_new_columns(context, data)
    remembered = context.saved is not None and context.saved.baseline is not None
    own = (2 * context.spec.row_seconds + 1e-6) * data.n_rows
    return own if remembered else own + 2 * context.problem.seconds()


def run(request: ValidateRequest, context: Context) -> ValidateResult:
    data, model, baseline = _data(request), context.model, context.baseline
    width = len(context.types) + 4 * len(model.outputs) + 16
    context.limits.require_memory(16.0 * data.n_rows * width, "Validating")
    table, frequency = with_all_weights(context, new_table(context, data), data)
    response = response_of(context).columns
    absent = [name for name in response if name not in data.names]
    if not absent:
        columns = {**table.columns, **read_new(context, data, response).columns}
        table = Table(columns, table.n_rows)
    table = _subset(context, table, data)
    copies = row_copies(table, frequency)
    if copies is not None and not copies.any():
        raise InputError("no_rows", "Every row of 'new_data' has the frequency 0.", "new_data")
    drifts = {name: drift(old, table.column(name), copies) for name, old in baseline.inputs.items()}
    context.note([*drift_notices(drifts), *extrapolation_notices(model, table)])
    result = ValidateResult(
        n_rows=table.n_rows,
        drift=[_drift_row(name, one) for name, one in drifts.items()],
        training_metrics=cast(ValidationMetrics, baseline.performance.metrics),
        warnings=[],
    )
    unknown = None if absent else table.incomplete(response)
    if absent or (unknown is not None and unknown.all()):
        lacking = f"no column {quoted(absent[0])}" if absent else "no value of the response"
        context.note([Notice("no_response", f"'new_data' has {lacking}, so only drift is given.")])
        return result
    sample = _scorable(context, table, frequency, data.n_rows)
    if sample is None:
        return result
    try:
        scored = score(model, sample)
    except InputError as error:
        raise InputError(error.code, f"In 'new_data': {error}", "new_data") from error
    if sample.sampled:
        context.ignores_clusters(
            "while the metrics are weighted, limits and tests take rows as a simple random sample."
        )
    now = Performance.of(scored)
    groups = groups_of(scored, request.groups, request.level)
    names = model.outputs if scored.assessment.kind == "classes" else [None]
    labelled = [
        ({} if n is None else {"outcome": n}, g) for n, g in zip(names, groups, strict=True)
    ]
    positive = bool(scored.assessment.observed.min() >= 0)
    result["metrics"], result["n_obs"] = cast(ValidationMetrics, now.metrics), count(now.n_obs)
    result["calibration"] = [row for one in labelled for row in _calibration(*one)]
    result["lift"] = [row for one in labelled for row in _lift(*one, positive)]
    result["warnings"] = caveats(performance_notices(model, baseline.performance, now, scored))
    return result


def _subset(context: Context, table: Table, data: Dataset) -> Table:
    for subset in context.spec.expressions(context.types, "subset"):
        if absent := [name for name in subset.columns if name not in data.names]:
            message = f"'new_data' has no column {quoted(absent[0])}, so 'subset' was not applied."
            context.note([Notice("subset_ignored", message)])
            continue
        own = read_new(context, data, subset.columns)
        kept = replace(subset, field="new_data").rows_of(own, context.spec.levels)
        table = table.take(kept.row_numbers)
    return table


def _scorable(context: Context, table: Table, frequency: str | None, sent: int) -> Sample | None:
    """The rows that have a response and a prediction; None if a fault leaves none."""
    model, faults = context.model, Faults(sent)

    def predictable(rows: Table) -> bool:
        gaps = model.incomplete(rows)
        rows = rows if gaps is None else rows.take(np.flatnonzero(~gaps))
        return bool(rows.n_rows and len(model.expected(rows)))

    def incomplete(rows: Table) -> BoolArray | None:
        others = {*response_of(context).columns, context.spec.weights, frequency}
        others.add(context.spec.sampling_weights)
        gaps = [model.incomplete(rows), rows.incomplete(filter(None, others))]
        found = [one for one in gaps if one is not None]
        return np.logical_or.reduce(found) if found else None

    table, some = faults.sift(table, predictable)
    context.note(faults.notices("They count in the drift, and not in the metrics."))
    if not some:
        message = "No row of 'new_data' is complete and can be predicted, so only drift is given."
        context.note([Notice("no_metrics", message)])
        return None
    sample = observed_sample(context, table, frequency, incomplete)
    event = LinkedEvent.of(model)
    if (
        not isinstance(event, Lack)
        and event.rows(sample.table.take(np.arange(1))).case_control_offset
    ):
        message = (
            "The model was fitted to a case-control sample, and the new rows are taken to be "
            "sampled in the same way. If they are the population's, only the AUC and the "
            "drift hold."
        )
        context.note([Notice("case_control", message)])
    return estimable_sample(context, model, sample)


def _drift_row(name: str, found: Drift) -> InputDrift:
    before, now = ((one / one.sum()).tolist() for one in (found.training, found.new))
    return InputDrift(
        column=name,
        psi=found.psi,
        p_value=found.p_value,
        missing_share=now[-1],
        training_missing_share=before[-1],
        new_levels=found.new_levels[:MOST_NEW_LEVELS],
        new_level_share=float(found.new_level_count / found.new.sum()),
        bins=[
            DriftBin(bin=label, training_share=old, share=new)
            for label, old, new in zip(found.labels, before, now, strict=True)
            if old or new
        ],
    )


def _rows(label: dict[str, str], columns: Mapping[str, FloatArray]) -> list[Any]:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [{**label, **dict(zip(columns, row, strict=True))} for row in rows]


def _calibration(label: dict[str, str], groups: Groups) -> list[PredictionGroup]:
    return _rows(label, vars(groups))


def _lift(label: dict[str, str], groups: Groups, positive: bool) -> list[LiftStep]:
    weights = groups.weight[::-1] / groups.weight.sum()
    totals = weights * groups.observed[::-1]
    gains = totals / (totals.sum() if positive else np.nan)
    share, gain = weights.cumsum(), gains.cumsum()
    lifts = {"lift": gains / weights, "cumulative_lift": gain / share}
    return _rows(label, {"share": share, "gain": gain, **lifts})


ANALYSIS = Analysis(
    name="validate",
    summary="Check a model on new rows",
    request=ValidateRequest,
    result=ValidateResult,
    run=run,
    check=check,
    rehearsed=True,
    example={**CHALLENGER_FIT, "new_data": {name: row[:12] for name, row in CHALLENGER.items()}},
)
