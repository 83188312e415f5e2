"""What every model type provides: a specification, a prepared problem, a fitted model.

    spec.prepare(table) -> Problem        checks the data and builds the design; cheap
    problem.fit(counts) -> Model          estimates, again and again with other weights
    model.predict(table)                  needs no training row, so a model can be stored

Storage, prediction, comparison, hypothesis tests, the bootstrap, cross-validation and the report
are written against these three classes alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, unknown_column
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.base.storable import Storable
from service.engine.design import Design, Formula, Terms, learn_design, parse_formula
from service.engine.design.checks import compared_columns
from service.engine.design.complete import formula_sample, readers_in
from service.engine.design.contrasts import Contrast
from service.engine.design.missing import Reader, has_own_gaps, incomplete_rows
from service.engine.design.row_expressions import RowExpression, offset_values
from service.engine.design.syntax import Expression
from service.engine.frame.sample import WEIGHT_FIELDS, Sample
from service.engine.frame.table import Needs, Table
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Iteration
from service.engine.numerics.tolerances import LARGEST_EXPONENT, TINY
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.dependence import INDEPENDENT, Dependence
from service.engine.protocol.notices import Assumption
from service.engine.protocol.terms import TermPart

R = TypeVar("R")
C = TypeVar("C", bound=Capability)
_NO_PART = 1e-8
"""Below this share of the largest, a coefficient is in a combination only by rounding."""
_DELTA_STEP = 1e-4
"""In standard errors: the error of a central difference is about its square."""


def refusal(what: str, spec: "ModelSpec", lack: Lack) -> InputError:
    detail = f"{what} does not apply to this '{spec.type}' model: {lack.reason}."
    return InputError("unsupported", detail, lack.field)


@dataclass(frozen=True, kw_only=True)
class ModelSpec(Storable, ABC):
    """The `model` of a request. A subclass's fields and their docstrings are its API schema."""

    type: str
    formula: str
    """R's formula syntax, such as `y ~ x * log(dose)`. It is parsed, never evaluated as code."""
    weights: str | None = None
    """Prior weights, as a column or an expression such as `1/x^2`: precisions, or trials for a
    binomial proportion."""
    frequency_weights: str | None = None
    """Counts, as a column or an expression. The result is the same as repeating each row."""
    sampling_weights: str | None = None
    """A survey's weights, as a column or an expression: how many of the population each row stands
    for. Standard errors then come from the design: the request's `strata` and `cluster`."""
    offset: str | None = None
    """A column or an expression, added to the linear predictor and to any `offset()` term."""
    subset: str | None = None
    """A condition such as `age >= 18`. Rows where it is false or missing are not fitted."""
    levels: dict[str, tuple[bool | int | float | str, ...]] = field(default_factory=dict)
    """The order of a column's levels, the reference level first."""
    contrasts: dict[str, Contrast] = field(default_factory=dict)
    """How a column's levels are coded; `treatment` unless named here. A matrix is an array with
    a row for each level, or an object of named columns."""

    details_type: ClassVar[Any] = None
    """The dataclass that this type's models hold in `Model.details`, for the API's schema."""
    maximises_likelihood: ClassVar[bool] = False
    """Whether twice the rise of the log-likelihood between nested models is χ²."""
    formula_parts: ClassVar[int] = 1
    """How many right-hand sides, separated by `|`, the formula may have."""
    formula_smooths: ClassVar[bool] = False
    """Whether the formula may hold `s()` terms."""
    formula_groups: ClassVar[bool] = False
    """Whether it may hold random terms such as `(1 | group)`."""
    predicts_shares: ClassVar[bool] = False
    """Whether a prediction is a row's share of its stratum, and so depends on other rows."""

    @property
    def own_likelihood(self) -> tuple[object, ...] | None:
        """Set where the likelihood is not that of the response given the terms, as a GLM's is.

        It can then be ranked only against models that have the same value here.
        """
        return None

    @property
    def restricted_likelihood(self) -> bool:
        """Whether the fit maximises REML, which cannot compare models with different terms."""
        return False

    @property
    def own_clusters(self) -> tuple[str, ...]:
        """The column whose groups the fit's own covariance is a sandwich over, if it is one."""
        return ()

    @property
    def no_covariance(self) -> Lack:
        """Why a fit has no `covariance_root`, where it has none."""
        return Lack("it has no coefficients")

    @property
    def no_sampling_weights(self) -> Lack | None:
        """Why it cannot take them; None for a type whose rows each have a score of their own."""
        return Lack("its estimate does not solve a weighted sum of separate rows' scores")

    @property
    def numeric_response(self) -> bool:
        """Whether a response of strings such as "3" has to be read as numbers."""
        return True

    @property
    def row_seconds(self) -> float:
        """A rough guess at the time to predict one row."""
        return 1e-6

    def with_defaults(self) -> Self:
        """The same model, with the defaults that depend on its other fields written out."""
        return self

    def named_columns(self) -> Needs:
        """The columns that a type's own fields name. The formula's `.` leaves them out."""
        return Needs(())

    @property
    def reserved(self) -> tuple[str, ...]:
        """What `.` leaves out. As in R, a column that an expression reads is not among it."""
        named = (self.weights, self.frequency_weights, self.sampling_weights, self.offset)
        return (*(name for name in named if name is not None), *self.named_columns().columns)

    def expressions(
        self, columns: Collection[str], *fields: str, limits: Limits | None = None
    ) -> list[RowExpression]:
        """Those of the `fields` that are given, read against the data's `columns`."""
        return [
            RowExpression.of(text, columns, f"model.{name}", limits)
            for name in fields
            if (text := getattr(self, name)) is not None
        ]

    def offset_columns(self, table: Table) -> tuple[str, ...]:
        """The columns of `table` that `offset` reads."""
        found = self.expressions(table.columns, "offset")
        return found[0].columns if found else ()

    def offset_values(self, table: Table) -> FloatArray | None:
        """`offset` in complete rows, old or new."""
        return None if self.offset is None else offset_values(self.offset, table)

    def offset_slope(self, table: Table, column: str) -> FloatArray | float:
        """The derivative of `offset` in a numeric column."""
        found = self.expressions(table.columns, "offset")
        return found[0].slope(table, column) if found else 0.0

    def parse(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Formula:
        return parse_formula(
            self.formula,
            columns,
            limits,
            reserved=self.reserved,
            parts=self.formula_parts,
            smooths=self.formula_smooths,
            groups=self.formula_groups,
        )

    def needs(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Needs:
        """Which of the data's `columns` the model reads in the rows that it fits."""
        if self.sampling_weights is not None:
            self.check_sampling_weights()
        needs = self.parse(columns, limits).needs(self.numeric_response)
        for one in self.expressions(columns, *WEIGHT_FIELDS, "offset", limits=limits):
            needs |= one.needs()
        needs |= self.named_columns()
        declared = frozenset(self.levels) | frozenset(self.contrasts)
        for name in sorted(declared.difference(columns)):
            raise unknown_column(
                name, columns, f"model.{'levels' if name in self.levels else 'contrasts'}"
            )
        if len(self.levels) > 1:
            compared = compared_columns(self.variables(columns, limits), self.levels)
            needs = replace(needs, numbers=needs.numbers - compared)
        return needs | Needs((), categories=declared - needs.numbers)

    def check_sampling_weights(self) -> None:
        field = "model.sampling_weights"
        if (lack := self.no_sampling_weights) is not None:
            raise refusal("'sampling_weights'", self, Lack(lack.reason, field))
        if self.frequency_weights is not None:
            detail = (
                "'sampling_weights' need a row for each respondent, so they do not go with "
                "'frequency_weights' or with a response of class counts."
            )
            raise InputError("conflicting_fields", detail, field)

    def data_needs(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Needs:
        """`needs`, and the columns of `subset`, which has no say in the type of the others."""
        needs = self.needs(columns, limits)
        for subset in self.expressions(columns, "subset", limits=limits):
            own = subset.needs(numeric=False)
            taken = compared_columns([subset.tree], self.levels).union(needs.columns)
            needs |= replace(
                own,
                numbers=own.numbers - taken,
                categories=own.categories - taken,
                converted=own.converted - taken,
            )
        return needs

    def rows(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Table:
        """The rows of `subset`, with the weights as columns."""
        if self.subset is not None and table.subset != self.subset:
            table = self.expressions(table.names, "subset", limits=limits)[0].rows_of(
                table, self.levels
            )
        for weights in self.expressions(table.names, *WEIGHT_FIELDS, limits=limits):
            table = weights.added_to(table, self.parse(table.names, limits).columns, self.levels)
        return table

    def select(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> tuple[Formula, Sample]:
        """The first step of `prepare`: the parsed formula, and the rows to fit."""
        table = self.rows(table, limits)
        sample = self.sample(table, self.needs(table.names, limits).columns, limits)
        if self.offset is not None:
            sample = replace(sample, offset=self.offset_values(sample.table))
        return self.parse(table.names, limits), sample

    def sides(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> tuple[Terms, ...]:
        """Every right-hand side of the model."""
        return self.parse(columns, limits).parts

    def variables(self, columns: Sequence[str], limits: Limits) -> list[Expression]:
        """What the response and every right-hand side are made of."""
        sides = (one for side in self.sides(columns, limits) for one in side.expressions)
        return [*self.parse(columns, limits).response.variables, *sides]

    def sample(self, table: Table, columns: Sequence[str], limits: Limits) -> Sample:
        """The `columns` of the rows in which the model misses nothing."""
        offsets = [one.tree for one in self.expressions(table.columns, "offset")]
        return formula_sample(
            table,
            columns,
            [*self.variables(table.names, limits), *offsets],
            required=self.named_columns().columns,
            levels=self.levels,
            weights=self.weights,
            frequency_weights=self.frequency_weights,
            sampling_weights=self.sampling_weights,
        )

    def design(
        self, terms: Terms, sample: Sample, limits: Limits = DEFAULT_LIMITS
    ) -> tuple[Design, Matrix]:
        """The second step of `prepare`: learn levels and bases, and build the matrix."""
        return learn_design(terms, sample, self.levels, self.contrasts, limits)

    @abstractmethod
    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "Problem":
        """Check the data against this model and build its arrays, without fitting."""


class Problem(ABC):
    """A specification bound to its rows. It is never changed, so threads may share it."""

    spec: ModelSpec
    sample: Sample

    @abstractmethod
    def fit(self, counts: FloatArray | None = None, start: "Model | None" = None) -> "Model":
        """Estimate the model.

        `counts` replaces the frequency weights and may hold zeros; levels and bases stay as they
        are, and a coefficient that the counted rows do not identify is NaN. `start` is a fit of
        this problem to start from; a refit may skip tests that only a first fit reports.
        """

    @property
    def stand_in(self) -> "Problem":
        """One with the same design, levels and ranges, whose rows are in memory."""
        return self

    def each(self, work: "Callable[[Problem], R]") -> Iterator[R]:
        """`work` of each part of the rows, as a problem in memory. It has to be picklable."""
        yield work(self)

    @property
    def dropped(self) -> IntArray:
        """The numbers of the rows that are left out for a missing value."""
        return self.sample.dropped

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        """The design matrix of each linear predictor, to tell whether two models are nested."""
        return ()

    @property
    def units(self) -> CodeArray | None:
        """Codes from 0 of the groups whose rows have to be resampled together, if there are any.

        `counts` is then the same for all rows of a unit, and says how often it was drawn.
        """
        return None

    @property
    def exchangeable(self) -> bool:
        """False where resampling rows or units would destroy what the model is about."""
        return True

    @property
    def is_smooth(self) -> bool:
        """Whether the estimate is a differentiable function of the rows' weights."""
        return True

    @property
    def keeps_terms(self) -> bool:
        """False where a refit chooses its own terms, so that coefficients cannot be compared."""
        return True

    def simulate(self, model: "Model", random: np.random.Generator) -> "Problem":
        """The same problem with a response drawn from `model`."""
        lack = Lack("it gives the response no distribution to draw from")
        raise refusal("Simulating the response", self.spec, lack)

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        """Where the coefficients of each right-hand side are; nothing if terms have none."""
        return ()

    def assumptions(self, model: "Model") -> tuple[Assumption, ...]:
        """The tests that a first fit reports of what it assumes."""
        return ()

    def find(self, capability: type[C]) -> C | None:
        found = capability.of(self)
        return None if isinstance(found, Lack) else found

    def require(self, capability: type[C], what: str) -> C:
        """The capability, or the refusal of `what`, which names the analysis or its option."""
        found = capability.of(self)
        if isinstance(found, Lack):
            raise refusal(what, self.spec, found)
        return found

    def seconds(self) -> float:
        """A rough guess at the time of one fit on one core."""
        width = sum(len(matrix.parts) for matrix in self.predictors) or len(
            self.sample.table.columns
        )
        return 2e-3 + self.sample.n_rows * (1e-6 + 1e-9 * width**2)


@dataclass(frozen=True)
class PredictOptions:
    scale: Literal["response", "link"] = "response"
    interval: Literal["confidence", "prediction"] = "confidence"
    level: float = 0.95
    groups: Literal["own", "typical", "averaged"] = "own"
    """Any but the first is for a model from `Model.over_groups`."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """A value for each row; for a model with `outputs`, a column for each of those."""

    fit: FloatArray
    std_error: FloatArray
    conf_low: FloatArray
    conf_high: FloatArray
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True, eq=False)
class Assessment:
    """A model's predictions beside the response, on rows that it may not have seen."""

    observed: FloatArray
    """The response. For `binary` the share of events; for `classes` the index of the class."""
    predicted: FloatArray
    """The mean. For `binary` the event's probability; for `classes` n × K probabilities."""
    deviance: FloatArray
    """The loss of one copy of the row: prior weights and trials count, frequency weights do not."""
    weights: FloatArray | None = None
    """Prior weights; for `binary` the trials."""
    kind: Literal["number", "binary", "classes"] = "number"


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(Storable, ABC):
    """A fitted model: plain data with no training rows. A value that does not apply is NaN."""

    spec: ModelSpec
    inputs: tuple[str, ...]
    """The columns that a prediction reads."""
    names: tuple[str, ...] = ()
    coefficients: FloatArray = field(default_factory=lambda: np.empty(0))
    """NaN where aliased."""
    covariance_root: FloatArray | None = None
    """L, with a row for each coefficient, such that the covariance is LLᵀ; zero rows where aliased.
    A quadratic form in L keeps digits that one in the covariance would lose."""
    wald_df: float = math.inf
    """Degrees of freedom of Wald statistics: t and F if finite, normal and χ² if not."""
    coefficient_df: FloatArray | None = None
    """Each coefficient's own degrees of freedom, where they differ from `wald_df`."""
    dependence: Dependence = INDEPENDENT
    """The covariance and the clusters behind `covariance_root`."""
    n_obs: float
    n_parameters: float = math.nan
    """What AIC counts: coefficients, and an estimated dispersion or θ."""
    df_residual: float = math.nan
    deviance: float = math.nan
    log_likelihood: float = math.nan
    converged: bool = True
    """False also under separation, where there is no finite estimate to converge to."""
    separated: bool = False
    """Whether some estimates are infinite. The likelihood has still reached its supremum."""
    on_boundary: bool = False
    """Whether a parameter or a fitted mean is at the edge of its range."""
    exact_fit: bool = False
    """Whether the residuals are nothing but rounding error."""
    iterations: int = 0
    notices: tuple[Notice, ...] = ()
    statistics: dict[str, float] = field(default_factory=dict)
    """Further numbers for the `summary`, such as `null_deviance` or `theta`."""
    details: Storable | None = None
    """What only this type reports, as an instance of its `details_type`."""
    outputs: tuple[str, ...] = ()
    """Labels of the columns of a prediction that has several: classes, or quantiles."""
    classifier: bool = False
    """Whether `outputs` are classes, and a prediction their probabilities."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The least and greatest fitted value of each number in a term. A refit has none, and nor has
    a model of the stored format 1."""

    @abstractmethod
    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        """The predictions for complete rows, as a function of coefficients that hold no NaN."""

    @abstractmethod
    def assess(self, table: Table) -> Assessment:
        """Predict complete rows that hold every column of the model, and score the predictions."""

    def describe(self, level: float) -> Storable | None:
        """`details`, with any intervals in them at this confidence level."""
        return self.details

    def statistics_at(self, level: float) -> dict[str, float]:
        """`statistics`, with the limits of any that have them at this confidence level."""
        return self.statistics

    def df_of(self, columns: IntArray, absent: IntArray | None = None) -> float:
        """The df of a Wald test of these coefficients, once those `absent` are left out.

        By default it is the least of their own.
        """
        if self.coefficient_df is None:
            return self.wald_df
        return float(np.fmin.reduce(self.coefficient_df[columns], initial=self.wald_df))

    def joint_df(self, weights: FloatArray) -> float:
        """The df of a Wald test of these combinations of the coefficients, a row for each."""
        return self.df_of(np.flatnonzero(weights.any(axis=0)))

    def combination_df(self, weights: FloatArray) -> FloatArray:
        """The df of each of them alone; by default the least of those that it depends on."""
        if self.coefficient_df is None:
            return np.full(len(weights), self.wald_df)
        parts = np.nan_to_num(np.abs(weights) * self.std_errors)
        involved = parts > _NO_PART * parts.max(axis=1, keepdims=True, initial=0.0)
        return np.array([self.df_of(np.flatnonzero(own)) for own in involved])

    @property
    def each_df(self) -> FloatArray:
        """The df of each coefficient's test."""
        if self.coefficient_df is None:
            return np.full(len(self.names), self.wald_df)
        return self.coefficient_df

    def expected(self, table: Table) -> FloatArray:
        return self.mean_function(table)(self.known_coefficients)

    @property
    def expected_notices(self) -> tuple[Notice, ...]:
        """How `expected` differs from `predict`, if it does."""
        return ()

    def over_groups(self) -> "Model":
        """The model for rows that name no group, which needs fewer `inputs`."""
        raise refusal("'groups'", self.spec, Lack("it has no random effects", "groups"))

    def incomplete(self, table: Table) -> BoolArray | None:
        """Which rows miss a value that a prediction needs; None means no row."""
        if not self._own_gaps:
            return table.incomplete(self.inputs)
        required = self.spec.named_columns().columns
        return incomplete_rows(table, self.inputs, self._own_gaps, required)

    @cached_property
    def _own_gaps(self) -> list[Reader]:
        """All the variables, if one of them is missing in other rows than its columns are."""
        readers = list(readers_in(self))
        readers.append(([one.tree for one in self.spec.expressions(self.inputs, "offset")], {}))
        return readers if any(has_own_gaps(one) for each, _ in readers for one in each) else []

    def estimable(self, table: Table) -> BoolArray | None:
        """Which rows' predictions do not depend on an aliased coefficient; None means all."""
        return None

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """Predictions for complete rows; by default with limits from the delta method."""
        if options.scale == "link":
            lack = Lack("its predictions are no function of a linear predictor", "scale")
            raise refusal("The link scale", self.spec, lack)
        if options.interval == "prediction":
            lack = Lack("it does not estimate the variance of a new observation", "interval")
            raise refusal("A prediction interval", self.spec, lack)
        mean, centre = self.mean_function(table), self.known_coefficients
        fit = mean(centre)
        error = np.full_like(fit, np.nan)
        if self.covariance_root is not None:
            variance = np.zeros_like(fit)
            for direction in self.covariance_root.T * _DELTA_STEP:
                variance += (mean(centre + direction) - mean(centre - direction)) ** 2
            error = np.sqrt(variance) / (2 * _DELTA_STEP)
        margin = critical_value(options.level, self.wald_df) * error
        if not self.classifier:
            return Prediction(fit, error, fit - margin, fit + margin)
        # Limits on the logit scale stay between 0 and 1.
        odds = np.exp(np.minimum(margin / np.maximum(fit * (1 - fit), TINY), LARGEST_EXPONENT))
        low, high = fit / (fit + (1 - fit) * odds), fit / (fit + (1 - fit) / odds)
        return Prediction(fit, error, low, high)

    @cached_property
    def known_coefficients(self) -> FloatArray:
        """The coefficients with 0 for the aliased ones."""
        return np.where(np.isnan(self.coefficients), 0.0, self.coefficients)

    @cached_property
    def covariance(self) -> FloatArray:
        """NaN in the rows and columns of aliased coefficients, and throughout if there is none."""
        if self.covariance_root is None:
            return np.full((len(self.names),) * 2, np.nan)
        covariance = self.covariance_root @ self.covariance_root.T
        aliased = np.isnan(self.coefficients)
        covariance[aliased] = covariance[:, aliased] = np.nan
        return covariance

    @cached_property
    def std_errors(self) -> FloatArray:
        if self.covariance_root is None:
            return np.full(len(self.names), np.nan)
        errors = np.hypot.reduce(self.covariance_root, axis=1, initial=0.0)
        return np.where(np.isnan(self.coefficients), np.nan, errors)

    @property
    def event(self) -> str | None:
        """The level whose probability is modelled, where the response is two named levels."""
        return self.outputs[1] if self.classifier and len(self.outputs) == 2 else None

    @property
    def steps(self) -> tuple[Iteration, ...]:
        """Each iteration, for a type that records them."""
        return ()

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.n_obs) * self.n_parameters - 2 * self.log_likelihood

    @property
    def trustworthy(self) -> bool:
        """Whether the iteration reached a finite estimate."""
        return self.converged and not self.separated

    @property
    def failed(self) -> bool:
        """Whether not even the deviance can be used. That of a separated fit can."""
        return not (self.converged or self.separated)

    @classmethod
    def upgrade(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        if version > 1:
            return fields
        codes = {notice.code for notice in fields["notices"]}
        return fields | {
            "separated": "separation" in codes,
            "on_boundary": "boundary" in codes,
            "exact_fit": "perfect_fit" in codes,
        }
