"""The first sums of a fit, and the guess that lets the survey's pass make them too.

The design and the start are known only after the survey. A few parts usually give the same design
and as good a start, so the survey sums with those, and the fit checks them afterwards.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError
from service.engine.families.families import Family
from service.engine.frame.sample import Sample
from service.engine.irls.iteration import rough_dispersion
from service.engine.irls.objective import STEP_INFLATION_LIMIT, Point
from service.engine.irls.observations import added_sweeps, sweep
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.kernel import Sweep
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.solution import Solution
from service.engine.streaming.parts import Parts
from service.engine.streaming.rows import Builder, PartProblem, View
from service.engine.streaming.solver import pilot
from service.engine.streaming.survey import survey
from service.engine.streaming.teaching import Selector
from service.engine.streaming.totals import Totals

MOST_READ = 0.4
"""The share of the parts that a guess may read, if it is to be worth the pass that it saves."""
MOST_EXCESS = 25
"""A guess may be five times as far from the estimate as a fit to a random sample usually is."""


def has_saturated(problem: GlmProblem, family: Family) -> bool:
    """Whether the log-likelihood is a constant less half the deviance."""
    return not (family.estimates_dispersion or problem.fractional_counts)


def part_totals(family: Family, part: GlmProblem) -> Totals:
    totals = Totals.of(replace(part.observations(), family=family))
    if not has_saturated(part, family):
        return totals
    exact = Solution(np.empty(0), np.empty((0, 0)), 0.0, 0.0)
    return replace(totals, saturated=part.log_likelihood(family, exact, part.sample.frequency))


@dataclass(frozen=True, eq=False)
class Opening:
    totals: Totals
    sums: Sweep

    @classmethod
    def of(cls, view: View, start: FloatArray, part: GlmProblem) -> Self:
        return cls(part_totals(view.family, part), sweep(view.of(part), start))

    def __add__(self, other: "Opening") -> "Opening":
        return Opening(self.totals + other.totals, added_sweeps(self.sums, other.sums))


def whole_view(problem: GlmProblem) -> View:
    return View(problem.spec.distribution(), np.arange(len(problem.design.names)))


@dataclass(frozen=True, eq=False)
class Guess:
    empty: PartProblem
    start: FloatArray

    @classmethod
    def of(cls, selector: Selector, parts: Parts, sample_rows: int) -> Self | None:
        """From evenly spaced parts that hold about `sample_rows`."""
        total = len(parts.parts)
        count = -(-sample_rows * total // parts.n_rows)
        if count > MOST_READ * total:
            return None
        chosen = [parts.parts[(2 * at + 1) * total // (2 * count)] for at in range(count)]
        some = replace(parts, parts=chosen, n_rows=sum(part.n_rows for part in chosen))
        try:
            table = survey(selector, some, some.n_rows).digest
            digest = selector.spec.prepare(table, selector.limits)
            assert isinstance(digest, GlmProblem)
            start = pilot(whole_view(digest).of(digest), digest.control)
        except InputError:  # If all rows are refused too, the survey says why.
            return None
        return cls(Builder.like(digest, selector).empty, start)

    def opening(self, sample: Sample) -> Opening | None:
        """None for rows that do not suit the design, such as those of a level that it lacks."""
        try:
            return Opening.of(whole_view(self.empty), self.start, self.empty.on(sample))
        except InputError:
            return None

    def has_design_of(self, digest: GlmProblem) -> bool:
        """Whether it makes the same of the digest's rows, and so of every level and extreme."""
        own, traits = self.empty, (digest.design.names, digest.has_groups, digest.fractional_counts)
        if (own.design.names, own.grouped, own.fractional) != traits:
            return False
        found = self.opening(digest.sample)
        right: tuple[Any, ...] = sweep(whole_view(digest).of(digest), self.start)
        return found is not None and all(
            np.all(x == y) for x, y in zip(found.sums, right, strict=True)
        )


def is_near(point: Point, n_rows: int, sample_rows: int) -> bool:
    """Whether the point is about as good a start as the digest would give. A fit to a random
    sample leaves a decrement of p × the dispersion × `n_rows` / `sample_rows`."""
    root = cholesky_root(point.sums.information, STEP_INFLATION_LIMIT) if point.is_valid else None
    if root is None:
        return False
    usual = len(root) * rough_dispersion(point, n_rows) * n_rows / sample_rows
    return bool(np.square(point.sums.gradient @ root).sum() <= MOST_EXCESS * usual)
