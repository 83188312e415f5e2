"""The conditional logit's specification, problem and fit.

A stratum with m events contributes exp(Σ η over its events) / Σₛ exp(Σ η over s), where s runs over
all sets of m of its rows. Its own intercept cancels (Cox 1970).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy import special

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, RowError, listing, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.families.families import BINOMIAL
from service.engine.families.links import get_link
from service.engine.frame.table import Categorical, Needs, Numeric, Table
from service.engine.models.categorical.conditional_logit.objective import (
    BATCH_ROWS,
    ConditionalObjective,
    within,
)
from service.engine.models.categorical.conditional_logit.strata import batches
from service.engine.models.glm.response import ResponseCoding
from service.engine.models.likelihood.estimate import Maximum, find_maximum, unidentified
from service.engine.models.likelihood.model import LikelihoodModel, linked_prediction
from service.engine.models.likelihood.problem import (
    LikelihoodProblem,
    LikelihoodSpec,
    Rows,
    learn_parts,
    repeated_rows,
)
from service.engine.numerics.aliasing import estimable_rows
from service.engine.numerics.matrix import Indicators, Matrix
from service.engine.numerics.tolerances import LARGEST_EXPONENT, TINY
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Assessment, Model, Prediction, PredictOptions
from service.engine.protocol.terms import TermPart


@dataclass(frozen=True, kw_only=True)
class ConditionalLogitSpec(LikelihoodSpec, stored_as="ConditionalLogitSpec"):
    """A logit for matched sets or choice sets, by the exact conditional likelihood."""

    type: Literal["conditional_logit"] = "conditional_logit"
    strata: str
    """The column that names each row's set."""

    predicts_shares: ClassVar[bool] = True

    @property
    def own_likelihood(self) -> tuple[object, ...]:
        return self.type, self.strata

    @property
    def numeric_response(self) -> bool:
        return False

    def named_columns(self) -> Needs:
        return super().named_columns() | Needs.of("category", **{"model.strata": self.strata})

    def sets(self, table: Table) -> Categorical:
        return table.column(self.strata, "model.strata").categorical().compact()

    @property
    def no_sampling_weights(self) -> Lack | None:
        return Lack("its likelihood is that of whole matched sets, and no sum over sampled rows")

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "ConditionalProblem":
        formula, sample = self.select(table, limits)
        expression = formula.response.learn(sample)
        coding = ResponseCoding.learn(expression, sample.table, BINOMIAL, self.levels)
        parts, (matrix,) = learn_parts(
            self, [replace(formula.terms, intercept=True)], sample, limits
        )
        if self.frequency_weights is not None and sample.frequency is not None:
            # The copies of a row enlarge its stratum, so they are written out.
            rows = repeated_rows(sample.frequency, sample, [matrix], limits)
            sample, matrix = sample.take(rows), matrix.take(rows)
            once = sample.table.with_column(self.frequency_weights, Numeric(np.ones(len(rows))))
            sample = replace(sample, table=once, frequency=None)
        problem = ConditionalProblem(
            spec=self,
            sample=sample,
            expression=expression,
            response=_read_events(coding, sample.table),
            parts=parts,
            matrices=(matrix,),
            limits=limits,
            coding=coding,
            strata=self.sets(sample.table),
        )
        problem.check_strata()
        return problem


def _read_events(coding: ResponseCoding, table: Table) -> FloatArray:
    events, trials = coding.read(table, BINOMIAL)
    if trials is not None or (events * (1 - events)).any():
        detail = (
            f"The response {quoted(coding.expression.label)} of a conditional logit must be one "
            "event or non-event a row. Send counts in 'frequency_weights'."
        )
        raise InputError("invalid_response", detail, "model.formula")
    return events


def _slopes(matrix: Matrix) -> Matrix:
    """Without the intercept, which only sets the coding of factors."""
    return Matrix(matrix.n_rows, matrix.parts[1:])


def _varying(codes: CodeArray | IntArray, events: FloatArray) -> BoolArray:
    totals = np.bincount(codes, events)
    return np.asarray((totals > 0) & (totals < np.bincount(codes)))


@dataclass(frozen=True, kw_only=True, eq=False)
class ConditionalProblem(LikelihoodProblem):
    spec: ConditionalLogitSpec
    coding: ResponseCoding
    strata: Categorical

    @property
    def names(self) -> tuple[str, ...]:
        return self.parts[0].design.names[1:]

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.parts[0].design, absorbs_intercept=True),)

    @property
    def numbers_per_row(self) -> int:
        return 32 + 6 * self.width

    @property
    def units(self) -> CodeArray:
        return self.strata.codes

    def check_strata(self) -> None:
        codes, weights = self.units, self.sample.weights
        if not _varying(codes, self.response).any():
            detail = (
                f"No stratum of {quoted(self.spec.strata)} has both an event and a non-event, so "
                "there is nothing to compare. Check that the column names the matched sets."
            )
            raise InputError("invalid_response", detail, "model.strata")
        if weights is not None:
            uneven = weights != weights[np.unique(codes, return_index=True)[1]][codes]
            if uneven.any():
                detail = (
                    "A weight applies to a whole stratum, but that of row {row} differs from an "
                    "earlier one in its stratum. For repeated rows use 'frequency_weights'."
                )
                row = self.sample.table.row_number(uneven.argmax())
                raise RowError("invalid_weight", detail, row, "model.weights")

    def objective(self, rows: Rows) -> ConditionalObjective | None:
        codes = self.units[rows.positions].astype(np.int64)
        if not _varying(codes, rows.response).any():
            return None
        matrix, events = _slopes(rows.matrices[0]), rows.response > 0
        return ConditionalObjective(
            matrix, rows.offsets[0], rows.weights, codes, events, self.limits
        )

    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        objective = self.objective(rows)
        if objective is None:
            return unidentified(self.width, [_slopes(rows.matrices[0])])
        found = find_maximum(objective, None if start is None else start.coefficients)
        return found.spread_over(objective.rows, len(rows.response))

    def model(self, rows: Rows, shared: dict[str, Any]) -> "ConditionalModel":
        model = ConditionalModel(**shared, coding=self.coding)
        return replace(model, inputs=tuple(dict.fromkeys((*model.inputs, self.spec.strata))))

    def null_fit(self, rows: Rows) -> tuple[float, int]:
        objective = self.objective(replace(rows, matrices=(rows.matrices[0].select([0]),)))
        return (np.nan if objective is None else -2 * objective.evaluate(np.empty(0)).value), 0

    def reported(self, model: LikelihoodModel, rows: Rows) -> LikelihoodModel:
        model, codes = super().reported(model, rows), self.units[rows.positions]
        varying = _varying(codes, rows.response)
        idle = np.flatnonzero(~varying & (np.bincount(codes) > 0))
        sizes = {
            "n_strata": float(varying.sum()),
            "n_events": float(rows.response @ varying[codes]),
        }
        model = replace(model, statistics=model.statistics | sizes)
        if not len(idle):
            return model
        message = (
            "Strata with only events or only non-events carry no information, and do not count: "
            f"{listing([self.strata.levels[code] for code in idle.tolist()])}."
        )
        return replace(model, notices=(*model.notices, Notice("dropped_strata", message)))

    @cached_property
    def repeated(self) -> Self:
        if self.sample.weights is not None and (self.sample.weights != 1).any():
            detail = "Weighted strata cannot be simulated. Resample cases instead."
            raise InputError("unsupported", detail, "model.weights")
        return self

    def seconds(self) -> float:
        several = np.bincount(self.units, self.response).max() > 1
        work = (2e-7 + 4e-8 * self.width + 4e-10 * self.width**2) * (5 if several else 1)
        return super().seconds() + self.sample.n_rows * work


@dataclass(frozen=True, kw_only=True, eq=False)
class ConditionalModel(LikelihoodModel, stored_as="ConditionalModel"):
    """A prediction is the probability that a row has its stratum's event, if there is just one."""

    spec: ConditionalLogitSpec
    coding: ResponseCoding

    def _arrays(self, table: Table) -> tuple[Matrix, FloatArray, IntArray]:
        part = self.parts[0]
        codes = self.spec.sets(table).codes.astype(np.int64)
        return _slopes(part.design.matrix(table)), part.shift(table), codes

    @property
    def event(self) -> str | None:
        return self.coding.levels[1] if self.coding.levels else None

    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        matrix, shift, codes = self._arrays(table)

        def shares(coefficients: FloatArray) -> FloatArray:
            eta = matrix.matvec(coefficients) + shift
            largest = np.full(int(codes.max(initial=-1)) + 1, -np.inf)
            np.maximum.at(largest, codes, eta)
            odds = np.exp(eta - largest[codes])
            return np.asarray(odds / np.bincount(codes, odds)[codes])

        return shares

    def estimable(self, table: Table) -> BoolArray | None:
        if not self.null_spaces[0].size:
            return None
        matrix, _, codes = self._arrays(table)
        rows = estimable_rows(within(matrix, codes), self.null_spaces[0])
        return None if rows is None else np.asarray(np.bincount(codes, ~rows)[codes] == 0)

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """On the link scale: xβ less its mean in the stratum, since only differences are known."""
        self.require_confidence(options)
        assert self.covariance_root is not None
        matrix, shift, codes = self._arrays(table)
        linked = options.scale == "link"
        shares = 1 / np.bincount(codes)[codes] if linked else self.expected(table)
        sets = Indicators(codes.astype(np.int32), int(codes.max()) + 1, shares)
        variance = np.zeros(table.n_rows)
        for direction in self.covariance_root.T:
            move = matrix.matvec(direction)
            variance += (move - sets.totals(move)[codes]) ** 2
        error = np.sqrt(variance)
        if linked:
            eta = matrix.matvec(self.known_coefficients) + shift
            centred = eta - sets.totals(eta)[codes]
            return linked_prediction(centred, error, get_link("identity"), options)
        logit = np.clip(special.logit(shares), -LARGEST_EXPONENT, LARGEST_EXPONENT)
        spread = error / np.maximum(1 - shares, TINY)
        limits = linked_prediction(logit, spread, get_link("logit"), options)
        message = (
            "Some fitted strata have several events. A prediction is the probability that a row "
            "has its stratum's event if there is just one, so a stratum's predictions add up to 1."
        )
        several = self.statistics.get("n_events", 0) > self.statistics.get("n_strata", 0)
        notices = (Notice("several_events", message),) if several else ()
        return replace(limits, fit=shares, std_error=shares * error, notices=notices)

    def assess(self, table: Table) -> Assessment:
        """Given each stratum's number of events. Its deviance is shared evenly by its rows."""
        matrix, shift, codes = self._arrays(table)
        events, eta = _read_events(self.coding, table), matrix.matvec(self.known_coefficients)
        chances, logs = events.copy(), np.zeros(len(events))
        with np.errstate(all="ignore"):
            for rows, strata in batches(codes, events > 0, BATCH_ROWS):
                nothing, weights = np.empty((0, len(rows))), np.ones(len(strata.sizes))
                moments = strata.moments((eta + shift)[rows], nothing, weights)
                chances[rows] = np.clip(events[rows] - moments.residuals, 0, 1)
                logs[rows] = strata.to_rows(moments.log_likelihood / strata.sizes)
        # A stratum of one outcome is predicted perfectly by its total, which is no merit.
        prior, counted = self.prior_weights(table), _varying(codes, events)[codes].astype(float)
        counted = counted if prior is None else counted * prior
        return Assessment(events, chances, self.row_deviance(table, logs), counted, "binary")

    def draw(self, table: Table, random: np.random.Generator) -> FloatArray:
        """Each stratum keeps its number of events."""
        matrix, shift, codes = self._arrays(table)
        events = _read_events(self.coding, table).copy()
        eta = matrix.matvec(self.known_coefficients) + shift
        for rows, strata in batches(codes, events > 0, BATCH_ROWS):
            events[rows] = strata.draw(eta[rows], random)
        return events
