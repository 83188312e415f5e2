"""The result of a cross-validation."""

from collections.abc import Sequence
from typing import Literal, NotRequired, cast

import numpy as np
from typing_extensions import TypedDict

from service.analyses.core.results import Result, count
from service.analyses.resampled import ReplicateCounts, replicate_counts
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.resampling.cross_validation import CorrectedVerdict, HeldOutVerdict, Verdict
from service.engine.resampling.folds import Splits
from service.engine.resampling.metrics import Metrics
from service.engine.resampling.replicates import Status
from service.engine.resampling.training import Trainer
from service.engine.resampling.validation_plan import ValidationMethod

MOST_SINGLE_FOLDS = 10_000

FoldStatus = Literal["ok", "not_converged", "separation", "failed"]
_STATUS: dict[int, FoldStatus] = {
    Status.OK: "ok",
    Status.NOT_CONVERGED: "not_converged",
    Status.SEPARATION: "separation",
    Status.UNDEFINED: "failed",
}


class ValidationMetrics(TypedDict):
    mse: float
    mae: float
    mean_deviance: float
    auc: NotRequired[float]
    """For a binary response."""
    brier: NotRequired[float]
    """For a binary response or classes, as are `log_loss` and `accuracy`."""
    log_loss: NotRequired[float]
    accuracy: NotRequired[float]


class ValidationFold(ValidationMetrics):
    fold: int
    repeat: int
    label: NotRequired[str]
    """The value of `fold_column`, or of the `group` that is left out."""
    n_train: float
    n_test: float
    n_not_predicted: float
    status: FoldStatus
    """Of the fit to the training set."""


class HeldOutPredictions(TypedDict):
    model: NotRequired[IntArray]
    """The position in `models`."""
    row: IntArray
    fold: IntArray
    repeat: IntArray
    copies: NotRequired[FloatArray]
    """How many of a frequency-weighted row's copies the fold holds."""
    observed: FloatArray | list[str]
    fit: FloatArray | dict[str, FloatArray]
    """For classes, the probability of each."""
    deviance: FloatArray


class ValidationSummary(TypedDict):
    metrics: ValidationMetrics
    """Over the pooled held-out predictions; for `bootstrap`, the apparent less the optimism."""
    folds: list[ValidationFold]
    """Past 10,000 folds of one row each, only those with a failure."""
    n_not_predicted: NotRequired[float]
    """Held-out observations without a prediction, which the metrics leave out."""
    apparent: NotRequired[ValidationMetrics]
    """For `bootstrap`: the full fit on its own rows."""
    optimism: NotRequired[ValidationMetrics]
    replicates: NotRequired[ReplicateCounts]


class ValidatedModel(ValidationSummary):
    type: str
    formula: str
    difference: ValidationMetrics | None
    """This model's metrics less the first's, over the observations that both predict."""
    difference_std_error: ValidationMetrics | None
    """From the spread of the difference over the folds."""


class CrossValidationResult(ValidationSummary, Result):
    """With `models`, the fields that describe one model describe the first."""

    method: ValidationMethod
    seed: int | None
    """Null when nothing is drawn."""
    models: NotRequired[list[ValidatedModel]]
    predictions: HeldOutPredictions
    """Empty for `bootstrap`, which holds nothing out, and for data that does not fit in memory."""
    dropped_rows: IntArray


def _metrics(metrics: Metrics) -> ValidationMetrics:
    return cast(ValidationMetrics, metrics)


def corrected_summary(verdict: CorrectedVerdict) -> ValidationSummary:
    return ValidationSummary(
        metrics=_metrics(verdict.metrics),
        folds=[],
        apparent=_metrics(verdict.apparent),
        optimism=_metrics(verdict.optimism),
        replicates=replicate_counts(verdict.tally),
    )


def held_out_summary(
    verdict: HeldOutVerdict, splits: Splits, n_obs: float, labels: Sequence[str]
) -> ValidationSummary:
    status = verdict.held_out.status
    held, removed, lost = (
        np.add.reduceat(values, splits.starts[:-1]).astype(np.int64)
        for values in (splits.copies, splits.removed, splits.copies * ~verdict.held_out.known)
    )
    shown = np.arange(splits.count)
    if len(splits.rows) == splits.count > MOST_SINGLE_FOLDS:
        shown = np.flatnonzero((status != Status.OK) | (lost > 0))
    repeat, fold = np.divmod(shown, splits.count // splits.repeats)
    columns = {
        "fold": fold.tolist(),
        "repeat": repeat.tolist(),
        **({"label": [labels[at] for at in fold]} if labels else {}),
        "n_train": (int(n_obs) - removed[shown]).tolist(),
        "n_test": held[shown].tolist(),
        "n_not_predicted": lost[shown].tolist(),
        "status": [_STATUS[code] for code in status[shown].tolist()],
        **{name: values[shown].tolist() for name, values in verdict.by_split.items()},
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return ValidationSummary(
        metrics=_metrics(verdict.metrics),
        folds=cast(list[ValidationFold], rows),
        n_not_predicted=count(float(lost.sum())),
    )


def validated_model(
    trainer: Trainer, verdict: Verdict, summary: ValidationSummary
) -> ValidatedModel:
    return ValidatedModel(
        type=trainer.problem.spec.type,
        formula=trainer.problem.spec.formula,
        difference=cast(ValidationMetrics | None, verdict.difference),
        difference_std_error=cast(ValidationMetrics | None, verdict.difference_error),
        **summary,
    )


def no_predictions() -> HeldOutPredictions:
    codes, values = np.empty(0, np.int64), np.empty(0)
    return HeldOutPredictions(
        row=codes, fold=codes, repeat=codes, observed=values, fit=values, deviance=values
    )


def held_out_predictions(
    trainers: Sequence[Trainer], verdicts: Sequence[HeldOutVerdict], splits: Splits, several: bool
) -> HeldOutPredictions:
    """By model, then by repeat, then in the order of the data."""
    trainer, n_models = trainers[0], len(trainers)
    repeat, fold = np.divmod(splits.owners, splits.count // splits.repeats)
    order = np.lexsort((splits.rows, repeat))
    at, sample = np.tile(order, n_models), trainer.problem.sample
    fits = [verdict.held_out.predicted[order] for verdict in verdicts]
    if any(fit.ndim == 1 for fit in fits):  # beside a binomial model, two classes are one event
        fits = [fit if fit.ndim == 1 else fit[:, -1] for fit in fits]
    fit, observed = np.concatenate(fits), trainer.apparent.observed[splits.rows[at]]
    predictions = HeldOutPredictions(
        row=sample.table.row_numbers[splits.rows[at]],
        fold=fold[at],
        repeat=repeat[at],
        observed=observed,
        fit=fit,
        deviance=np.concatenate([verdict.held_out.deviance[order] for verdict in verdicts]),
    )
    if fit.ndim == 2:
        classes = trainer.model.outputs
        predictions["observed"] = [classes[code] for code in observed.astype(np.int64).tolist()]
        predictions["fit"] = dict(zip(classes, fit.T, strict=True))
    if sample.frequency is not None:
        predictions["copies"] = splits.copies[at]
    if several:
        predictions["model"] = np.repeat(np.arange(n_models), len(order))
    return predictions
