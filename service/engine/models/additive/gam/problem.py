"""The `gam` model type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice, listing
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.families.families import NegativeBinomial
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.irls.boundary import on_edge
from service.engine.models.additive.gam.criteria import Criterion
from service.engine.models.additive.gam.estimation import GamEstimate, estimate_gam
from service.engine.models.additive.gam.model import GamModel, estimated_columns, variances
from service.engine.models.additive.gam.report import GamDetails, SmoothSummary, curve, smooth_test
from service.engine.models.additive.gam.smoothness import LOG_THETA_POISSON, has_many_rows
from service.engine.models.additive.gam.terms import (
    SmoothTerm,
    learn_smooth,
    spans,
    with_smooths,
)
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.problem import GlmProblem, build_problem
from service.engine.numerics.solution import Control
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import aliased_notices, not_converged_notice, separation_notice
from service.engine.protocol.terms import TermPart

FULL_BASIS = 0.95
"""A smooth with this share of its basis's degrees of freedom is held back by k, not the penalty."""
FEW_PENALISED = 2
"""A basis with no more curved functions than this was made small on purpose."""
SEPARATED_DEVIANCE = 1e-2
"""Below this every 0 and 1 is fitted to within half a percent, which only separation achieves."""
SEPARATED_SHARE = 1e-2
"""Of a constant mean's deviance. On many rows even the weakest penalty leaves nearly so much."""


@dataclass(frozen=True, kw_only=True)
class GamSpec(FamilySpec, stored_as="GamSpec"):
    """A generalized additive model: a GLM whose formula may hold smooth terms such as `s(x)`."""

    details_type = GamDetails
    formula_smooths = True

    type: Literal["gam"] = "gam"
    smoothness: Criterion = "reml"
    """How smoothness is chosen. Where the dispersion is known, `gcv` minimises the AIC (UBRE)."""

    @property
    def no_sampling_weights(self) -> Lack | None:
        return None

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Problem:
        if self.estimates_theta and self.smoothness != "reml":
            detail = "θ is estimated only with the 'smoothness' 'reml'. Use that, or give 'theta'."
            raise InputError("conflicting_fields", detail, "model.smoothness")
        glm = build_problem(self, table, Control(limits=limits))
        terms: list[SmoothTerm] = []
        for smooth in glm.design.terms.smooths:
            room = limits.design_columns - glm.matrix.n_columns - sum(term.width for term in terms)
            terms += learn_smooth(smooth, glm.sample, self.levels, limits, room)
        labels = [term.label for term in terms]
        if repeated := sorted({label for label in labels if labels.count(label) > 1}):
            detail = f"The formula has {listing(repeated)} more than once. Keep one."
            raise InputError("invalid_smooth", detail, "model.formula")
        matrix = with_smooths(glm.matrix, terms, glm.sample.table)
        if matrix.n_columns >= glm.sample.n_obs:
            detail = (
                f"The model has {matrix.n_columns} coefficients for {glm.sample.n_obs:g} rows. "
                "Lower k in the smooths, or use fewer terms."
            )
            raise InputError("too_few_rows", detail, "model.formula")
        return GamProblem(self, glm.sample, replace(glm, matrix=matrix), tuple(terms))


@dataclass(frozen=True, eq=False)
class GamProblem(Problem):
    spec: GamSpec
    sample: Sample
    glm: GlmProblem
    """Its matrix has the smooths' columns too."""
    terms: tuple[SmoothTerm, ...]

    @property
    def names(self) -> tuple[str, ...]:
        numbered = (f"{term.label}.{at + 1}" for term in self.terms for at in range(term.width))
        return (*self.glm.design.names, *numbered)

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        design = self.glm.design
        ends = np.cumsum([len(design.names), *(term.width for term in self.terms)])
        spans = (np.arange(*span) for span in pairwise(ends))
        smooths = tuple(zip((term.label for term in self.terms), spans, strict=True))
        return (replace(TermPart.of(design), smooths=smooths),)

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GamModel:
        position = start.position if isinstance(start, GamModel) else None
        with np.errstate(all="ignore"):
            found = estimate_gam(self.glm, self.terms, self.spec.smoothness, counts, position)
            model = self._model(found, counts)
            null = {
                "null_deviance": self.glm.null_deviance(model, counts),
                "df_null": found.n_obs - self.glm.design.intercept,
            }
        return replace(model, statistics=null | model.statistics)

    def _model(self, found: GamEstimate, counts: FloatArray | None) -> GamModel:
        glm, solution, family = self.glm, found.solution, found.choice.fit.data.family
        edf = float(found.edf.sum())
        statistics = {"dispersion": found.dispersion, "df_effective": edf}
        if isinstance(family, NegativeBinomial):
            statistics["theta"] = family.theta
        if self.spec.prevalence is not None:
            statistics["case_control_offset"] = glm.coding.case_control_offset
        offset = self.spec.offset_columns(self.sample.table)
        products = self._products(found)
        summaries = self._summaries(found, products)
        notices = self._notices(found, summaries)
        separated = bool(solution.infinite) or _smooths_separate(found)
        return GamModel(
            spec=self.spec,
            inputs=tuple(dict.fromkeys(glm.design.terms.columns + offset)),
            names=self.names,
            coefficients=solution.coefficients,
            covariance_root=found.covariance_root,
            wald_df=found.wald_df,
            n_obs=found.n_obs,
            n_parameters=edf + family.estimates_dispersion + self.spec.estimates_theta,
            df_residual=found.df_residual,
            deviance=solution.deviance,
            log_likelihood=glm.log_likelihood(family, solution, self.sample.counted(counts)),
            converged=solution.converged and not separated,
            separated=separated,
            on_boundary=self._theta_at_limit(found) or _stuck_at_edge(found),
            iterations=found.choice.iterations,
            notices=notices,
            statistics=statistics,
            details=GamDetails(summaries),
            design=glm.design,
            coding=glm.coding,
            pearson=solution.pearson,
            null_space=solution.null_space,
            terms=self.terms,
            position=found.choice.position,
            products=products,
            details_variances=variances(found.covariance_root),
        )

    def _products(self, found: GamEstimate) -> tuple[FloatArray, ...]:
        places = spans(self.terms, len(self.glm.design.names))
        columns = (estimated_columns(found.solution.coefficients, span) for _, span in places)
        return tuple(found.information[np.ix_(own, own)] for own in columns)

    def _summaries(
        self, found: GamEstimate, products: Sequence[FloatArray]
    ) -> tuple[SmoothSummary, ...]:
        known, root, summaries = found.solution.known_coefficients, found.covariance_root, []
        for at, (term, span) in enumerate(spans(self.terms, len(self.glm.design.names))):
            own = estimated_columns(found.solution.coefficients, span)
            rank = float(found.wider_edf[span].sum())
            statistic, p_value = smooth_test(
                known[own], root[own], products[at], rank, found.wald_df
            )
            summary = SmoothSummary(
                term=term.label,
                columns=tuple(variable.label for variable in term.smooth.variables),
                df_effective=float(found.edf[span].sum()),
                df_reference=rank,
                statistic=statistic,
                p_value=p_value,
                curve=curve(term, known[span], root[span]),
            )
            summaries.append(summary)
        return tuple(summaries)

    def _theta_at_limit(self, found: GamEstimate) -> bool:
        return self.spec.estimates_theta and bool(found.choice.position[-1] > LOG_THETA_POISSON)

    def _notices(
        self, found: GamEstimate, summaries: Sequence[SmoothSummary]
    ) -> tuple[Notice, ...]:
        names, choice = self.names, found.choice
        notices = [
            *aliased_notices(names, found.solution.coefficients),
            *self.glm.count_notices(sandwich=False),
        ]
        if found.solution.infinite:
            notices.append(separation_notice([names[index] for index in found.solution.infinite]))
        elif _smooths_separate(found):
            notices.append(
                separation_notice([term.label for term in self.terms], "Lower k in the smooths.")
            )
        elif not choice.converged:
            notices.append(not_converged_notice(choice.iterations))
        if _stuck_at_edge(found):
            message = (
                f"The {self.spec.link_function.name} link takes some fitted means to the end of "
                "their range, where smoothness cannot be chosen. Use a link that keeps them "
                "inside it, such as logit for proportions or log for counts."
            )
            notices.append(Notice("boundary", message))
        if self._theta_at_limit(found):
            message = (
                "θ runs to infinity: the counts vary no more than Poisson counts. Use that family."
            )
            notices.append(Notice("boundary", message))
        tight = tuple(
            term.label
            for term, summary in zip(self.terms, summaries, strict=True)
            if term.n_penalised > FEW_PENALISED and summary.df_effective > FULL_BASIS * term.width
        )
        if tight:
            message = (
                f"{listing(tight)} uses nearly all the freedom that its basis has, so the true "
                "curve may be less smooth. Raise its k, and see whether the fit changes."
            )
            notices.append(Notice("small_basis", message, tight))
        return tuple(notices)

    def simulate(self, model: Model, random: np.random.Generator) -> "GamProblem":
        glm = self.glm.simulate(model, random)
        return replace(self, sample=glm.sample, glm=glm)

    def seconds(self) -> float:
        one = self.glm.seconds()
        return 0.1 + 3 * one if has_many_rows(self.glm.matrix) else 0.03 + 12 * one


def _stuck_at_edge(found: GamEstimate) -> bool:
    fit = found.choice.fit
    return not found.choice.converged and on_edge(fit.data, fit.coefficients)


def _smooths_separate(found: GamEstimate) -> bool:
    data, deviance = found.choice.fit.data, found.choice.fit.point.sums.deviance
    if data.means != (0, 1):
        return False
    limit = SEPARATED_DEVIANCE
    if found.choice.at_weakest:
        limit = max(limit, SEPARATED_SHARE * data.constant_deviance(data.central_mean))
    return deviance < limit and not (data.response % 1).any()
