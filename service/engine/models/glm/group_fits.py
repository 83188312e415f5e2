"""One GLM for each group of rows, from one design and a stacked fit."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.design.mathematics import MATHEMATICS
from service.engine.design.syntax import Expression
from service.engine.frame.table import Categorical
from service.engine.irls.boundary import reachable_edges
from service.engine.models.glm.advice import advise
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem, least_squares_statistics
from service.engine.models.glm.screen import cleared
from service.engine.models.glm.stack import Stack, stacks
from service.engine.numerics.solution import Solution
from service.engine.protocol.capability import Lack
from service.engine.protocol.group_fits import GroupFits
from service.engine.protocol.model import Model
from service.engine.protocol.review import reviewed

MOST_COLUMNS = 40
"""With more, a group's own arithmetic outweighs the overhead that a stack saves."""
_ROW_FUNCTIONS = frozenset({"", "I", "offset", "log", *MATHEMATICS})


@GroupFits.provider(GlmProblem)
def _group_fits(problem: GlmProblem) -> GroupFits | Lack:
    spec, data = problem.spec, problem.observations()
    plain = problem.estimator == "ml" and not (problem.control.newton or spec.estimates_shape)
    regular = data.family.is_concave(data.link) and not reachable_edges(data)
    narrow = 0 < problem.matrix.n_columns <= MOST_COLUMNS
    if plain and regular and narrow and spec.prevalence is None and _learns_nothing(problem):
        return GlmGroupFits(problem)
    return GroupFits.lack


def _learns_nothing(problem: GlmProblem) -> bool:
    """Whether a row's values do not depend on other rows, apart from a factor's levels."""
    spec, design, response = problem.spec, problem.design, problem.coding.expression
    if design.bases or response.bases or problem.sample.formula_drops:
        return False
    fields = ("weights", "frequency_weights", "offset", "subset")
    # Computed weights have become a column named by their text, which has to be parsed again.
    computed = [text for text in (spec.weights, spec.frequency_weights) if text and "(" in text]
    names = [name for name in problem.sample.table.names if name not in computed]
    try:
        options = [one.tree for one in spec.expressions(names, *fields)]
    except InputError:
        return False
    terms = [one for one in design.terms.expressions if not _is_factor_of_column(one)]
    nodes = (node for one in (*terms, *response.variables, *options) for node in one.walk())
    return all(node.function in _ROW_FUNCTIONS for node in nodes)


def _is_factor_of_column(node: Expression) -> bool:
    kinds = [operand.kind for operand in node.operands]
    return node.function in ("factor", "as.factor") and kinds == ["column"]


class GlmGroupFits(GroupFits):
    def __init__(self, problem: GlmProblem) -> None:
        self.problem = problem
        offsets = problem.spec.offset_columns(problem.sample.table)
        self.inputs = tuple(dict.fromkeys(problem.design.columns + offsets))

    def fit(self, bounds: IntArray) -> dict[int, Model]:
        models: dict[int, Model] = {}
        usual = np.flatnonzero(self._usual(bounds))
        with np.errstate(all="ignore"):
            for groups, stack in stacks(self.problem.observations(), bounds, usual):
                models.update(self._models(stack, groups, bounds))
        return models

    def _usual(self, bounds: IntArray) -> BoolArray:
        """Which groups have rows to spare, every level, and a response of the same kind as all."""
        problem, starts, sizes = self.problem, bounds[:-1], np.diff(bounds)
        response, table = problem.response, problem.sample.table
        usual = sizes > problem.matrix.n_columns
        usual &= np.minimum.reduceat(response, starts) < np.maximum.reduceat(response, starts)
        if not problem.spec.numeric_response and problem.trials is None:
            shares = np.logical_or.reduceat((response > 0) & (response < 1), starts)
            usual &= shares == shares.any()
        factors = {coding.column for coding in problem.design.factors.values()}
        for name in self.inputs:
            if name in factors or isinstance(table.column(name), Categorical):
                factor = table.column(name).categorical().compact()
                width = len(factor.levels)
                cells = np.unique(np.repeat(np.arange(len(sizes)), sizes) * width + factor.codes)
                usual &= np.bincount(cells // width) == width
        return usual

    def _models(
        self, stack: Stack, groups: IntArray, bounds: IntArray
    ) -> Iterator[tuple[int, GlmModel]]:
        problem, family, width = self.problem, stack.family, self.problem.matrix.n_columns
        spec, design, frequency = problem.spec, problem.design, problem.sample.frequency
        fit = stack.fit(problem.control)
        null = self._null_deviance(stack)
        kept = np.flatnonzero(fit.settled & np.isfinite(null))
        sizes = np.diff(bounds) if frequency is None else np.add.reduceat(frequency, bounds[:-1])
        n_obs = sizes[groups].astype(np.float64)
        estimated = family.estimates_dispersion
        linear = spec.family == "gaussian" and stack.is_linear
        dispersions = fit.pearson / (n_obs - width) if estimated else np.ones(len(groups))
        roots = np.zeros_like(fit.inverse)
        roots[kept] = np.linalg.cholesky(fit.inverse[kept])
        scaled = roots * np.sqrt(dispersions)[:, None, None]
        clear = cleared(problem, stack, fit).tolist()
        numbers = np.column_stack([n_obs, fit.deviance, fit.pearson, dispersions, null]).tolist()
        fixed = {} if spec.theta is None else {"theta": spec.theta}
        no_directions, ends = np.empty((0, 0)), bounds.tolist()
        for at, group in zip(kept.tolist(), groups[kept].tolist(), strict=True):
            size, deviance, pearson, dispersion, null_deviance = numbers[at]
            first, end = ends[group : group + 2]
            if clear[at]:
                response = problem.response[first:end]
                log_likelihood = family.log_likelihood(response, deviance, None, None)
            else:
                own = problem.take(np.arange(first, end))
                solution = Solution(fit.coefficients[at], roots[at], deviance, pearson)
                log_likelihood = own.log_likelihood(family, solution, own.sample.frequency)
            against_null = {"null_deviance": null_deviance, "df_null": size - design.intercept}
            statistics = {"dispersion": dispersion, **fixed}
            model = GlmModel(
                spec=spec,
                inputs=self.inputs,
                names=design.names,
                coefficients=fit.coefficients[at],
                covariance_root=scaled[at],
                wald_df=size - width if estimated else math.inf,
                n_obs=size,
                n_parameters=width + estimated,
                df_residual=size - width,
                deviance=deviance,
                log_likelihood=log_likelihood,
                iterations=int(fit.iterations[at]),
                statistics=against_null | statistics,
                design=design,
                coding=problem.coding,
                pearson=pearson,
                null_space=no_directions,
            )
            if linear:
                against_null |= least_squares_statistics(model, *against_null.values())
                model = replace(model, statistics=against_null | statistics)
            if not clear[at]:
                notices = own.count_notices() + advise(own, model, solution)
                model = reviewed(own, replace(model, notices=notices))
            yield group, model

    def _null_deviance(self, stack: Stack) -> FloatArray:
        if not self.problem.design.intercept:
            zeros = np.zeros_like(stack.response)
            return stack.deviance(zeros if stack.offset is None else stack.offset)
        if stack.offset is None:
            return stack.deviance(stack.link.apply(stack.mean(stack.response))[:, None])
        fit = replace(stack, columns=stack.columns[:, :1]).fit(self.problem.control)
        return np.where(fit.settled, fit.deviance, np.nan)
