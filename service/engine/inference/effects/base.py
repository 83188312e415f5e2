"""What is asked for, and what every kind of effect provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, listing
from service.engine.design import Terms
from service.engine.frame.table import Table
from service.engine.inference.effects.settings import (
    Covariates,
    Value,
    formula_sides,
    unread_column,
)
from service.engine.inference.wald import Undetermined
from service.engine.numerics.distributions import wald_columns
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Problem, refusal
from service.engine.protocol.predictor import Equation, LinearPredictor, Measure

EffectKind = Literal["marginal", "ratio", "effective_dose"]
BLOCK_CELLS = 2**21
LEAST_BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class EffectQuery:
    kind: EffectKind = "marginal"
    term: str | None = None
    change: float | Mapping[str, float] | None = None
    at: Mapping[str, Value] = field(default_factory=dict)
    probabilities: tuple[float, ...] | None = None
    binary: Literal["slope", "change"] | None = None

    def check(self, problem: Problem) -> None:
        """Refuse what does not apply to the kind or to the model, without a fit."""
        kinds = {"change": "ratio", "probabilities": "effective_dose", "binary": "marginal"}
        for name, kind in kinds.items():
            if getattr(self, name) is not None and self.kind != kind:
                detail = f"'{name}' applies to the kind '{kind}', not '{self.kind}'."
                raise InputError("conflicting_fields", detail, name)
        if problem.spec.predicts_shares and self.kind != "ratio":
            raise shares_refusal(problem, "the kind 'ratio'")
        self._check_columns(problem)
        if self.kind == "marginal":
            return
        what = f"The kind '{self.kind}'"
        predictor = problem.require(LinearPredictor, what)
        if self.kind == "ratio" and not any(one.measure for one in predictor.equations):
            reason = (
                f"under the {predictor.equations[0].link.name} link a change has no constant "
                "ratio, which takes the link logit (odds), log (rates) or cloglog (hazards). Use "
                "the kind 'marginal'"
            )
            raise refusal(what, problem.spec, Lack(reason, "kind"))
        if self.kind == "effective_dose" and not predictor.models_event:
            reason = (
                "a dose is solved from the probability of one event, which takes a 'glm' or 'gam' "
                "of the family binomial or quasibinomial"
            )
            raise refusal(what, problem.spec, Lack(reason, "kind"))

    def _check_columns(self, problem: Problem) -> None:
        named = {
            "at": list(self.at),
            "change": list(self.change) if isinstance(self.change, Mapping) else [],
            # A dose may be named by its variable, such as `log(dose)`.
            "term": [] if self.term is None or self.kind == "effective_dose" else [self.term],
        }
        require_columns(problem, named)


def shares_refusal(problem: Problem, remedy: str) -> InputError:
    detail = (
        f"A '{problem.spec.type}' model predicts only shares within a stratum, which have no "
        f"average effect. For odds ratios use {remedy}."
    )
    return InputError("unsupported", detail, "model.type")


def require_columns(problem: Problem, named: Mapping[str, Sequence[str]]) -> None:
    """Refuse an option that names a column which the model does not read, without a fit."""
    spec = problem.spec
    known = [name for side in sides_of(problem) for name in side.columns]
    known += (*spec.offset_columns(problem.stand_in.sample.table), *spec.named_columns().columns)
    for option, names in named.items():
        for name in names:
            if name not in known:
                raise unread_column(name, dict.fromkeys(known), option)


def row_blocks(table: Table, model: Model) -> Iterator[tuple[slice, Table]]:
    """Runs of rows whose design is small enough to build at once."""
    width = len(model.names) + len(model.outputs) + len(table.columns)
    size = max(BLOCK_CELLS // max(width, 1), LEAST_BLOCK_ROWS)
    for start in checked(range(0, table.n_rows, size)):
        rows = np.arange(start, min(start + size, table.n_rows))
        yield slice(start, start + size), table.take(rows)


def sides_of(problem: Problem) -> tuple[Terms, ...]:
    """Every right-hand side of the model, also one that has a field of its own."""
    predictor = problem.find(LinearPredictor)
    if predictor is None:
        return formula_sides(problem)
    return tuple({one.side: one.terms for one in predictor.equations if one.terms}.values())


@dataclass(frozen=True)
class Effects:
    terms: tuple[str, ...]
    columns: dict[str, FloatArray]
    """Numbers for each term, by the name that they have in a result."""
    notices: tuple[Notice, ...]
    measures: tuple[Measure, ...] = ()
    """For ratios, what each is the ratio of."""


class EffectFunction(ABC):
    """Effects as a function of a fit, on the rows of one problem."""

    model: Model
    labels: tuple[str, ...]
    notices: tuple[Notice, ...] = ()

    def __call__(self, coefficients: FloatArray, counts: FloatArray | None = None) -> FloatArray:
        """`values` at other coefficients, with all else as in the first fit."""
        if not self.model.names:
            lack = Lack("it has no coefficients", "statistic")
            raise refusal("An effect at other coefficients", self.model.spec, lack)
        return self.values(replace(self.model, coefficients=coefficients), counts)

    def values(self, model: Model, counts: FloatArray | None = None) -> FloatArray:
        """`counts` replaces the frequency weights. All is NaN if a refit has lost a coefficient."""
        return self._moments(model, None, counts)[0]

    def std_errors(self, model: Model, counts: FloatArray | None = None) -> FloatArray:
        """By the delta method, for this fit of the problem or another."""
        return self._moments(model, model.covariance_root, counts)[1]

    def _moments(
        self, model: Model, root: FloatArray | None, counts: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        nothing = np.full(len(self.labels), np.nan)
        if (np.isnan(model.coefficients) & ~np.isnan(self.model.coefficients)).any():
            return nothing, nothing
        with np.errstate(all="ignore"):
            values, spread = self.evaluate(model, root, counts)
            if spread is None:
                return values, nothing
            errors = np.hypot.reduce(spread, axis=1, initial=0.0)
        return values, np.where(np.isnan(values), np.nan, errors)

    @abstractmethod
    def evaluate(
        self, model: Model, root: FloatArray | None, counts: FloatArray | None
    ) -> tuple[FloatArray, FloatArray | None]:
        """The effects and, given a root of the coefficients' covariance, a root of theirs."""

    def df(self) -> FloatArray:
        """Of each effect's test."""
        model = self.model
        if model.coefficient_df is None:
            return np.full(len(self.labels), model.wald_df)
        gradients = self.evaluate(model, np.eye(len(model.names)), None)[1]
        assert gradients is not None
        return model.combination_df(gradients[:, : len(model.names)])

    def report(self, level: float) -> Effects:
        """The effects of the model that this function was made for, with Wald limits."""
        values, errors = self._moments(self.model, self.model.covariance_root, None)
        columns = wald_columns(values, errors, level, self.df())
        return Effects(self.labels, columns, self.notices)


def estimable(
    predictor: LinearPredictor, equation: Equation, covariates: Covariates, rows: FloatArray
) -> BoolArray:
    """Which combinations of an equation's coefficients are the same for every solution."""
    model = covariates.model
    if not np.isnan(model.coefficients[equation.span]).any():
        return np.ones(len(rows), dtype=bool)
    matrix = predictor.rows(model, covariates.table, equation.side).matrix
    scales = np.sqrt(matrix.gram().diagonal())
    scales[scales == 0] = 1
    return Undetermined.along(predictor.null_space(model, equation.side), scales).estimable(rows)


def not_estimable_notices(labels: list[str], what: str = "effect") -> tuple[Notice, ...]:
    message = (
        f"No {what} for {listing(labels)}: it depends on aliased coefficients, so any number would "
        "be arbitrary. Remove redundant terms, or merge levels that leave a cell empty."
    )
    return (Notice("not_estimable", message, tuple(labels)),) if labels else ()
