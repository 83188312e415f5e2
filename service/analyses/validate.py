"""Whether a model still holds on new rows."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Annotated, Any, NamedTuple, NotRequired, cast

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.by_part import new_parts, over_new_rows, streams_new_rows
from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT
from service.analyses.core.new_rows import (
    check_new_columns,
    response_of,
)
from service.analyses.core.requests import ModelRequest, WithNewData
from service.analyses.core.results import Result, caveats, count
from service.analyses.cross_validation_results import ValidationMetrics
from service.analyses.validate_rows import NewRows
from service.data import Dataset
from service.data.parted import PartedDataset
from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.design.functions import LEARNT_FUNCTIONS, STATISTICS
from service.engine.diagnostics.drift import Drift, Histogram, counted_drift, drift
from service.engine.resampling.baseline import Baseline, Performance
from service.engine.resampling.fresh_rows import (
    Groups,
    drift_notices,
    groups_of,
    performance_notices,
)
from service.engine.resampling.metrics import Scored
from service.engine.streaming.baseline import Sums, added_by_key
from service.engine.streaming.bins import auc_finding, binned_notice
from service.engine.streaming.refusal import too_large
from service.engine.streaming.scoring import CalibrationSums, PerformanceSums

MOST_NEW_LEVELS = 50
LEARNING = LEARNT_FUNCTIONS | STATISTICS | {"cut"}
"""Calls whose value in one row depends on the others."""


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


def _require_room(context: Context, data: Dataset, n_outputs: int) -> None:
    width = len(context.types) + 4 * n_outputs + 16
    context.limits.require_memory(16.0 * data.n_rows * width, "Validating")


def check(request: ValidateRequest, context: Context) -> float:
    data = _data(request)
    check_new_columns(context, data)
    if streams_new_rows(context, data):
        for subset in context.spec.expressions(context.types, "subset"):
            if any(node.function in LEARNING for node in subset.tree.walk()):
                raise too_large("A 'subset' that learns from the new rows", "new_dataset_id")
    elif isinstance(data, PartedDataset):
        _require_room(context, data, 0)  # so that it is tried in parts if it is large
    remembered = context.saved is not None and context.saved.baseline is not None
    own = (2 * context.spec.row_seconds + 1e-6) * data.n_rows
    return own if remembered else own + 2 * context.model_seconds()


def run(request: ValidateRequest, context: Context) -> ValidateResult:
    data, model, baseline = _data(request), context.model, context.baseline
    found = (_in_parts if streams_new_rows(context, data) else _in_memory)(request, context)
    context.note(drift_notices(found.drifts))
    result = ValidateResult(
        n_rows=found.n_rows,
        drift=[_drift_row(name, one) for name, one in found.drifts.items()],
        training_metrics=cast(ValidationMetrics, baseline.performance.metrics),
        warnings=[],
    )
    if found.scores is None:
        context.note([_only_drift(context, data, found.has_response)])
        return result
    now, groups, scored = found.scores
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


def _only_drift(context: Context, data: Dataset, has_response: bool) -> Notice:
    if has_response:
        message = "No row of 'new_data' is complete and can be predicted, so only drift is given."
        return Notice("no_metrics", message)
    absent = [name for name in response_of(context).columns if name not in data.names]
    lacking = f"no column {quoted(absent[0])}" if absent else "no value of the response"
    return Notice("no_response", f"'new_data' has {lacking}, so only drift is given.")


class _Found(NamedTuple):
    n_rows: int
    drifts: dict[str, Drift]
    has_response: bool
    scores: tuple[Performance, list[Groups], Scored] | None


def _in_memory(request: ValidateRequest, context: Context) -> _Found:
    _require_room(context, _data(request), len(context.model.outputs))
    rows, inputs = NewRows.of(context, _data(request)), context.baseline.inputs
    drifts = {
        name: drift(old, rows.table.column(name), rows.copies) for name, old in inputs.items()
    }
    scored, scores = rows.scored(context), None
    if scored is not None:
        scores = Performance.of(scored), groups_of(scored, request.groups, request.level), scored
    return _Found(rows.table.n_rows, drifts, rows.has_response, scores)


def _in_parts(request: ValidateRequest, context: Context) -> _Found:
    baseline, parts = context.baseline, new_parts(context, context.types)
    each = over_new_rows(context, parts, partial(_of_part, baseline))
    if not (sums := reduce(added_by_key, each)):
        detail = "No row of 'new_data' is in the model's 'subset' and has a frequency above 0."
        raise InputError("no_rows", detail, "new_data")
    drifts = {
        name: counted_drift(old, parts.empty.column(name), sums["input", name])
        for name, old in baseline.inputs.items()
    }
    found = _Found(sums["all", "rows"], drifts, bool(sums["all", "responses"]), None)
    if ("all", "performance") not in sums:
        return found
    now, calibration = sums["all", "performance"], sums["all", "calibration"]
    findings = [auc_finding(bound)] if (bound := now.metrics.auc_bound) else []
    if share := calibration.bins.largest_share(calibration.weights):
        findings.append(f"A group's ends are off by at most {share * 105:.2g}% of the rows.")
    context.note([binned_notice(*findings)] * bool(findings))
    groups = [calibration.groups(request.groups, request.level)]
    return found._replace(scores=(now.performance, groups, calibration.scored))


def _of_part(baseline: Baseline, request: ValidateRequest, context: Context) -> Sums:
    """A part may have no usable row, where the whole has some."""
    sums: Sums = {}
    try:
        rows = NewRows.of(context, _data(request))
        sums |= {("all", "rows"): rows.table.n_rows, ("all", "responses"): int(rows.has_response)}
        for name, old in baseline.inputs.items():
            sums["input", name] = Histogram.counted(rows.table.column(name), old.cuts, rows.copies)
        if (scored := rows.scored(context)) is not None:
            sums["all", "performance"] = PerformanceSums.of(scored, baseline.performance)
            sums["all", "calibration"] = CalibrationSums.of(scored)
    except InputError as error:
        if error.code != "no_rows":
            raise
    return sums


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
    streams=lambda _request, _context: True,
    rehearsed=True,
    example={**CHALLENGER_FIT, "new_data": {name: row[:12] for name, row in CHALLENGER.items()}},
)
