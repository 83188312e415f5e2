"""A streamed GLM's special cases: its submodels, and other models of the same rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.inference.nesting import different_rows, offset_difference, require_same_data
from service.engine.irls.observations import Observations
from service.engine.models.glm.distribution import GlmDistribution
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.predictor import LinkPredictor
from service.engine.models.glm.problem import GlmProblem
from service.engine.models.glm.restriction import GlmRestriction
from service.engine.models.glm.spec import GlmSpec
from service.engine.models.glm.submodels import GlmSubmodels, solve_any
from service.engine.numerics.least_squares import least_squares
from service.engine.numerics.linalg import cholesky_root, triangle
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Solution
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.predictor import LinearPredictor
from service.engine.protocol.restriction import Form, Nesting, Predictor, Restriction, TestName
from service.engine.protocol.terms import TermPart
from service.engine.streaming.parts import Part
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.refusal import too_large
from service.engine.streaming.rows import Builder, View
from service.engine.streaming.separation import stacked_triangles
from service.engine.streaming.solver import solve_streamed

SCORE_INFLATION = 1e6
"""Up to this, cross-products leave a score statistic ten digits."""

LinearPredictor.provider(StreamedGlm)(lambda problem: LinkPredictor(problem.stand_in))


@Restriction.provider(StreamedGlm)
class StreamedRestriction(GlmRestriction):
    """The digest answers whatever needs no sum over the rows. Making one reads nothing."""

    def __init__(self, streamed: StreamedGlm) -> None:
        self.streamed, self.by_deviance = streamed, not streamed.spec.estimates_shape

    @cached_property
    def problem(self) -> GlmProblem:  # type: ignore[override]
        return self.streamed.stand_in

    @property
    def names(self) -> None:  # type: ignore[override]
        return None

    def submodels(self, model: Model) -> GlmSubmodels:
        assert isinstance(model, GlmModel)
        return StreamedSubmodels(self.streamed, model)


class StreamedSubmodels(GlmSubmodels):
    def __init__(self, streamed: StreamedGlm, model: GlmModel) -> None:
        self.streamed = streamed
        super().__init__(streamed.stand_in, model)

    def solved(self, columns: IntArray, start: FloatArray | None) -> Solution:
        streamed, view = self.streamed, View(self.model.family, columns)
        if not len(columns):
            deviance = streamed.rows.total(partial(_offset_deviance, view))
            return Solution(np.zeros(0), np.zeros((0, 0)), deviance, math.nan)
        try:
            objective, point, _ = streamed.opening(view)
            return solve_streamed(objective, point, self.control)
        except InputError as error:
            if error.code != "no_valid_fit":
                raise
        return Solution(np.zeros(len(columns)), np.zeros((len(columns),) * 2), math.inf, math.nan)

    def score_at(self, coefficients: FloatArray, columns: IntArray) -> float:
        streamed, view = self.streamed, View(self.model.family, columns)
        work = partial(_score_sums, view, coefficients)
        gradient, information = streamed.rows.total(work)
        if (root := cholesky_root(information, SCORE_INFLATION)) is None:
            factor = streamed.rows.total(
                partial(_score_triangle, view, coefficients), stacked_triangles
            )
            root = least_squares(Matrix.from_dense(factor), np.zeros(len(factor))).root
        return float(np.square(gradient @ root).sum())


def _offset_deviance(view: View, part: GlmProblem) -> float:
    return solve_any(view.of(part), None, part.control).deviance


def _at(view: View, coefficients: FloatArray, part: GlmProblem) -> tuple[Observations, FloatArray]:
    return view.of(part), part.observations().linear_predictor(coefficients)


def _score_sums(
    view: View, coefficients: FloatArray, part: GlmProblem
) -> tuple[FloatArray, FloatArray]:
    data, eta = _at(view, coefficients, part)
    terms, matrix = data.row_terms(eta), data.matrix
    scores, weights = data.weighted(terms.score), data.weighted(terms.information)
    return matrix.transpose_matvec(scores), matrix.gram(weights)


def _score_triangle(view: View, coefficients: FloatArray, part: GlmProblem) -> FloatArray:
    data, eta = _at(view, coefficients, part)
    return triangle(data.matrix, data.weighted(data.information_at(eta)))


@dataclass(frozen=True, eq=False)
class _Compared(Problem):
    """One of several models. Their predictors are columns of R, the triangle of all their columns
    side by side, and so have the lengths and angles that they have in the rows."""

    streamed: StreamedGlm
    predictor: Predictor

    @property
    def spec(self) -> GlmSpec:  # type: ignore[override]
        return self.streamed.spec

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return self.streamed.term_parts

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> Model:
        return self.streamed.fit(counts, start)


Distribution.provider(_Compared)(lambda problem: GlmDistribution(problem.streamed.stand_in))


@Restriction.provider(_Compared)
class _ComparedRestriction(StreamedRestriction):
    def __init__(self, compared: _Compared) -> None:
        super().__init__(compared.streamed)
        self.predictor = compared.predictor

    @property
    def form(self) -> Form:
        return super().form._replace(predictors=(self.predictor,))

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        if test != "score":
            return super().change(model, smaller, nesting, test)
        (inner,), outer = nesting.predictors, self.predictor
        kept = np.flatnonzero(~np.isnan(model.coefficients))
        eta, shift = (
            inner.matrix.matvec(smaller.known_coefficients),
            offset_difference(inner, outer),
        )
        # The smaller fit, as coefficients of the larger model.
        at = np.zeros(len(model.names))
        target = eta if shift is None else eta + shift
        at[kept] = least_squares(outer.matrix.select(kept), target).known_coefficients
        return self.submodels(model).score_at(at, kept)


class _Together(NamedTuple):
    factor: FloatArray
    """R of each model's columns and offset in turn."""
    same_offsets: BoolArray
    """For each pair of models."""

    def beside(self, other: "_Together") -> "_Together":
        factor = stacked_triangles(self.factor, other.factor)
        return _Together(factor, self.same_offsets & other.same_offsets)


def side_by_side(problems: Sequence[StreamedGlm], field: str) -> list[Problem]:
    """The problems in a form that can be compared, from a pass that refuses different data."""
    first, widths = problems[0], [len(one.stand_in.design.names) + 1 for one in problems]
    if len({len(one.parts.parts) for one in problems}) > 1:
        raise _other_parts(field)
    first.limits.require_memory(80.0 * sum(widths) ** 2, "These models together")
    builders, sizes = [x.rows.builder for x in problems], [x.survey.n_rows for x in problems]
    parts = list(zip(*(one.parts.parts for one in problems), strict=True))
    found = first.parts.map(partial(_together, builders, sizes, field), parts)
    factor, same = reduce(_Together.beside, (one for one in found if one is not None))
    factor = factor * math.sqrt(len(factor) / sizes[0])  # the mean squares of the rows
    ends = np.cumsum(widths) - 1
    compared: list[Problem] = []
    for problem, width, end, equals in zip(problems, widths, ends, same, strict=True):
        matrix = Matrix.from_dense(factor[:, end + 1 - width : end])
        offset = None if problem.stand_in.offset is None else factor[:, ends[equals.argmax()]]
        compared.append(_Compared(problem, Predictor(matrix, offset)))
    return compared


def _other_parts(field: str) -> InputError:
    return too_large("Comparing models of datasets that are cut into different parts", field)


def _together(
    builders: Sequence[Builder], sizes: Sequence[int], field: str, parts: Sequence[Part]
) -> _Together | None:
    tables = [part() for part in parts]
    if len({(table.row_number(0), table.n_rows) for table in tables}) > 1:
        raise _other_parts(field)
    with np.errstate(all="ignore"):
        found = [one.apply(replace, table) for one, table in zip(builders, tables, strict=True)]
        rows = [np.empty(0, np.int64) if x is None else x.sample.table.row_numbers for x in found]
        for number, own in enumerate(rows):
            if not np.array_equal(own, rows[0]):
                counts = sizes[0], sizes[number]
                raise different_rows(counts, np.setxor1d(own, rows[0])[:8], number, field)
        if not (problems := [one for one in found if one is not None]):
            return None
        for number, problem in enumerate(problems[1:], 1):
            require_same_data(problems[0], problem, number, field)
        sides = [Predictor(one.matrix, one.offset) for one in problems]
        same = np.array([[offset_difference(a, b) is None for b in sides] for a in sides])
        size = len(rows[0])
        columns = (
            matrix.beside(Matrix(size, [np.zeros(size) if offset is None else offset]))
            for matrix, offset in sides
        )
        return _Together(triangle(reduce(Matrix.beside, columns), None), same)
