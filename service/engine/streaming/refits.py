"""Refits of a streamed GLM in which rows count differently, many of them in each pass.

All start from the full fit and take Newton's steps together. One that has not settled after a few
is fitted alone, by the solver that also finds aliasing and separation.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.frame.table import Table
from service.engine.irls.iteration import rough_dispersion
from service.engine.irls.objective import STEP_INFLATION_LIMIT, Point
from service.engine.irls.observations import added_sweeps, sweeps
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.kernel import Kind, Sweep
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.weights import product
from service.engine.resampling.replicates import Status
from service.engine.streaming.objective import StreamedDeviance
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.rows import GlmParts, View
from service.engine.streaming.sandwich import Labels
from service.engine.streaming.solver import solve_streamed

R = TypeVar("R")

Counting = Callable[[GlmProblem, IntArray, int], FloatArray]
"""From a part, its rows' units and a refit's number: the rows' frequency weights in that refit."""

SETTLED = 1e-10
"""In squared standard errors. Newton's step from there leaves an error of about this many."""
MOST_STEPS = 8
"""Separation gains a factor of e a step, and so cannot settle in these."""
_BATCH_CELLS = 2**20
"""Of the information matrices that a part sends back."""
_MOST_AT_ONCE = 256
"""So that the work on a part takes seconds, and not minutes."""
_SHARING_ROWS = 8
"""So many refits have their weights in memory, and share each block of the matrix."""


@dataclass(frozen=True, eq=False)
class Units:
    """What is drawn or held out: each row by its number, or each group by its label's rank."""

    labels: Labels | None = None
    keys: FloatArray | None = None
    """The labels that fitted rows have, in order."""

    @classmethod
    def of(cls, problem: StreamedGlm, labels: Labels) -> "Units":
        """One pass."""
        keys = np.empty(0)
        for own in problem.rows.beside(labels.parts, partial(_distinct, labels.keys)):
            problem.limits.require_memory(48.0 * (len(keys) + len(own)), "So many groups")
            keys = np.union1d(keys, own)
        return cls(labels, keys)

    @property
    def n_groups(self) -> int:
        """0 where the units are rows."""
        return 0 if self.keys is None else len(self.keys)

    def each(self, rows: GlmParts, work: Callable[[GlmProblem, IntArray], R]) -> Iterator[R]:
        if self.labels is None:
            return rows.each(partial(_by_row, work))
        return rows.beside(self.labels.parts, partial(_by_group, self.labels.keys, self.keys, work))


KeysOf = Callable[[Table, Table], Sequence[FloatArray]]


def _distinct(keys_of: KeysOf, part: GlmProblem, labels: Table | None) -> FloatArray:
    assert labels is not None
    return np.unique(keys_of(labels, part.sample.table)[0])


def _by_row(work: Callable[[GlmProblem, IntArray], R], part: GlmProblem) -> R:
    return work(part, part.sample.table.row_numbers)


def _by_group(
    keys_of: KeysOf,
    keys: FloatArray | None,
    work: Callable[[GlmProblem, IntArray], R],
    part: GlmProblem,
    labels: Table | None,
) -> R:
    assert labels is not None
    assert keys is not None
    return work(part, np.searchsorted(keys, keys_of(labels, part.sample.table)[0]))


class Refit(NamedTuple):
    status: Status
    """ALIASED only for one that was given up."""
    model: GlmModel | None = None
    """The full fit with this one's coefficients and aliasing, and nothing else of it."""
    error: str = ""


@dataclass(frozen=True, eq=False)
class Refits:
    problem: StreamedGlm
    model: GlmModel
    units: Units
    counting: Counting

    def run(self, count: int, *, aliased: bool) -> list[Refit]:
        """Without `aliased`, a refit that plainly lacks a column's rows is given up at once."""
        size = int(np.clip(_BATCH_CELLS // len(self.model.names) ** 2, 1, _MOST_AT_ONCE))
        found: dict[int, Refit] = {}
        for at in range(0, count * self.model.trustworthy, size):
            found |= self._together(range(at, min(at + size, count)), aliased)
        return [found.get(number) or self.alone(number) for number in checked(range(count))]

    def _together(self, numbers: range, aliased: bool) -> dict[int, Refit]:
        model, found = self.model, dict[int, Refit]()
        view = View(model.family, np.flatnonzero(~np.isnan(model.coefficients)))
        active = dict.fromkeys(numbers, model.coefficients[view.columns])
        for _ in range(MOST_STEPS):
            parts = self.units.each(
                self.problem.rows, partial(_sweeps, view, self.counting, active)
            )
            totals = reduce(lambda one, other: list(map(added_sweeps, one, other)), parts)
            points, active = zip(active.items(), totals, strict=True), {}
            for (number, at), sums in points:
                point, root = Point(at, sums), None
                if point.is_valid:
                    root = cholesky_root(sums.information, STEP_INFLATION_LIMIT)
                if root is None:
                    if point.is_valid and not aliased and not sums.information.any(axis=0).all():
                        found[number] = Refit(Status.ALIASED)
                    continue
                whitened = sums.gradient @ root
                at = at + root @ whitened
                unit = rough_dispersion(point, self.problem.survey.n_rows)
                if not whitened @ whitened <= SETTLED * unit:
                    active[number] = at
                    continue
                coefficients = model.coefficients.copy()
                coefficients[view.columns] = at
                found[number] = Refit(Status.OK, replace(model, coefficients=coefficients))
            if not active:
                break
        return found

    def alone(self, number: int) -> Refit:
        problem, model = self.problem, self.model
        # Only a plain map: sums that a job has saved of the full fit are not this one's.
        parts = replace(problem.parts, map=problem.parts.map.__call__)
        rows = _Recounted(parts, problem.rows.builder, self.units, self.counting, number)
        view = View(model.family, np.arange(len(model.names)))
        try:
            objective, point, _ = problem.opening(view, rows)
            found = solve_streamed(_Unforeseen(**vars(objective)), point, problem.stand_in.control)
        except InputError as error:
            if error.field != "model.link" and error.code != "no_rows":
                raise
            return Refit(Status.UNDEFINED, error=str(error))
        status = Status.OK if found.converged else Status.NOT_CONVERGED
        refit = replace(model, coefficients=found.coefficients, null_space=found.null_space)
        return Refit(Status.SEPARATION if found.infinite else status, refit)


def _sweeps(
    view: View, counting: Counting, active: dict[int, FloatArray], part: GlmProblem, units: IntArray
) -> list[Sweep]:
    data, points, found = view.of(part), list(active.items()), list[Sweep]()
    for start in checked(range(0, len(points), _SHARING_ROWS)):
        fits = [
            (replace(data, weights=product(part.weights, counting(part, units, number))), at)
            for number, at in points[start : start + _SHARING_ROWS]
        ]
        canonical = data.family.is_canonical(data.link)
        found += sweeps(fits, Kind.EXPECTED if canonical else Kind.OBSERVED, True)
    return found


class _Unforeseen(StreamedDeviance):
    """The digest is no sample of a refit's rows, so every sum is taken over those."""

    @property
    def forecast(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class _Recounted(GlmParts):
    """The rows of one refit."""

    units: Units
    counting: Counting
    number: int

    def each(self, work: Callable[[GlmProblem], R]) -> Iterator[R]:
        plain, any_rows = GlmParts(self.parts, self.builder), False
        for found in self.units.each(plain, partial(_recounted, self.counting, self.number, work)):
            any_rows = True
            assert found is not None  # such parts have been left out
            yield found
        if not any_rows:
            raise InputError("no_rows", "No rows are left.", "data")


def _recounted(
    counting: Counting,
    number: int,
    work: Callable[[GlmProblem], R],
    part: GlmProblem,
    units: IntArray,
) -> R | None:
    counts = counting(part, units, number)
    if not len(rows := np.flatnonzero(counts)):
        return None
    part = part.take(rows)
    return work(replace(part, sample=replace(part.sample, frequency=counts[rows])))
