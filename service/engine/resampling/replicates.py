"""Refitting a scheme's replicates, in chunks, and evaluating a statistic on each."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.chunks import Chunk, Runner, Threadable
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice
from service.engine.base.threads import single_threaded_blas
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.refit import BatchSolver, shortcuts
from service.engine.resampling.schemes import Cases, Draw, Draws, Scheme, SharedDesign
from service.engine.resampling.statistics import Coefficients, Statistic

CHUNK_SECONDS = 0.2
REFIT_ERRORS = (InputError, np.linalg.LinAlgError)
"""What a fit raises when a resample is not data that the model can be fitted to."""


class Status(IntEnum):
    OK = 0
    NOT_CONVERGED = 1
    SEPARATION = 2
    ALIASED = 3
    UNDEFINED = 4


def fit_status(model: Model) -> Status:
    if model.trustworthy:
        return Status.OK
    separated = model.separated
    return Status.SEPARATION if separated else Status.NOT_CONVERGED


def refit_status(refit: Model, original: Model) -> Status:
    """A refit that identifies fewer coefficients than the original has lost a level, say."""
    if np.isnan(refit.coefficients).sum() > np.isnan(original.coefficients).sum():
        return Status.ALIASED
    return fit_status(refit)


def plain_chunk_size(seconds: float) -> int:
    """How many refits of about `seconds` each make a chunk."""
    return max(1, min(64, int(CHUNK_SECONDS / seconds)))


def batch_solver(problem: Problem, model: Model) -> BatchSolver | None:
    batches = shortcuts(problem).batches
    return None if batches is None else batches.solver(model)


def batch_size(problem: Problem) -> int:
    """For a problem that has batches."""
    batches = shortcuts(problem).batches
    assert batches is not None
    return batches.size


_REASONS = {
    Status.NOT_CONVERGED: "did not converge",
    Status.SEPARATION: "separated",
    Status.ALIASED: "lost a factor level or had aliased columns",
    Status.UNDEFINED: "had no fit or no value of the statistic",
}


@dataclass(frozen=True)
class Tally:
    """What became of the replicates."""

    requested: int
    by_status: tuple[int, ...] = (0,) * len(Status)

    @classmethod
    def of(cls, status: NDArray[np.int8]) -> "Tally":
        return cls(len(status), tuple(np.bincount(status, minlength=len(Status)).tolist()))

    @property
    def used(self) -> int:
        return self.by_status[Status.OK]

    @property
    def failed(self) -> int:
        return sum(self.by_status) - self.used

    @property
    def enough(self) -> bool:
        return self.used >= max(2, self.failed)

    def notices(self, what: str) -> tuple[Notice, ...]:
        """`what` is made from the replicates: `intervals`, say."""
        if not self.failed:
            return ()
        counts = ((self.by_status[status], reason) for status, reason in _REASONS.items())
        reasons = ", ".join(f"{count:,} {reason}" for count, reason in counts if count)
        message = (
            f"{self.failed:,} of {self.requested:,} replicates are left out of the {what}: "
            f"{reasons}. They tend to be the extreme ones, so the rest understate the uncertainty."
        )
        notices = (Notice("failed_replicates", message),)
        if self.enough:
            return notices
        message = f"Too few replicates remain for the {what}. Simplify the model, or merge levels."
        return (*notices, Notice("too_many_failures", message))


class Replicates(NamedTuple):
    """A row for each replicate; NaN in those that failed."""

    values: FloatArray
    errors: FloatArray
    """Standard errors, if they were asked for; otherwise no columns."""
    status: NDArray[np.int8]

    @property
    def used(self) -> BoolArray:
        return np.asarray(self.status == Status.OK)


class OwnRefits(Scheme):
    """A scheme that fits its replicates itself, for a statistic of their coefficients alone."""

    @abstractmethod
    def refit_all(self, count: int) -> Iterator[tuple[Status, Model | None]]: ...


@dataclass(frozen=True, eq=False)
class Replication(Threadable):
    scheme: Scheme
    model: Model
    """The fit of `scheme.problem`."""
    statistic: Statistic
    estimate: FloatArray
    """The statistic of that fit. Where it is NaN, a replicate's may be too."""
    count: int
    with_errors: bool = False
    batched: bool = True

    @cached_property
    def solver(self) -> BatchSolver | None:
        if not (self.batched and isinstance(self.scheme, SharedDesign)):
            return None
        return batch_solver(self.scheme.problem, self.model)

    @cached_property
    def chunk_size(self) -> int:
        """It must not depend on `count`: the rounding of a batch depends on its shape."""
        problem = self.scheme.problem
        return batch_size(problem) if self.solver else plain_chunk_size(problem.seconds())

    @property
    def suits_threads(self) -> bool:
        plain = isinstance(self.scheme, Cases) and isinstance(self.statistic, Coefficients)
        return plain and self.solver is not None and self.solver.suits_threads

    def run(self, runner: Runner) -> Replicates:
        if isinstance(self.scheme, OwnRefits):
            return _of_own_refits(self, self.scheme)
        chunks = runner(replicate_chunk, self, math.ceil(self.count / self.chunk_size))
        return Replicates(*(np.concatenate([c[key] for c in chunks]) for key in Replicates._fields))


def _blank(task: Replication, count: int) -> Replicates:
    width = len(task.estimate)
    return Replicates(
        np.full((count, width), np.nan),
        np.full((count, width * task.with_errors), np.nan),
        np.zeros(count, np.int8),
    )


def _of_own_refits(task: Replication, scheme: OwnRefits) -> Replicates:
    found = _blank(task, task.count)
    for at, (status, refit) in enumerate(checked(scheme.refit_all(task.count))):
        lost = refit is not None and refit_status(refit, task.model) == Status.ALIASED
        found.status[at] = Status.ALIASED if lost else status
        if refit is not None and found.status[at] == Status.OK:
            _evaluate(task, Draw(scheme.problem, replicate=at), refit, found, at)
    _mark_undefined(found, np.isfinite(task.estimate))
    return found


def replicate_chunk(task: Replication, index: int) -> Chunk:
    numbers = range(index * task.chunk_size, (index + 1) * task.chunk_size)
    count = min(len(numbers), task.count - numbers.start)
    found = _blank(task, count)
    with single_threaded_blas(), np.errstate(all="ignore"):
        if task.solver is None:
            for at in checked(range(count)):
                _refit(
                    task, task.scheme.draw(numbers[at])._replace(replicate=numbers[at]), found, at
                )
        else:
            assert isinstance(task.scheme, SharedDesign)
            draws = task.scheme.draws(numbers)
            for at in _refit_batch(task, task.solver, draws, numbers, found).tolist():
                _refit(task, draws[at]._replace(replicate=numbers[at]), found, at)
    _mark_undefined(found, np.isfinite(task.estimate))
    return found._asdict()


def _refit(task: Replication, draw: Draw, found: Replicates, at: int) -> None:
    try:
        refit = task.scheme.refit(draw, task.model)
    except REFIT_ERRORS:
        found.status[at] = Status.UNDEFINED
        return
    found.status[at] = refit_status(refit, task.model)
    if found.status[at] == Status.OK:
        _evaluate(task, draw, refit, found, at)


def _evaluate(task: Replication, draw: Draw, refit: Model, found: Replicates, at: int) -> None:
    try:
        found.values[at] = task.statistic.values(draw, refit)
        if task.with_errors:
            found.errors[at] = task.statistic.std_errors(draw, refit)
    except REFIT_ERRORS:
        found.status[at] = Status.UNDEFINED


def _refit_batch(
    task: Replication, solver: BatchSolver, draws: Draws, numbers: range, found: Replicates
) -> IntArray:
    """Fill in the replicates that the batch settles, and return the others."""
    batch = solver.solve(draws.counts, draws.responses)
    settled = batch.settled[: len(found.status)]
    done = np.flatnonzero(settled)
    if isinstance(task.statistic, Coefficients):
        found.values[done] = batch.coefficients[done]
        if task.with_errors:
            found.errors[done] = batch.std_errors()[done]
    else:
        summarised = task.with_errors or task.statistic.reads_deviance
        for at in done.tolist():
            draw = draws[at]._replace(replicate=numbers[at])
            _evaluate(task, draw, batch.model(at, summarised), found, at)
    return np.flatnonzero(~settled)


def _mark_undefined(found: Replicates, needed: BoolArray) -> None:
    defined = np.isfinite(found.values[:, needed]).all(axis=1)
    if found.errors.size:
        defined &= np.isfinite(found.errors[:, needed]).all(axis=1)
    found.status[found.used & ~defined] = Status.UNDEFINED
    found.values[~found.used] = found.errors[~found.used] = np.nan
