"""A GLM's special cases, and the tests against them."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import Notice
from service.engine.families.families import POISSON, NegativeBinomial, Power
from service.engine.irls.bias_reduction import JeffreysPenalty, has_penalty
from service.engine.irls.power import DOWNWARDS, UPWARDS
from service.engine.models.glm.model import GlmModel, LinkModel
from service.engine.models.glm.penalised import PenalisedProblem
from service.engine.models.glm.problem import GlmProblem
from service.engine.models.glm.profile import GlmProfile
from service.engine.models.glm.submodels import GlmColumnFits, GlmSubmodels, score_statistic
from service.engine.protocol.model import Model
from service.engine.protocol.restriction import (
    Choice,
    Form,
    Nesting,
    Predictor,
    Restriction,
    Scale,
    TestName,
)

FREE_THETA = "negative binomial with an estimated θ"
THETA_TESTS = Choice(("lr",), "only the likelihood compares models that differ in θ")
FREE_POWER = "Tweedie with an estimated power"
POWER_TESTS = Choice(("lr",), "only the likelihood compares models that differ in their power")

Restriction.withhold(
    PenalisedProblem,
    "a penalty shrinks the estimates, so the ratio of two likelihoods is not χ²",
    "model.penalty",
)


class FamilyRestriction(Restriction):
    """What holds for any model with one linear predictor in a GLM family."""

    def __init__(self, problem: GlmProblem) -> None:
        self.problem = problem
        self.by_deviance = not problem.spec.estimates_shape

    @property
    def form(self) -> Form:
        problem, spec = self.problem, self.problem.spec
        free = FREE_POWER if spec.estimates_power else FREE_THETA
        return Form(
            free if spec.estimates_shape else spec.distribution(),
            spec.link_function.name,
            (Predictor(problem.matrix, problem.offset),),
            () if problem.estimator == "ml" else (problem.estimator,),
        )

    @property
    def coded_response(self) -> tuple[FloatArray, FloatArray | None]:
        return self.problem.response, self.problem.weights

    def holds(self, smaller: Form) -> Nesting | None:
        """An estimated θ holds every given one, and the Poisson at its limit."""
        if self.problem.spec.estimates_power:
            return self._holds_power(smaller)
        if not self.problem.spec.estimates_theta:
            return super().holds(smaller)
        if not self.form.is_like(smaller._replace(family=FREE_THETA)):
            return None
        if smaller.family == FREE_THETA:
            reason = "deviances at different values of θ are not comparable"
            return Nesting(smaller.predictors, Choice(("lr", "wald"), reason))
        if smaller.family == POISSON:
            return Nesting(smaller.predictors, THETA_TESTS, "1/θ = 0")
        given = isinstance(smaller.family, NegativeBinomial)
        return Nesting(smaller.predictors, THETA_TESTS) if given else None

    def _holds_power(self, smaller: Form) -> Nesting | None:
        """An estimated power holds every given one in the range of its search."""
        family = smaller.family
        if not self.form.is_like(smaller._replace(family=FREE_POWER)):
            return None
        if family == FREE_POWER:
            reason = "deviances at different powers are not comparable"
            return Nesting(smaller.predictors, Choice(("lr", "wald"), reason))
        if not isinstance(family, Power) or family.name != "tweedie":
            return None
        inside = DOWNWARDS[-1] <= family.power <= UPWARDS[-1]
        return Nesting(smaller.predictors, POWER_TESTS) if inside else None

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        problem = self.problem
        if self.by_deviance:
            return smaller.deviance - model.deviance
        if problem.spec.estimates_power:  # a fit at a given power reports no likelihood
            assert isinstance(smaller, LinkModel)
            peak = problem.tweedie_peak(smaller.family, smaller.deviance, problem.sample.frequency)
            return 2 * (model.log_likelihood - peak.log_likelihood)
        return super().change(model, smaller, nesting, test)

    def scale(self, model: Model, test: TestName = "lr") -> Scale:
        assert isinstance(model, LinkModel)
        if test == "f" and not model.family.estimates_dispersion:
            return Scale(notices=(_fixed_dispersion(model, "is the χ² test over its df"),))
        return Scale(model.dispersion, model.wald_df)

    def table_scale(self, model: Model, test: TestName, sequential: bool) -> Scale:
        """As `anova.glm` has it for a sequence, and `car::Anova` otherwise."""
        assert isinstance(model, LinkModel)
        scale = self.scale(model, test)
        if test == "f" and not (sequential or model.family.estimates_dispersion):
            pearson = model.pearson / model.df_residual if model.df_residual > 0 else math.nan
            notice = _fixed_dispersion(model, "uses Pearson's estimate, as a quasi family would")
            scale = Scale(pearson, model.df_residual, (notice,))
        if not model.spec.estimates_shape:
            return scale
        held, code = (
            ("θ", "fixed_theta") if model.spec.estimates_theta else ("The power", "fixed_power")
        )
        message = (
            f"{held} is held at the full model's estimate in every row. To estimate it anew in "
            "each model, use 'compare'."
        )
        return scale._replace(notices=(Notice(code, message), *scale.notices))

    def null_space(self, model: Model) -> FloatArray:
        assert isinstance(model, LinkModel)
        return model.null_space if model.null_space.size else super().null_space(model)


@Restriction.provider(GlmProblem)
class GlmRestriction(FamilyRestriction):
    """The analysis of deviance (McCullagh and Nelder 1989, §2.3)."""

    chi_square_wald = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.design.names

    @property
    def tests(self) -> Choice:
        problem = self.problem
        if problem.estimator == "bias_reduced" and has_penalty(problem.observations()):
            return Choice(("lr", "wald"), "a bias-reduced fit has penalised likelihood-ratio tests")
        if problem.estimator != "ml":
            return Choice(
                ("wald",), f"here the estimator '{problem.estimator}' maximises no likelihood"
            )
        if problem.spec.distribution().estimates_dispersion:
            return Choice(("f", "lr", "score", "wald"))
        return Choice(("lr", "f", "score", "wald"))

    def submodels(self, model: Model) -> GlmSubmodels:
        assert isinstance(model, GlmModel)
        return GlmSubmodels(self.problem, model)

    def profile(self, model: Model) -> GlmProfile:
        assert isinstance(model, GlmModel)
        return GlmProfile(self.problem, model)

    def column_fits(self) -> GlmColumnFits | None:
        plain = self.problem.estimator == "ml" and not self.problem.spec.estimates_shape
        return GlmColumnFits(self.problem) if plain else None

    @property
    def fits_per_submodel(self) -> float:
        return 0.0 if self.problem.observations().is_linear else 1.0

    @property
    def profiles_by_default(self) -> bool:
        return True

    @property
    def fits_per_profile(self) -> float:
        return self.fits_per_submodel * (1 if self.problem.estimator == "ml" else 12)

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        problem, (inner,) = self.problem, nesting.predictors
        data = problem.observations()
        nested = replace(data, matrix=inner.matrix, offset=inner.offset)
        if problem.estimator == "bias_reduced":
            return JeffreysPenalty.of(data, model.coefficients, problem.control).rise(nested)[0]
        if test != "score":
            return super().change(model, smaller, nesting, test)
        columns = problem.matrix.select(np.flatnonzero(~np.isnan(model.coefficients)))
        return score_statistic(data, nested.linear_predictor(smaller.known_coefficients), columns)


def _fixed_dispersion(model: LinkModel, used: str) -> Notice:
    message = (
        f"The {model.spec.family} family has no dispersion to estimate, so this F test {used}. "
        "Use the test 'lr', or a quasi family."
    )
    return Notice("fixed_dispersion", message)
