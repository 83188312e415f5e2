"""The joint model of mean and dispersion: a GLM whose log dispersion is linear too."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, cast

import numpy as np
from scipy.linalg import block_diag

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design import Terms, parse_terms
from service.engine.families.draws import draw_response
from service.engine.families.families import DEFAULT_LINKS, GAUSSIAN, Family, get_family
from service.engine.families.links import Link, get_link
from service.engine.frame.sample import Sample
from service.engine.frame.table import Needs, Table
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.response import ResponseCoding
from service.engine.models.glm.spec import GlmSpec
from service.engine.models.likelihood.estimate import Maximum, find_maximum
from service.engine.models.likelihood.model import LikelihoodModel
from service.engine.models.likelihood.objective import Jet, RowObjective, Runaway
from service.engine.models.likelihood.problem import (
    LikelihoodProblem,
    LikelihoodSpec,
    Rows,
    learn_parts,
)
from service.engine.models.likelihood.stirling import stirling_remainder
from service.engine.numerics.newton import Peak, inverse_root
from service.engine.numerics.solution import Control
from service.engine.protocol.model import Assessment, Model, Prediction, PredictOptions
from service.engine.protocol.terms import TermPart

FIELD = "model.dispersion_formula"
EXACT_DEVIANCE = 1e-27
"""Of the response's size. Residuals of some 150 ε of the response are rounding error."""


@dataclass(frozen=True, kw_only=True)
class DoubleGlmSpec(LikelihoodSpec, stored_as="DoubleGlmSpec"):
    """A GLM whose variance is φV(μ)/weight, with a linear model for log φ. Fitted by ML."""

    type: Literal["double_glm"] = "double_glm"
    dispersion_formula: str = "~ 1"
    """The terms of the log dispersion, such as `~ x + group`."""
    family: Literal["gaussian", "gamma", "inverse_gaussian"] = "gaussian"
    link: Literal["identity", "log", "inverse", "inverse_squared", "sqrt"] | None = None
    """The link of the mean; R's default for the family if left out."""

    @property
    def link_function(self) -> Link:
        return get_link(self.link or DEFAULT_LINKS[self.family])

    def with_defaults(self) -> Self:
        return replace(self, link=cast(Any, self.link_function.name))

    def dispersion_terms(self, columns: Sequence[str], limits: Limits) -> Terms:
        response = self.parse(columns, limits).response.columns
        reserved = (*self.reserved, *response)
        terms = parse_terms(
            self.dispersion_formula, columns, limits, reserved=reserved, field=FIELD
        )
        if len(response) == 1 and response[0] in terms.columns:
            detail = f"The response {quoted(response[0])} cannot explain its own dispersion."
            raise InputError("invalid_formula", detail, FIELD)
        return terms

    def sides(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> tuple[Terms, ...]:
        return (*super().sides(columns, limits), self.dispersion_terms(columns, limits))

    def needs(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Needs:
        needs = super().needs(columns, limits) | self.dispersion_terms(columns, limits).needs()
        return replace(needs, categories=needs.categories - needs.numbers)

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "DoubleGlmProblem":
        formula, sample = self.select(table, limits)
        expression = formula.response.learn(sample)
        response, _ = ResponseCoding(expression).read(sample.table, get_family(self.family))
        sides = self.sides(table.names, limits)
        parts, matrices = learn_parts(self, sides, sample, limits)
        return DoubleGlmProblem(
            spec=self,
            sample=sample,
            expression=expression,
            response=response,
            parts=parts,
            matrices=matrices,
            limits=limits,
        )


def _joint_jet(
    family: Family, link: Link, response: FloatArray, eta: FloatArray, log_dispersion: FloatArray
) -> Jet:
    terms, precision = family.row_terms(link, response, eta), np.exp(-log_dispersion)
    half, score = precision * terms.deviance / 2, precision * terms.score
    value = -half - (log_dispersion + np.log(2 * math.pi * family.variance(response))) / 2
    slope, bend = half - 0.5, -half
    if family.name == "gamma":  # the one family whose saddlepoint density is not exact
        rest, first, second = stirling_remainder(precision)
        value, slope = value - rest, slope + precision * first
        bend = bend - precision * (first + precision * second)
    information = precision * family.observed_information(link, response, eta, terms)
    return Jet(value, np.array([score, slope]), np.array([[-information, -score], [-score, bend]]))


class DoubleObjective(RowObjective):
    single_peak = False

    def __init__(self, rows: Rows, spec: DoubleGlmSpec, limits: Limits) -> None:
        super().__init__(rows.bases(limits), rows.offsets, rows.weights)
        self.response, self.limits = rows.response, limits
        self.family, self.link = get_family(spec.family), spec.link_function

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.response = self.response[rows]
        return piece

    def jet(self, predictors: Sequence[FloatArray]) -> Jet:
        return _joint_jet(self.family, self.link, self.response, *predictors)

    def reach(self, step: FloatArray) -> float:
        """The mean has the response's units, so only the dispersion's moves are measured."""
        return self.bases[1].reach(step[self.blocks[1]])

    def starts(self) -> Iterator[FloatArray]:
        """The plain GLM, with a constant dispersion and then with a fit to its log deviances."""
        shift = np.zeros(len(self.weights)) if self.offsets[1] is None else self.offsets[1]
        precision, (mean, spread) = np.exp(-shift), (basis.matrix for basis in self.bases)
        data = Observations(
            mean, self.response, self.family, self.link, self.weights * precision, self.offsets[0]
        )
        plain = solve(data, None, Control(limits=self.limits))
        if not plain.deviance > EXACT_DEVIANCE * data.response_size:
            detail = "The mean model fits every row exactly, which leaves no dispersion to model."
            raise InputError("perfect_fit", detail, "model.formula")
        average = plain.deviance / self.total_weight
        each = data.row_terms(data.linear_predictor(plain.known_coefficients)).deviance * precision
        for target in (np.full(len(each), average), 2 * each + average / 20):
            logs = Observations(
                spread, np.log(target), GAUSSIAN, get_link("identity"), self.weights
            )
            yield np.append(plain.known_coefficients, solve(logs).known_coefficients)

    def unbounded(self, parameters: FloatArray) -> bool:
        """A standard deviation 10⁻¹³ of the usual one is about to be lost in rounding."""
        logs = self.bases[1].matrix.matvec(parameters[self.blocks[1]])
        return bool(logs.min() < np.median(logs) - 60)

    def diagnose(self, peak: Peak) -> Runaway:
        """Rows that the mean fits exactly gain without end from a dispersion of 0."""
        logs = self.bases[1].matrix.matvec(peak.parameters[self.blocks[1]])
        shrunk = logs < logs.max() - 20
        if not shrunk.any():
            return Runaway()
        every = tuple(range(self.blocks[1].start, self.blocks[1].stop))
        return Runaway(on_boundary=self.escaping(1, -1.0 * shrunk) or every)

    def covariance_root(self, peak: Peak) -> FloatArray:
        """From the expected information, in which the mean and the dispersion are orthogonal."""
        eta, log_dispersion = self.linear_predictors(peak.parameters)
        precision, bend = np.exp(-log_dispersion), np.full(len(eta), 0.5)
        if self.family.name == "gamma":
            bend += precision * (precision * stirling_remainder(precision)[2])
        information = self.family.row_terms(self.link, self.response, eta).information * precision
        pairs = zip(self.bases, (information, bend), strict=True)
        blocks = [basis.matrix.gram(each * self.weights) for basis, each in pairs]
        if not all(np.isfinite(block).all() for block in blocks):
            return peak.root
        return np.asarray(block_diag(*(inverse_root(block)[0] for block in blocks)))


def _log_weights(sample: Sample) -> FloatArray | float:
    return 0.0 if sample.weights is None else np.log(sample.weights)


@dataclass(frozen=True, kw_only=True, eq=False)
class DoubleGlmProblem(LikelihoodProblem):
    spec: DoubleGlmSpec

    @cached_property
    def names(self) -> tuple[str, ...]:
        mean, spread = (part.design.names for part in self.parts)
        return (*mean, *(f"dispersion_{name}" for name in spread))

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        mean, spread = (part.design for part in self.parts)
        return TermPart.of(mean), TermPart.of(spread, start=len(mean.names), prefix="dispersion_")

    @property
    def multipliers(self) -> None:
        """Prior weights are precisions here, and enter as an offset of the dispersion."""

    @property
    def pools_rows(self) -> bool:
        return False

    @cached_property
    def offsets(self) -> tuple[FloatArray | None, ...]:
        mean, spread = self.parts
        table = self.sample.table
        return mean.offset(table), spread.shift(table) - _log_weights(self.sample)

    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        objective = DoubleObjective(rows, self.spec, self.limits)
        found = find_maximum(objective, None if start is None else start.coefficients)
        if not found.on_boundary:
            return found
        terms = tuple(self.names[index] for index in found.on_boundary)
        message = (
            "The dispersion goes to 0 in rows that the mean fits exactly, so the likelihood has no "
            f"maximum in {listing(terms)}. Merge small groups, or use fewer dispersion terms."
        )
        return replace(
            found, converged=False, at_limit=True, notices=(Notice("boundary", message, terms),)
        )

    def null_fit(self, rows: Rows) -> tuple[float, int]:
        try:
            return super().null_fit(rows)
        except InputError:  # with this link and offset there is no valid constant mean
            return math.nan, sum(part.design.intercept for part in self.parts)

    def model(self, rows: Rows, shared: dict[str, Any]) -> "DoubleGlmModel":
        """The mean's covariance is scaled by Pearson's statistic, as a GLM's is."""
        model, (mean, spread) = DoubleGlmModel(**shared), rows.matrices
        assert model.covariance_root is not None
        assert rows.offsets[1] is not None
        slopes, logs = np.split(model.known_coefficients, [mean.n_columns])
        weights = rows.weights * np.exp(-spread.matvec(logs) - rows.offsets[1])
        family, link = get_family(self.spec.family), self.spec.link_function
        data = Observations(mean, rows.response, family, link, weights, rows.offsets[0])
        pearson = data.row_terms(data.linear_predictor(slopes)).pearson @ weights
        df = model.n_obs - np.isfinite(model.coefficients[: len(slopes)]).sum()
        root = model.covariance_root.copy()
        root[: len(slopes)] *= np.sqrt(pearson / df)
        return replace(model, covariance_root=root)


@dataclass(frozen=True, kw_only=True, eq=False)
class DoubleGlmModel(LikelihoodModel, stored_as="DoubleGlmModel"):
    spec: DoubleGlmSpec

    def _predictors(self, table: Table) -> tuple[FloatArray, FloatArray]:
        """η, and log(φ/weight), where the weight is 1 if the table has no such column."""
        eta, log_dispersion = self.predictor_function(table)(self.known_coefficients)
        if self.spec.weights not in table.columns:
            return eta, log_dispersion
        with np.errstate(all="ignore"):
            return eta, log_dispersion - np.log(table.numbers(str(self.spec.weights)))

    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        predictors, link = self.predictor_function(table), self.spec.link_function
        return lambda coefficients: link.inverse(predictors(coefficients)[0])

    def assess(self, table: Table) -> Assessment:
        family, link = get_family(self.spec.family), self.spec.link_function
        response, _ = ResponseCoding(self.response).read(table, family)
        eta, log_dispersion = self._predictors(table)
        with np.errstate(all="ignore"):
            value = _joint_jet(family, link, response, eta, log_dispersion).value
            deviance = np.where(log_dispersion < np.inf, -2 * value, 0.0)
            return Assessment(response, link.inverse(eta), deviance, self.prior_weights(table))

    def draw(self, table: Table, random: np.random.Generator) -> FloatArray:
        eta, log_dispersion = self._predictors(table)
        family, means = get_family(self.spec.family), self.spec.link_function.inverse(eta)
        return draw_response(family, means, np.exp(-log_dispersion), 1.0, random)

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """A prediction interval uses the row's own fitted dispersion."""
        with np.errstate(all="ignore"):
            found = self._of_mean.predict(table, replace(options, interval="confidence"))
            if options.interval == "confidence":
                return found
            dispersion = np.exp(self._predictors(table)[1])
        return self._of_mean.for_new_responses(found, table, options, dispersion)

    @cached_property
    def _of_mean(self) -> GlmModel:
        """The mean's part as a GLM, which knows the limits and the range of each link."""
        assert self.covariance_root is not None
        spec, design = self.spec, self.parts[0].design
        own = slice(len(design.names))
        return GlmModel(
            spec=GlmSpec(
                formula=spec.formula, family=spec.family, link=spec.link, offset=spec.offset
            ),
            inputs=self.inputs,
            coefficients=self.coefficients[own],
            covariance_root=self.covariance_root[own],
            n_obs=self.n_obs,
            statistics={"dispersion": math.nan},
            design=design,
            coding=ResponseCoding(self.response),
            pearson=math.nan,
            null_space=self.null_spaces[0],
        )


SPEC = DoubleGlmSpec
