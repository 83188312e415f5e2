"""What a bootstrap draws from: trials, rows or clusters, in strata."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, RowError
from service.engine.base.streams import Purpose, stream, uniforms, without_replacement
from service.engine.numerics.survey import SurveyDesign
from service.engine.protocol.model import Problem
from service.engine.protocol.trials import Trials

RowUnit = Literal["trials", "repeated_rows", "rows"]
Unit = Literal["trials", "repeated_rows", "rows", "clusters", "groups"]

MOST_COPIES_LISTED = 8
"""Up to this many copies a unit, drawing copy by copy is quicker than a multinomial draw."""
CACHED_DRAWS = 2**16
"""Replicates are drawn so few at a time that their arrays stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Population:
    """Units, each present in some number of identical copies. `draws` count copies of units."""

    problem: Problem
    unit: Unit
    copies: FloatArray
    strata: CodeArray
    """Of each unit, from 0."""
    members: CodeArray | None = None
    """The unit of each row of `problem`; None if rows are units."""
    carried: FloatArray | None = None
    """The frequency weight that each row brings along when its unit is drawn."""
    origin: IntArray | None = None
    """Where trials were split into events and non-events: the position of each row before."""

    @cached_property
    def stratum_sizes(self) -> FloatArray:
        return np.bincount(self.strata, self.copies).astype(np.float64)

    @property
    def size(self) -> float:
        return float(self.stratum_sizes.sum())

    def counts(self, draws: FloatArray) -> FloatArray:
        """The frequency weights of the rows, when units are drawn this often."""
        counts = draws if self.members is None else draws[..., self.members]
        return counts if self.carried is None else counts * self.carried

    def totals(self, values: FloatArray) -> FloatArray:
        """From a value for one copy of each row, the sum over one copy of each unit."""
        values = values if self.carried is None else values * self.carried
        return values if self.members is None else np.bincount(self.members, values).astype(float)

    def centred(self, values: FloatArray) -> FloatArray:
        """A value for each unit, less the mean of its stratum."""
        means = np.bincount(self.strata, values * self.copies) / self.stratum_sizes
        return np.asarray(values - means[self.strata])

    def with_replacement(self, seed: int, replicates: range) -> FloatArray:
        """The draws of these replicates, each as large as the sample in every stratum."""
        n_units = len(self.copies)
        if self.size > MOST_COPIES_LISTED * n_units:
            return np.array([self._multinomial(seed, replicate) for replicate in replicates])
        draws, step = np.empty((len(replicates), n_units)), max(1, CACHED_DRAWS // int(self.size))
        for at in range(0, len(replicates), step):
            draws[at : at + step] = self._tallies(seed, replicates[at : at + step])
        return draws

    def _tallies(self, seed: int, replicates: range) -> IntArray:
        n_units = len(self.copies)
        places = uniforms(seed, Purpose.CASES, replicates, int(self.size))
        stratified = len(self.stratum_sizes) > 1
        if stratified or self.size > n_units:
            owners, starts, sizes = self._listing
            picks = owners[(places * sizes).astype(np.intp) + starts]
        else:
            places *= n_units
            picks = places.astype(np.intp)
        picks[1:] += np.arange(1, len(replicates))[:, None] * n_units
        tally = np.bincount(picks.ravel(), minlength=len(replicates) * n_units)
        return tally.reshape(len(replicates), n_units)

    def subsample(self, seed: int, replicate: int, sizes: IntArray) -> FloatArray:
        """The draws of one replicate that takes `sizes` from the strata, without replacement."""
        random, n_units = stream(seed, Purpose.CASES, replicate), len(self.copies)
        if len(sizes) == 1 and self.size == n_units:
            taken = np.bincount(random.choice(n_units, sizes[0], replace=False), minlength=n_units)
        else:
            taken = without_replacement(self.copies.astype(np.int64), self.strata, sizes, random)
        return taken.astype(np.float64)

    @cached_property
    def _listing(self) -> tuple[IntArray, IntArray, FloatArray]:
        """All copies, stratum by stratum: each one's unit, and its stratum's start and size."""
        order = np.argsort(self.strata, kind="stable")
        owners = np.repeat(order, self.copies[order].astype(np.int64))
        sizes, own = self.stratum_sizes, self.strata[owners]
        return owners, (sizes.cumsum() - sizes).astype(np.int64)[own], sizes[own]

    @cached_property
    def _tables(self) -> list[IntArray]:
        """The units, a stratum to a row, in one table for each number of units in a stratum."""
        order, widths = np.argsort(self.strata, kind="stable"), np.bincount(self.strata)
        own = widths[self.strata[order]]
        return [order[own == width].reshape(-1, width) for width in np.unique(widths)]

    def _multinomial(self, seed: int, replicate: int) -> FloatArray:
        random, draws = stream(seed, Purpose.CASES, replicate), np.empty(len(self.copies))
        for units in self._tables:
            sizes = self.stratum_sizes[self.strata[units[:, 0]]]
            shares = self.copies[units] / sizes[:, None]
            draws[units] = random.multinomial(sizes.astype(np.int64), shares)
        return draws


class SurveyPopulation(Population):
    """All clusters of a survey, also those outside the domain that is fitted."""

    @classmethod
    def of(cls, problem: Problem, design: SurveyDesign) -> "SurveyPopulation":
        unit: Unit = "rows" if design.clusters.max() + 1 == len(design.members) else "clusters"
        copies, weights = np.ones(len(design.strata)), problem.sample.frequency
        return cls(problem, unit, copies, design.strata, design.members, weights)

    def with_replacement(self, seed: int, replicates: range) -> FloatArray:
        """n − 1 draws from a stratum of n, each counted n/(n − 1) times, which gives a total the
        design's own variance (Rao and Wu 1988). A lone cluster is dropped or doubled."""
        owners, starts, sizes = self._listing
        places = uniforms(seed, Purpose.CASES, replicates, len(owners))
        counts = np.where(starts == np.arange(len(owners)), 0, sizes / np.maximum(sizes - 1, 1))
        counts = np.where(sizes == 1, 2.0 * (places < 0.5), counts)
        picks = owners[(places * sizes).astype(np.intp) + starts]
        picks += np.arange(len(replicates))[:, None] * len(owners)
        tally = np.bincount(picks.ravel(), counts.ravel(), picks.size)
        return tally.astype(np.float64).reshape(picks.shape)


def find_population(
    problem: Problem,
    unit: RowUnit | None = None,
    strata: CodeArray | None = None,
    clusters: CodeArray | None = None,
) -> Population:
    """The units of `problem`. `strata` and `clusters` hold a code from 0 for each row."""
    strata = np.zeros(problem.sample.n_rows, np.int32) if strata is None else strata
    if clusters is None and problem.units is None:
        population = _of_rows(problem, unit, strata)
    elif unit is None:
        population = _of_groups(problem, strata, clusters)
    else:
        detail = "Whole groups of rows are resampled here, so 'unit' does not apply; leave it out."
        raise InputError("conflicting_fields", detail, "unit")
    require_countable(population.size)
    return population


def require_countable(total: float) -> None:
    if total >= 2**53:
        detail = f"The counts add up to {total:.3g}, and at most 9e15 can be resampled exactly."
        raise InputError("invalid_weight", detail, "model.frequency_weights")


def shared_code(
    problem: Problem, groups: CodeArray, codes: CodeArray, what: str, field: str
) -> CodeArray:
    """Each group's code, which all of its rows have to share. `what` names a group."""
    shared = np.zeros(groups.max() + 1, np.int32)
    shared[groups] = codes
    mixed = shared[groups] != codes
    if mixed.any():
        detail = (
            f"The rows of a {what} stay together, so they need the same '{field}'. The {what} of "
            "row {row} has more than one."
        )
        row = problem.sample.table.row_number(mixed.argmax())
        raise RowError("conflicting_fields", detail, row, field)
    return shared


def _of_groups(problem: Problem, strata: CodeArray, clusters: CodeArray | None) -> Population:
    members = problem.units if clusters is None else clusters
    assert members is not None
    if clusters is not None and problem.units is not None:
        shared_code(problem, problem.units, clusters, "group of the model", "cluster")
    what = "group of the model" if clusters is None else "cluster"
    strata = shared_code(problem, members, strata, what, "strata")
    unit: Unit = "groups" if clusters is None else "clusters"
    return Population(
        problem, unit, np.ones(len(strata)), strata, members, problem.sample.frequency
    )


def _of_rows(problem: Problem, unit: RowUnit | None, strata: CodeArray) -> Population:
    frequency, each_once = problem.sample.frequency, np.ones(problem.sample.n_rows)
    if unit == "rows":
        return Population(problem, "rows", each_once, strata, carried=frequency)
    trials = problem.find(Trials)
    obstacle = None if trials is None else trials.obstacle
    if unit == "trials" and obstacle:
        detail = f"The trials cannot be resampled: {obstacle}. Use the 'unit' 'rows'."
        raise InputError("unsupported", detail, "unit")
    dependent = unit is None and trials is not None and not trials.independent
    whole_rows = unit == "repeated_rows" or bool(obstacle) or dependent
    single = None if whole_rows or trials is None else trials.singly()
    if single is not None:
        return Population(
            single.problem,
            "trials",
            single.copies,
            strata if single.origin is None else strata[single.origin],
            carried=single.carried,
            origin=single.origin,
        )
    if frequency is None:
        return Population(problem, "rows", each_once, strata)
    return Population(problem, "repeated_rows" if whole_rows else "trials", frequency, strata)
