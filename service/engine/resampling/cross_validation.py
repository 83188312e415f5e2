"""Cross-validating one or several models on the same splits, and comparing them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.chunks import Runner
from service.engine.base.errors import InputError, Notice, listing
from service.engine.protocol.responses import FamilyResponse
from service.engine.resampling.folds import Splits
from service.engine.resampling.held_out import HeldOut, Validation
from service.engine.resampling.metrics import Metrics, Scored
from service.engine.resampling.optimism import Optimism, OptimismTask
from service.engine.resampling.population import Population
from service.engine.resampling.replicates import Status, Tally
from service.engine.resampling.training import Trainer

SAME_RESPONSE = 1e-12
"""Two models' readings of one response differ only by the rounding of a division."""
SAME_SUM = 1e-9
"""Two ways to compute one total or loss agree to this share, even after cancellation."""
TINY_FOLD = 4
"""Held-out sets with fewer observations, on average, hold hardly a pair to rank by one fit."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """How one model did."""

    metrics: Metrics
    notices: tuple[Notice, ...]
    difference: Metrics | None = None
    """Less the first model's metrics, on what both predict."""
    difference_error: Metrics | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class HeldOutVerdict(Verdict):
    held_out: HeldOut
    by_split: dict[str, FloatArray]


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrectedVerdict(Verdict):
    apparent: Metrics
    optimism: Metrics
    tally: Tally


V = TypeVar("V", bound=Verdict)


def require_same_response(trainers: Sequence[Trainer]) -> None:
    def response(trainer: Trainer) -> FloatArray:
        found = trainer.apparent
        weights = np.ones(len(found.observed)) if found.weights is None else found.weights
        return np.array([found.observed, weights])

    for index, other in enumerate(trainers[1:], 1):
        if not np.allclose(response(trainers[0]), response(other), SAME_RESPONSE, 0):
            raise different_response(index)


def different_response(index: int) -> InputError:
    detail = (
        f"models.{index} has another response, order of classes or weights than models.0, so "
        "their metrics cannot be compared. Validate it on its own."
    )
    return InputError("conflicting_fields", detail, f"models.{index}")


def validate_on(
    trainers: Sequence[Trainer], splits: Splits, runner: Runner
) -> list[HeldOutVerdict]:
    tasks = [Validation(trainer, splits) for trainer in trainers]
    found = [task.run(runner) for task in tasks]
    verdicts: list[HeldOutVerdict] = []
    for task, own in zip(tasks, found, strict=True):
        scored = _scored(task, own, own.known)
        metrics, by_split = scored.pooled(), scored.by_part(splits.starts)
        notices = fit_notices(own.status, partial(task.first_error, own.status))
        notices += _row_notices(task, own)
        notices += auc_notices(metrics, by_split, splits)
        verdict = HeldOutVerdict(
            metrics,
            notices + (undefined_notices(metrics) if own.known.any() else ()),
            held_out=own,
            by_split=by_split,
        )
        verdicts.append(_against(verdict, task, tasks[0], found[0]) if verdicts else verdict)
    return verdicts


def _scored(task: Validation, found: HeldOut, counted: BoolArray) -> Scored:
    rows, copies = task.splits.rows, task.splits.copies * counted
    return Scored.of(task.trainer.apparent, rows, found.predicted, found.deviance, copies)


def _against(
    verdict: HeldOutVerdict, task: Validation, first: Validation, reference: HeldOut
) -> HeldOutVerdict:
    splits, both = task.splits, verdict.held_out.known & reference.known
    own, other = _scored(task, verdict.held_out, both), _scored(first, reference, both)
    pooled, parts = other.pooled(), other.by_part(splits.starts)
    difference = {name: value - pooled.get(name, math.nan) for name, value in own.pooled().items()}
    errors = {
        name: _paired_error(values - parts.get(name, math.nan), splits, task.trainer.frequency)
        for name, values in own.by_part(splits.starts).items()
    }
    verdict = replace(verdict, difference=difference, difference_error=errors)
    return _comparable(verdict, task.trainer, first.trainer)


def _paired_error(gaps: FloatArray, splits: Splits, frequency: FloatArray) -> float:
    """From the spread of the splits' differences. Repeats reuse the rows, and do not shrink it."""
    held, removed = (
        np.add.reduceat(c, splits.starts[:-1]) for c in (splits.copies, splits.removed)
    )
    known = np.isfinite(gaps)
    if known.sum() < 2:
        return math.nan
    # One split stands for every copy of a frequency-weighted row that is left out singly.
    times = (held / removed)[known]
    count, share = times.sum(), held.sum() / splits.repeats / frequency.sum()
    variance = times @ (gaps[known] - times @ gaps[known] / count) ** 2 / (count - 1)
    if share < 1 - SAME_SUM:  # Nadeau and Bengio's correction for overlapping holdout sets
        return math.sqrt(variance * (1 / count + share / (1 - share)))
    return math.sqrt(variance * splits.repeats / count)


def _comparable(verdict: V, trainer: Trainer, first: Trainer) -> V:
    """Deviances of different families, or kinds of loss, are not on one scale."""
    if _loss(trainer) == _loss(first):
        return verdict
    message = "Its deviance is another loss than the first model's, so they are not compared."
    blank = {"mean_deviance": math.nan}
    return replace(
        verdict,
        difference=(verdict.difference or {}) | blank,
        difference_error=verdict.difference_error and verdict.difference_error | blank,
        notices=(*verdict.notices, Notice("different_deviances", message)),
    )


def _loss(trainer: Trainer) -> object:
    spec = trainer.problem.spec
    if trainer.apparent.kind != "number":
        return "log loss"
    if np.allclose(trainer.apparent.deviance, _squares(trainer), SAME_SUM, 0):
        return "squares"
    if (family := trainer.problem.find(FamilyResponse)) is not None:
        return family.observations(trainer.model).family
    options = (getattr(spec, name, None) for name in ("family", "quantile"))
    return (spec.type, *options, trainer.model.statistics.get("theta"))


def _squares(trainer: Trainer) -> FloatArray:
    found = trainer.apparent
    return (found.observed - found.predicted) ** 2 * (1 if found.weights is None else found.weights)


def fit_notices(statuses: NDArray[np.int8], first_error: Callable[[], str]) -> tuple[Notice, ...]:
    counts, total = np.bincount(statuses, minlength=len(Status)), len(statuses)
    kept = "Their predictions are kept, since leaving them out would flatter the model, but they"
    messages = {
        Status.SEPARATION: (
            "separated_folds",
            f"separated. {kept} lie arbitrarily close to the end of their range, so do not trust "
            "the deviance or the log loss.",
        ),
        Status.NOT_CONVERGED: ("unconverged_folds", f"did not converge. {kept} are unreliable."),
    }
    if counts[Status.UNDEFINED]:
        reason = first_error()
        messages[Status.UNDEFINED] = ("failed_folds", f"could not be fitted. The first: {reason}")
    return tuple(
        Notice(code, f"{counts[status]:,} of {total:,} training sets {message}")
        for status, (code, message) in messages.items()
        if counts[status]
    )


def _row_notices(task: Validation, found: HeldOut) -> tuple[Notice, ...]:
    lost, splits = ~found.known, task.splits
    if not lost.any():
        return ()
    rows = task.trainer.problem.sample.table.row_numbers[np.unique(splits.rows[lost])]
    return lost_notices(splits.copies[lost].sum(), splits.copies.sum(), rows)


def lost_notices(lost: float, total: float, rows: IntArray) -> tuple[Notice, ...]:
    if not lost:
        return ()
    message = (
        f"{lost:,.0f} of {total:,.0f} observations have "
        f"no prediction and are left out of the metrics (rows {listing(rows.tolist())}): their "
        "training set lacks their level or combination of levels, or could not be fitted."
    )
    return (Notice("not_predicted", message),)


def auc_notices(
    metrics: Metrics, by_split: dict[str, FloatArray], splits: Splits
) -> tuple[Notice, ...]:
    """Holding out an event lowers the fit that predicts it (Airola and others 2011)."""
    if splits.count < 2 or not math.isfinite(metrics.get("auc", math.nan)):
        return ()
    tiny = splits.removed.sum() < TINY_FOLD * splits.count
    if not tiny and np.isnan(by_split["auc"]).mean() <= 0.5:
        return ()
    message = (
        "The AUC pools the predictions of held-out sets that are tiny, or mostly of one class, "
        "which biases it downwards: with no signal it can be 0, not 0.5. Use a few 'stratified' "
        "folds, or the method 'bootstrap'. The other metrics are not affected."
    )
    return (Notice("pooled_auc", message),)


def undefined_notices(metrics: Metrics) -> tuple[Notice, ...]:
    names = [n for n in ("mean_deviance", "log_loss") if not math.isfinite(metrics.get(n, 0.0))]
    if not names:
        return ()
    message = (
        f"There is no {' or '.join(names)}: some prediction is outside the response's range, or "
        "gives no chance to what was observed."
    )
    return (Notice("undefined_metric", message),)


def correct_optimism(
    trainers: Sequence[Trainer], population: Population, seed: int, count: int, runner: Runner
) -> list[CorrectedVerdict]:
    found = [OptimismTask(trainer, population, seed, count).run(runner) for trainer in trainers]
    verdicts: list[CorrectedVerdict] = []
    for trainer, own in zip(trainers, found, strict=True):
        tally, used = Tally.of(own.status), own.status == Status.OK
        metrics = _corrected(own, used)
        notices = tally.notices("estimate of optimism")
        verdict = CorrectedVerdict(
            metrics,
            notices + (undefined_notices(metrics) if tally.enough else ()),
            apparent=own.apparent,
            optimism={name: own.apparent[name] - value for name, value in metrics.items()},
            tally=tally,
        )
        if verdicts:
            both = used & (found[0].status == Status.OK)
            first, paired = _corrected(found[0], both), _corrected(own, both)
            difference = {name: paired[name] - first.get(name, math.nan) for name in paired}
            verdict = _comparable(replace(verdict, difference=difference), trainer, trainers[0])
        verdicts.append(verdict)
    return verdicts


def _corrected(found: Optimism, used: BoolArray) -> Metrics:
    if not Tally.of(np.where(used, Status.OK, Status.UNDEFINED).astype(np.int8)).enough:
        return dict.fromkeys(found.apparent, math.nan)
    excess = found.excess[used].mean(axis=0).tolist()
    return {name: found.apparent[name] - e for name, e in zip(found.apparent, excess, strict=True)}
