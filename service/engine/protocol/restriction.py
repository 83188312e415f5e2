"""The capability behind likelihood-ratio and score tests, profiles and nested comparisons.

restriction = problem.require(Restriction, "A likelihood-ratio test")
restriction.tests                         which tests the type allows, and why no others
restriction.submodels(model).without(c)   a refit with the coefficients c at zero
restriction.profile(model)                refits with one coefficient held at a value
restriction.holds(other.form)             how another model's distribution is a case of this one's
"""

import math
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError, Notice
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.profile import Profile
from service.engine.protocol.terms import ModelTerm

TestName = Literal["lr", "f", "score", "wald"]


class Choice(NamedTuple):
    allowed: tuple[TestName, ...]
    """The default comes first."""
    reason: str = ""
    """Why there are no others."""

    def pick(self, asked: TestName | None) -> TestName:
        if asked is None or asked in self.allowed:
            return asked or self.allowed[0]
        names = " or ".join(f"'{name}'" for name in self.allowed)
        detail = f"The test '{asked}' does not apply: {self.reason}. Use {names}."
        raise InputError("unsupported", detail, "test")


class Scale(NamedTuple):
    """The dispersion that divides a change in deviance, and its degrees of freedom."""

    dispersion: float = 1.0
    df: float = math.inf
    notices: tuple[Notice, ...] = ()


class Subfit(NamedTuple):
    """A fit with some coefficients at zero."""

    deviance: float
    """NaN if the fit failed. For a type with no saturated model, −2 log L and a constant."""
    rank: float
    """The difference between two fits is the df of their test."""
    coefficients: FloatArray | None = None
    """One for each of the full model's, NaN where absent or aliased."""
    regular: bool = True
    """False under separation or on a boundary, where a test's distribution is in doubt."""
    statistics: dict[str, float] | None = None
    """The estimates that are not coefficients, such as θ."""
    dropped: IntArray | None = None
    """What `without` was given, where `score` needs to know."""


class Submodels(ABC):
    """Refits of one fitted model on its own rows. The terms that stay keep their coding."""

    exact_root: FloatArray | None = None
    """Where the deviance is exactly quadratic, L with LLᵀ the inverse of half its Hessian. Every
    refit then follows from the estimate, and no row is read again."""

    @abstractmethod
    def without(self, dropped: IntArray) -> Subfit:
        """`dropped` holds the coefficients of whole terms, and may be empty."""

    @abstractmethod
    def score(self, smaller: Subfit, larger: Subfit) -> float:
        """Rao's UᵀI⁻¹U for the larger model at the smaller fit, in the units of the deviance."""


class ColumnFit(NamedTuple):
    log_likelihood: float
    """NaN if the fit failed, or has as many coefficients as rows and so no error variance."""
    n_parameters: float
    df_residual: float = math.nan
    deviance: float = math.nan
    coefficients: FloatArray | None = None
    """One for each column of the whole design, to start a neighbour from."""


class ColumnFits(ABC):
    """Quick maximum-likelihood fits of some of a design's columns, with no fit of all of them."""

    @abstractmethod
    def fit(self, columns: IntArray, start: FloatArray | None) -> ColumnFit:
        """`start` is the `coefficients` of an earlier one."""

    @abstractmethod
    def seconds(self) -> float:
        """A guess at the time of one."""


class Predictor(NamedTuple):
    matrix: Matrix
    offset: FloatArray | None = None


def same_columns(first: Predictor, second: Predictor) -> bool:
    """Whether they have the same columns, in any order. A REML likelihood changes with a coding."""
    ours, theirs = ({own.tobytes() for own in one.matrix.dense().T} for one in (first, second))
    return ours == theirs


class Form(NamedTuple):
    """What a model says about the response, in terms that every type shares."""

    family: object
    """A GLM's `Family`, or a name for any other distribution."""
    link: str
    predictors: tuple[Predictor, ...]
    """One for each of the problem's `term_parts`."""
    options: tuple[object, ...] = ()
    """Whatever else two models have to agree in, such as their classes or their estimator."""

    def is_like(self, other: "Form") -> bool:
        """Whether the two differ in nothing but their predictors."""
        return (self.family, self.link, self.options) == (other.family, other.link, other.options)


class Nesting(NamedTuple):
    """How a smaller model is a special case of a larger one, if the larger's columns span it."""

    predictors: tuple[Predictor, ...]
    """The smaller model, written with one predictor for each of the larger's."""
    tests: Choice
    """Empty where the statistics have no known distribution; `reason` then says why."""
    boundary: str | None = None
    """What the smaller model fixes at an end of its range, such as `1/θ = 0`."""


class Restriction(Capability):
    """The model has special cases, with coefficients or other parameters held, to test against."""

    lack = Lack("it is not fitted by maximum likelihood")

    by_deviance: bool = False
    """Whether nested fits are compared by their deviances over `scale`, and not by −2 log L."""
    penalised: bool = False
    """Whether degrees of freedom are effective ones, so that tests are approximate and a larger
    model need not fit better."""
    chi_square_wald: bool = False
    """Whether Wald tests with the model's own covariance are χ², since F is the test `f`."""

    @property
    @abstractmethod
    def tests(self) -> Choice:
        """`submodels` and `profile` may be asked for only if this allows `lr`."""

    @property
    @abstractmethod
    def form(self) -> Form: ...

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the coefficients, if they are known before the fit."""
        return None

    @property
    def coded_response(self) -> tuple[FloatArray, FloatArray | None] | None:
        """The response and its weights as numbers, where a formula has several ways to say them."""
        return None

    def submodels(self, model: Model) -> Submodels:
        raise NotImplementedError

    def profile(self, model: Model) -> Profile:
        raise NotImplementedError

    def unrestricted(self) -> Problem | None:
        """The problem by maximum likelihood, if a comparison may fit that in place of REML."""
        return None

    def column_fits(self) -> ColumnFits | None:
        """For a search among terms, if the type has a quicker way than a shorter formula."""
        return None

    @property
    def fits_per_submodel(self) -> float:
        """A guess at the time of `without`, in fits of the whole model."""
        return 1.0

    @property
    def profiles_by_default(self) -> bool:
        """Whether `intervals` gives profile limits without being asked, and not Wald's."""
        return False

    @property
    def fits_per_profile(self) -> float:
        """The same for the two limits of one coefficient."""
        return 6.0

    def holds(self, smaller: Form) -> Nesting | None:
        """None unless this distribution can be the other. The columns are not looked at."""
        return Nesting(smaller.predictors, self.tests) if self.form.is_like(smaller) else None

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        """The fall in deviance from a nested fit to `model`, or for `score` its approximation."""
        return 2 * (model.log_likelihood - smaller.log_likelihood)

    def size(self, model: Model) -> float:
        """The difference between two nested models is the df of their test."""
        return model.n_parameters

    def scale(self, model: Model, test: TestName = "lr") -> Scale:
        """What divides a change in deviance."""
        return Scale()

    def table_scale(self, model: Model, test: TestName, sequential: bool) -> Scale:
        """What divides a difference between `submodels`."""
        return self.scale(model, test)

    def null_space(self, model: Model) -> FloatArray:
        """A column for each direction of the coefficients that aliasing leaves undetermined."""
        return np.empty((len(model.names), 0))

    def smooth_test(self, model: Model, term: ModelTerm) -> tuple[float, float, float]:
        """The Wald statistic of a penalised term by `model`'s covariance, its df and p-value.

        The statistic is an F if the model's `wald_df` is finite.
        """
        raise NotImplementedError
