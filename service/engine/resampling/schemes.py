"""The data of a replicate, and the ways to make it that only change how often rows count."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.base.streams import poisson_counts
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.responses import Responses
from service.engine.resampling.population import Population


class Draw(NamedTuple):
    """The data of one replicate: `problem.fit(counts)` fits it."""

    problem: Problem
    counts: FloatArray | None = None
    replicate: int | None = None
    """Its number, for a statistic that draws too; None for the original data."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The data of consecutive replicates, as changes to one problem, a row for each replicate."""

    problem: Problem
    counts: FloatArray | None = None
    responses: FloatArray | None = None

    def __getitem__(self, index: int) -> Draw:
        problem = self.problem
        if self.responses is not None:
            problem = with_responses(problem, self.responses[index])
        return Draw(problem, None if self.counts is None else self.counts[index])


def with_responses(problem: Problem, values: FloatArray) -> Problem:
    return problem.require(Responses, "A replicate with new responses").replaced(values)


class Scheme(ABC):
    @property
    @abstractmethod
    def problem(self) -> Problem:
        """The original data, in the form that replicates take."""

    @abstractmethod
    def draw(self, replicate: int) -> Draw: ...

    def refit(self, draw: Draw, model: Model) -> Model:
        """The estimate of a replicate, given that of the original data."""
        return draw.problem.fit(draw.counts, model)


class SharedDesign(Scheme):
    """A scheme whose replicates all have one design matrix, so that they can be batched."""

    @abstractmethod
    def draws(self, replicates: range) -> Draws: ...

    def draw(self, replicate: int) -> Draw:
        return self.draws(range(replicate, replicate + 1))[0]


@dataclass(frozen=True, eq=False)
class Reweighting(SharedDesign):
    """A scheme that only changes how often each unit counts."""

    population: Population

    @property
    def problem(self) -> Problem:
        return self.population.problem

    @abstractmethod
    def unit_counts(self, replicates: range) -> FloatArray: ...

    def draws(self, replicates: range) -> Draws:
        return Draws(self.problem, self.population.counts(self.unit_counts(replicates)))


@dataclass(frozen=True, eq=False)
class Cases(Reweighting):
    seed: int

    def unit_counts(self, replicates: range) -> FloatArray:
        return self.population.with_replacement(self.seed, replicates)


@dataclass(frozen=True, eq=False)
class Poisson(Reweighting):
    """Each copy of a unit counts a Poisson(1) number of times, whatever the others do (Hanley and
    MacGibbon 2006). So rows that are read in parts get the same replicates."""

    seed: int

    @cached_property
    def _keys(self) -> IntArray:
        numbers, count = self.problem.sample.table.row_numbers, len(self.population.copies)
        by_row = self.population.members is None and (np.diff(numbers) > 0).all()
        return numbers if by_row else np.arange(count)

    def unit_counts(self, replicates: range) -> FloatArray:
        copies = self.population.copies
        means = None if (copies == 1).all() else copies
        return np.array([poisson_counts(self.seed, one, self._keys, means) for one in replicates])

    def refit(self, draw: Draw, model: Model) -> Model:
        if draw.counts is not None and not draw.counts.any():
            raise InputError("no_rows", "No row was drawn.", "data")
        return super().refit(draw, model)


@dataclass(frozen=True, eq=False)
class Subsamples(Reweighting):
    seed: int
    wanted: int

    @cached_property
    def sizes(self) -> IntArray:
        """Each stratum gives its share, and at least one."""
        shares = self.population.stratum_sizes * (self.wanted / self.population.size)
        return np.asarray(np.maximum(np.diff(np.rint(shares.cumsum()), prepend=0), 1), np.int64)

    @property
    def fraction(self) -> float:
        return float(self.sizes.sum()) / self.population.size

    def unit_counts(self, replicates: range) -> FloatArray:
        return np.array([self.population.subsample(self.seed, at, self.sizes) for at in replicates])
