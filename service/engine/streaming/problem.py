"""A GLM bound to rows that are read a part at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice
from service.engine.base.limits import Limits
from service.engine.base.threads import single_threaded_blas
from service.engine.families.families import Family
from service.engine.frame.sample import Sample
from service.engine.irls.objective import Point
from service.engine.models.glm.case_control import case_control_offset
from service.engine.models.glm.estimators import Estimate
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.models.glm.spec import GlmSpec
from service.engine.numerics.solution import Control, Solution
from service.engine.protocol.model import C, Model, ModelSpec, Problem, R
from service.engine.protocol.terms import TermPart
from service.engine.streaming.objective import StreamedDeviance
from service.engine.streaming.opening import (
    Guess,
    Opening,
    has_saturated,
    is_near,
    part_totals,
    whole_view,
)
from service.engine.streaming.parts import Parts
from service.engine.streaming.refusal import too_large
from service.engine.streaming.review import review
from service.engine.streaming.rows import Builder, GlmParts, View
from service.engine.streaming.solver import pilot, solve_streamed
from service.engine.streaming.survey import Survey, survey
from service.engine.streaming.teaching import Selector, teach
from service.engine.streaming.theta import solve_with_theta
from service.engine.streaming.totals import Totals

STREAMED_FIELDS = frozenset(
    {"formula", "weights", "frequency_weights", "offset", "subset", "levels", "contrasts"}
    | {"family", "link", "theta", "variance_power", "prevalence", "algorithm", "max_iterations"}
)
"""A model that sets any other needs its rows in memory."""
SAMPLE_ROWS = 2**20
"""A fit to so many is two Newton steps from that to any number of rows."""
_COPIES_OF_SAMPLE = 8
"""Room for the digest as it is put together, for its design and fit, and for the parts."""
_CELL_SECONDS = 5e-8
"""To read and sum one value in all passes of a usual fit."""


def predicts_by_row(spec: ModelSpec) -> bool:
    """Whether new rows can be predicted a part at a time, however the model was fitted."""
    return type(spec) is GlmSpec and spec.sampling_weights is None


def can_stream(spec: ModelSpec) -> bool:
    if type(spec) is not GlmSpec or spec.estimates_power:
        return False
    plain = GlmSpec(formula=spec.formula)
    changed = (x.name for x in fields(spec) if getattr(spec, x.name) != getattr(plain, x.name))
    return STREAMED_FIELDS.issuperset(changed)


@dataclass(frozen=True, eq=False)
class StreamedGlm(Problem):
    """Making one reads nothing. It has no `sample`, so whatever asks for that is refused."""

    spec: GlmSpec
    parts: Parts
    limits: Limits

    @classmethod
    def of(cls, spec: ModelSpec, parts: Parts, limits: Limits) -> "StreamedGlm":
        assert isinstance(spec, GlmSpec)
        spec.check_family()
        return cls(spec, parts, limits)

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        raise too_large("This analysis")

    def require(self, capability: type[C], what: str) -> C:
        if (found := self.find(capability)) is None:
            raise too_large(what)
        return found

    def seconds(self) -> float:
        once = self.parts.n_rows * (len(self.parts.empty.columns) + 2) * _CELL_SECONDS
        return once * (8 if self.spec.estimates_theta else 1)

    @cached_property
    def _taught(self) -> tuple[Selector, tuple[Notice, ...]]:
        return teach(self.spec, self.parts, self.limits)

    @cached_property
    def _sample_rows(self) -> int:
        row_bytes = _COPIES_OF_SAMPLE * (8 * len(self.parts.empty.columns) + 64)
        size = min(SAMPLE_ROWS, self.limits.memory_bytes // row_bytes, self.parts.n_rows)
        self.limits.require_memory(size * row_bytes, "A sample of the rows")
        return size

    @cached_property
    def survey(self) -> Survey:
        return survey(self._taught[0], self.parts, self._sample_rows)

    @cached_property
    def stand_in(self) -> GlmProblem:
        """The digest, which has the design, the levels and the ranges of all the rows."""
        digest = self.spec.prepare(self.survey.digest, self.limits)
        assert isinstance(digest, GlmProblem)
        if self.spec.prevalence is None:
            return digest
        totals = self._parts_like(digest).total(partial(part_totals, digest.spec.distribution()))
        shares = np.array([totals.mean])
        shift = case_control_offset(self.spec.prevalence, shares, None, digest.design.intercept)
        coding = replace(digest.coding, case_control_offset=shift)
        return replace(digest, coding=coding).on(digest.sample)

    @cached_property
    def rows(self) -> GlmParts:
        """Each part as an ordinary problem."""
        return self._parts_like(self.stand_in)

    def _parts_like(self, digest: GlmProblem) -> GlmParts:
        return GlmParts(self.parts, Builder.like(digest, self._taught[0]))

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return self.stand_in.term_parts

    def each(self, work: Callable[[Problem], R]) -> Iterator[R]:
        return self.rows.each(work)

    @property
    def dropped(self) -> IntArray:
        return self.survey.dropped

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GlmModel:
        """A first fit, which has been reviewed."""
        if counts is not None:
            raise too_large("Fitting with other weights")
        with np.errstate(all="ignore"), single_threaded_blas():
            opened = self._opening_in_survey()
            digest, family = self.stand_in, self.spec.distribution()
            objective, point, totals = opened or self.opening(whole_view(digest))
            if self.spec.estimates_theta:
                found = Estimate(*solve_with_theta(objective, point, digest.control))
                family = self.spec.distribution(found.theta)
            else:
                found = Estimate(solve_streamed(objective, point, digest.control))
            solution, n_obs = found.solution, self.survey.n_obs
            likelihood = totals.saturated - solution.deviance / 2
            if family != totals.family or not has_saturated(digest, family):
                closing = partial(_closing, family, solution, solution.deviance / n_obs)
                totals, likelihood = self.rows.total(closing)
            model = digest.model_of(found, n_obs, likelihood)
            null = self._null_deviance(totals)
            model = digest.with_advice(model, solution, null, objective.response_size)
            model = review(digest, self.rows, totals, model)
        return replace(model, notices=self._taught[1] + model.notices)

    def objective(self, view: View, totals: Totals) -> StreamedDeviance:
        digest = view.of(self.stand_in)
        size = totals.response_size(digest.central_mean)
        return StreamedDeviance(self.rows, view, digest, self.survey.n_rows, totals.weight, size)

    def opening(
        self, view: View, rows: GlmParts | None = None
    ) -> tuple[StreamedDeviance, Point, Totals]:
        """The first pass of a fit: the sums at the digest's estimate, and those of the response.
        `rows` take the place of the problem's own."""
        rows = rows or self.rows
        start = pilot(view.of(self.stand_in), self.stand_in.control)
        found = rows.total(partial(Opening.of, view, start))
        objective = replace(self.objective(view, found.totals), rows=rows)
        return objective, Point(start, found.sums), found.totals

    def _opening_in_survey(self) -> tuple[StreamedDeviance, Point, Totals] | None:
        """The same in the survey's own pass, if that is yet to come and the guess proves good."""
        if "survey" in vars(self) or self.spec.prevalence is not None:
            return None
        selector, size = self._taught[0], self._sample_rows
        if (guess := Guess.of(selector, self.parts, size)) is None:
            return None
        vars(self)["survey"] = survey(selector, self.parts, size, guess.opening)
        found, digest = self.survey.extra, self.stand_in
        if found is None or not guess.has_design_of(digest):
            return None
        point = Point(guess.start, found.sums)
        if not is_near(point, self.survey.n_rows, size):
            return None
        return self.objective(whole_view(digest), found.totals), point, found.totals

    def _null_deviance(self, totals: Totals) -> float:
        digest = self.stand_in
        if not digest.design.intercept:
            return self.rows.total(partial(_offset_deviance, totals.family))
        if digest.offset is None:
            return totals.deviance
        try:
            objective, point, _ = self.opening(View(totals.family, np.zeros(1, np.int64)))
            return solve_streamed(objective, point, Control(limits=self.limits)).deviance
        except InputError as error:
            if error.field != "model.link":
                raise
            return math.nan


def _closing(
    family: Family, solution: Solution, mean_deviance: float, part: GlmProblem
) -> tuple[Totals, float]:
    """With its share of the deviance, a part has the whole's dispersion, so likelihoods add up."""
    share = replace(solution, deviance=mean_deviance * part.sample.n_obs)
    return part_totals(family, part), part.log_likelihood(family, share, part.sample.frequency)


def _offset_deviance(family: Family, part: GlmProblem) -> float:
    return part.null_deviance_of(replace(part.observations(), family=family))
