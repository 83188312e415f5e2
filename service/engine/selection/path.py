"""Cross-validating a penalty along a sequence of strengths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.chunks import Chunk, Runner
from service.engine.base.errors import InputError
from service.engine.base.threads import single_threaded_blas
from service.engine.protocol.penalty_path import PathProblem
from service.engine.resampling.folds import Splits


class Curve(NamedTuple):
    """The held-out deviance of a unit of weight, at each strength."""

    mean: FloatArray
    std_error: FloatArray
    """From the spread of the folds' means."""
    converged: bool

    @property
    def best(self) -> int:
        return int(np.where(np.isnan(self.mean), np.inf, self.mean).argmin())

    @property
    def simplest(self) -> int:
        """The strongest penalty within one standard error of the best."""
        is_near = self.mean <= self.mean[self.best] + self.std_error[self.best]
        return int(is_near.argmax()) if is_near.any() else self.best


@dataclass(frozen=True, eq=False)
class _Folds:
    problem: PathProblem
    strengths: FloatArray
    splits: Splits


def validate_path(
    problem: PathProblem, strengths: FloatArray, splits: Splits, runner: Runner
) -> Curve:
    """Each training set is fitted at exactly these strengths."""
    chunks = runner(_fold_chunk, _Folds(problem, strengths, splits), splits.count)
    means = np.array([chunk["means"] for chunk in chunks])
    weights = np.concatenate([chunk["weight"] for chunk in chunks])
    mean = np.average(means, axis=0, weights=weights)
    # Relative to the mean, so that squares of large losses do not overflow.
    size = np.where(mean > 0, mean, 1.0)
    with np.errstate(invalid="ignore"):  # a held-out mean out of range has an infinite deviance
        variance = np.average(((means - mean) / size) ** 2, axis=0, weights=weights)
    converged = all(chunk["converged"].all() for chunk in chunks)
    return Curve(mean, size * np.sqrt(variance / (len(chunks) - 1)), converged)


def _fold_chunk(task: _Folds, index: int) -> Chunk:
    path, splits, fold = task.problem, task.splits, range(index, index + 1)
    counts = splits.training_counts(fold, path.problem.sample.copies)[0]
    entries = splits.entries(fold)
    with np.errstate(all="ignore"), single_threaded_blas():
        try:
            held = path.held_out(
                counts, task.strengths, splits.rows[entries], splits.copies[entries]
            )
        except InputError as error:
            detail = f"Without fold {index} there is no fit. {error} Use other folds, or more rows."
            raise InputError(error.code, detail, "folds") from None
    return {
        "means": held.deviances / held.weight,
        "weight": np.array([held.weight]),
        "converged": np.array([held.converged]),
    }
