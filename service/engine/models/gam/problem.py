"""The `gam` model type."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from service.engine.arrays import FloatArray, IntArray
from service.engine.errors import InputError, Notice, listing
from service.engine.glm.families import NegativeBinomial
from service.engine.glm.linalg import weighted_root
from service.engine.glm.model import LinkModel
from service.engine.glm.notices import aliased_notices, not_converged_notice, separation_notice
from service.engine.glm.problem import GlmProblem
from service.engine.glm.solution import Solution
from service.engine.glm.solver import solve
from service.engine.glm.spec import FamilySpec
from service.engine.limits import DEFAULT_LIMITS, Limits
from service.engine.matrix import Matrix
from service.engine.model import Model, Problem
from service.engine.models.gam.report import GamDetails, SmoothSummary, curve, smooth_test
from service.engine.models.gam.smoothness import (
    LOG_THETA_RANGE,
    Choice,
    Criterion,
    Search,
    expected_root,
)
from service.engine.models.gam.terms import SmoothTerm, learn_smooth
from service.engine.sample import Sample
from service.engine.table import Table


@dataclass(frozen=True, kw_only=True)
class GamSpec(FamilySpec):
    """A generalized additive model: a GLM whose formula may hold smooth terms such as `s(x)`."""

    details_type = GamDetails
    formula_smooths = True

    type: Literal["gam"] = "gam"
    smoothness: Criterion = "reml"
    """How smoothness is chosen. Where the dispersion is known, `gcv` minimises the AIC (UBRE)."""

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Problem:
        if self.estimates_theta and self.smoothness != "reml":
            detail = "θ is estimated only with the 'smoothness' 'reml'. Use that, or give 'theta'."
            raise InputError("conflicting_fields", detail, "model.smoothness")
        glm = self.prepare_glm(table, limits)
        terms: list[SmoothTerm] = []
        for smooth in glm.design.terms.smooths:
            room = limits.design_columns - glm.matrix.n_columns - sum(term.width for term in terms)
            terms += learn_smooth(smooth, glm.sample, self.levels, limits, room)
        labels = [term.label for term in terms]
        if repeated := sorted({label for label in labels if labels.count(label) > 1}):
            detail = f"The formula has {listing(repeated)} more than once. Keep one."
            raise InputError("invalid_smooth", detail, "model.formula")
        matrix = _with_smooths(glm.matrix, terms, glm.sample.table)
        if matrix.n_columns >= glm.sample.n_obs:
            detail = (
                f"The model has {matrix.n_columns} coefficients for {glm.sample.n_obs:g} rows. Lower "
                "k in s(), or use fewer terms."
            )
            raise InputError("too_few_rows", detail, "model.formula")
        return GamProblem(self, glm.sample, replace(glm, matrix=matrix), tuple(terms))


def _with_smooths(parametric: Matrix, terms: Sequence[SmoothTerm], table: Table) -> Matrix:
    for term in terms:
        parametric = parametric.beside(Matrix.from_dense(term.columns(table)))
    return parametric


@dataclass(frozen=True, kw_only=True, eq=False)
class GamModel(LinkModel):
    details: GamDetails
    terms: tuple[SmoothTerm, ...]
    position: FloatArray
    """Where the search for the smoothing parameters ended, for a refit to start from."""

    def matrix(self, table: Table) -> Matrix:
        return _with_smooths(self.design.matrix(table), self.terms, table)

    def describe(self, level: float) -> GamDetails:
        smooths = self.details.smooths
        return GamDetails(tuple(replace(s, curve=s.curve.with_band(level)) for s in smooths))


@dataclass(frozen=True, eq=False)
class GamProblem(Problem):
    spec: GamSpec
    sample: Sample
    glm: GlmProblem
    """Its matrix has the smooths' columns too."""
    terms: tuple[SmoothTerm, ...]

    def _spans(self) -> Iterator[tuple[SmoothTerm, slice]]:
        start = len(self.glm.design.names)
        for term in self.terms:
            yield term, slice(start, start + term.width)
            start += term.width

    def _owners(self) -> tuple[IntArray, int]:
        owners, count = np.full(self.glm.matrix.n_columns, -1), 0
        for term, span in self._spans():
            owners[span.start : span.start + term.n_penalised] = count
            count += term.n_penalised > 0
        return owners, count

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GamModel:
        with np.errstate(all="ignore"):
            return self._fit(counts, start.position if isinstance(start, GamModel) else None)

    def _fit(self, counts: FloatArray | None, position: FloatArray | None) -> GamModel:
        """The penalty settles every shrunk coefficient, so aliasing and separation can arise only
        in the GLM of the others. That GLM is also the start, and gives a well-conditioned basis."""
        glm, frequency = self.glm, self.sample.counted(counts)
        rows = slice(None) if frequency is None else np.flatnonzero(frequency)
        data = glm.observations(counts=counts).take(rows)
        owners, count = self._owners()
        free, shrunk = np.flatnonzero(owners < 0), np.flatnonzero(owners >= 0)
        straight = solve(data.select(free), control=glm.control)
        kept = free[straight.kept]
        basis = weighted_root(data.matrix.select(kept), data.weights)
        turned = Matrix.from_dense(data.matrix.select(kept).matmul(basis))
        transform = np.zeros((len(owners), len(kept) + len(shrunk)))
        transform[kept, : len(kept)] = basis
        transform[shrunk, len(kept) + np.arange(len(shrunk))] = 1
        first = turned.transpose_matvec(
            data.weighted(data.matrix.select(free).matvec(straight.known_coefficients))
        )
        search = Search(
            replace(data, matrix=turned.beside(data.matrix.select(shrunk))),
            np.append(np.full(len(kept), -1), owners[shrunk]),
            count,
            self.spec.smoothness,
            None if glm.weights is None else glm.weights[rows],
            None if frequency is None else frequency[rows],
            self.spec.estimates_theta,
        )
        choice = search.choose(np.append(first, np.zeros(len(shrunk))), position)
        null_space = np.zeros((len(owners), len(free) - len(kept)))
        null_space[free] = straight.null_space.reshape(len(free), -1) if null_space.size else 0
        infinite = tuple(free[list(straight.infinite)].tolist())
        return self._model(choice, transform, null_space, infinite, search.n_obs, counts)

    def _model(
        self,
        choice: Choice,
        transform: FloatArray,
        null_space: FloatArray,
        infinite: tuple[int, ...],
        n_obs: float,
        counts: FloatArray | None,
    ) -> GamModel:
        glm, fit, family = self.glm, choice.fit, choice.data.family
        turned_root = expected_root(choice.data, fit)
        influence = np.eye(len(turned_root)) - turned_root @ turned_root.T * fit.ridge
        # Each column of the turned problem belongs to the term of the last column that it mixes.
        used = np.flatnonzero(transform.any(axis=1))
        place = len(transform) - 1 - (transform[::-1] != 0).argmax(axis=0)
        edf, wider_edf = np.zeros((2, len(transform)))
        edf[place] = influence.diagonal()
        wider_edf[place] = 2 * influence.diagonal() - (influence * influence.T).sum(axis=1)
        df_residual = n_obs - edf.sum()
        dispersion = fit.sums.pearson / df_residual if family.estimates_dispersion else 1.0
        wald_df = df_residual if family.estimates_dispersion else math.inf
        coefficients = np.full(len(transform), np.nan)
        coefficients[used] = transform[used] @ fit.coefficients
        root = transform @ turned_root * np.sqrt(dispersion)
        solution = Solution(coefficients, root, fit.sums.deviance, fit.sums.pearson)
        known = solution.known_coefficients

        data = replace(glm.observations(counts=counts), family=family)
        weights = data.weighted(
            np.nan_to_num(data.row_terms(data.linear_predictor(known)).information)
        )
        summaries = []
        for term, span in self._spans():
            own = used[(used >= span.start) & (used < span.stop)]
            rank = float(wider_edf[span].sum())
            products = data.matrix.select(own).sandwich(weights)
            test = smooth_test(known[own], root[own], products, rank, wald_df)
            variables = tuple(variable.label for variable in term.smooth.variables)
            shape = curve(term, known[span], root[span])
            summaries.append(
                SmoothSummary(term.label, variables, float(edf[span].sum()), rank, *test, shape)
            )

        names = glm.design.names + tuple(
            f"{term.label}.{number + 1}" for term in self.terms for number in range(term.width)
        )
        statistics = {"dispersion": float(dispersion), "edf": float(edf.sum())}
        if isinstance(family, NegativeBinomial):
            statistics["theta"] = family.theta
        offset = () if self.spec.offset is None else (self.spec.offset,)
        notices = self._notices(choice, names, coefficients, infinite, summaries)
        model = GamModel(
            spec=self.spec,
            inputs=tuple(dict.fromkeys(glm.design.terms.columns + offset)),
            names=names,
            coefficients=coefficients,
            covariance_root=root,
            wald_df=float(wald_df),
            n_obs=n_obs,
            n_parameters=float(edf.sum()) + family.estimates_dispersion + self.spec.estimates_theta,
            df_residual=float(df_residual),
            deviance=fit.sums.deviance,
            log_likelihood=glm.log_likelihood(family, solution, self.sample.counted(counts)),
            converged=choice.converged and all(notice.code != "separation" for notice in notices),
            iterations=choice.iterations,
            notices=notices,
            statistics=statistics,
            details=GamDetails(tuple(summaries)),
            design=glm.design,
            coding=glm.coding,
            pearson=fit.sums.pearson,
            null_space=null_space,
            terms=self.terms,
            position=choice.position,
        )
        null = {
            "null_deviance": glm.null_deviance(model, counts),
            "df_null": n_obs - glm.design.intercept,
        }
        return replace(model, statistics=null | statistics)

    def _notices(
        self,
        choice: Choice,
        names: tuple[str, ...],
        coefficients: FloatArray,
        infinite: tuple[int, ...],
        summaries: list[SmoothSummary],
    ) -> tuple[Notice, ...]:
        notices = [*aliased_notices(names, coefficients), *self.glm.count_notices]
        data, sums = choice.data, choice.fit.sums
        if infinite:
            notices.append(separation_notice([names[index] for index in infinite]))
        elif data.means == (0, 1) and sums.deviance < 1e-2 and not (data.response % 1).any():
            notices.append(
                separation_notice([term.label for term in self.terms], "Lower k in s().")
            )
        elif not choice.converged:
            notices.append(not_converged_notice(choice.iterations))
        if self.spec.estimates_theta and choice.position[-1] > LOG_THETA_RANGE[1] - 6:
            message = (
                "θ runs to infinity: the counts vary no more than Poisson counts. Use that family."
            )
            notices.append(Notice("boundary", message))
        tight = tuple(
            term.label
            for term, summary in zip(self.terms, summaries, strict=True)
            if term.n_penalised > 2 and summary.edf > 0.95 * term.width
        )
        if tight:
            message = (
                f"{listing(tight)} uses nearly all the freedom that its basis has, so the true curve "
                "may be less smooth than this one. Raise k in s(), and see whether the fit changes."
            )
            notices.append(Notice("small_basis", message, tight))
        return tuple(notices)

    def simulate(self, model: Model, random: np.random.Generator) -> "GamProblem":
        glm = self.glm.simulate(model, random)
        return replace(self, sample=glm.sample, glm=glm)

    def seconds(self) -> float:
        return 0.03 + 12 * self.glm.seconds()
