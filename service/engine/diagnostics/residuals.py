"""The arrays of the `residuals` analysis, by name, for any type of model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.diagnostics.influence import Influence
from service.engine.diagnostics.steps import StepInfluence
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.capability import Lack
from service.engine.protocol.deletion import Deletion
from service.engine.protocol.distribution import Distribution, FittedRows
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem, refusal
from service.engine.protocol.terms import model_terms
from service.engine.protocol.working import WorkingRegression

Kind = Literal[
    "row",
    "fitted",
    "linear_predictor",
    "response",
    "working",
    "pearson",
    "deviance",
    "standardized_pearson",
    "standardized_deviance",
    "studentized",
    "leverage",
    "cooks_distance",
    "anscombe",
    "standardized_anscombe",
    "quantile",
    "dffits",
    "dfbeta",
    "dfbetas",
    "partial",
]
Values = FloatArray | dict[str, FloatArray]

GENERAL_KINDS: tuple[Kind, ...] = ("row", "fitted", "response", "deviance")
"""What every type of model has."""
USUAL_KINDS: tuple[Kind, ...] = (
    *("fitted", "linear_predictor", "response", "working", "pearson", "deviance"),
    *("standardized_pearson", "standardized_deviance", "studentized", "leverage", "cooks_distance"),
)
_OF_FAMILY = ("linear_predictor", "working", "anscombe", "standardized_anscombe", "partial")
_STANDARDIZED = {f"standardized_{kind}": kind for kind in ("pearson", "deviance", "anscombe")}
_OF_LEVERAGE = (*_STANDARDIZED, "leverage", "studentized", "dffits")
_OF_DELETION = (*_OF_LEVERAGE, "cooks_distance", "dfbeta", "dfbetas")

_NOT_SIMPLE = Lack("it assumes a simple random sample, and the rows are a survey's", "kinds")
_NO_FAMILY = Lack("its response is not in an exponential family with one linear predictor", "kinds")


def lack_of(problem: Problem, kind: Kind) -> Lack | None:
    """Why the model does not have this kind, if it does not. It needs no fit."""
    if kind in GENERAL_KINDS:
        return None
    distribution = Distribution.of(problem)
    if isinstance(distribution, Lack):
        return distribution
    if kind in _OF_DELETION and problem.sample.sampled:
        return _NOT_SIMPLE
    if kind in _OF_DELETION and problem.find(WorkingRegression) is None:
        deletion = Deletion.of(problem)
        if isinstance(deletion, Lack):
            return deletion
        if kind not in _OF_LEVERAGE:
            return None
        if deletion.no_leverage:
            return deletion.no_leverage
    if lack := distribution.lacks("variance"):
        return lack
    if kind == "quantile" and (lack := distribution.lacks("tails")):
        return Lack(f"{lack.reason}. Use 'deviance' residuals", "kinds")
    return _NO_FAMILY if kind in _OF_FAMILY and not distribution.exponential_family else None


def require_kinds(problem: Problem, kinds: Sequence[Kind]) -> None:
    for kind in kinds:
        if lack := lack_of(problem, kind):
            raise refusal(f"The kind '{kind}'", problem.spec, lack)


def default_kinds(problem: Problem) -> list[Kind]:
    return [kind for kind in USUAL_KINDS if lack_of(problem, kind) is None]


def array_count(problem: Problem, kinds: Sequence[Kind]) -> int:
    """How many arrays as long as the data it takes to compute these kinds."""
    terms = model_terms(problem.term_parts)
    width = sum(len(term.columns) for term in terms) + 1
    wide = {"dfbeta": width, "dfbetas": 2 * width, "partial": len(terms)}
    steps = problem.find(WorkingRegression) is None and any(kind in _OF_DELETION for kind in kinds)
    return 8 + 4 * width * steps + sum(wide.get(kind, 1) for kind in kinds)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The kinds of which `lack_of` finds no lack. What they share is computed once."""

    problem: Problem
    model: Model
    skipped: int = 0
    """For a part of the fitted rows: how many come before it, and have had their random number."""
    term_means: Mapping[str, float] | None = None
    """For a part: those of all the rows."""

    @cached_property
    def regression(self) -> Influence | None:
        found = self.problem.find(WorkingRegression)
        return None if found is None else Influence(self.problem, self.model)

    @cached_property
    def rows(self) -> FittedRows:
        if self.regression is not None:
            return self.regression.rows
        with np.errstate(all="ignore"):
            return self.problem.require(Distribution, "A residual").rows(self.model)

    @cached_property
    def influence(self) -> Influence | StepInfluence:
        if self.regression is not None:
            return self.regression
        deletion = self.problem.require(Deletion, "Influence")
        return StepInfluence(deletion, self.model, self.problem.sample.n_rows)

    def array(self, kind: Kind, random: np.random.Generator) -> FloatArray:
        """Only quantile residuals are random."""
        with np.errstate(all="ignore"):
            if kind == "quantile":
                return self.rows.quantile(random)
            if kind in _STANDARDIZED:
                return self.influence.standardized(getattr(self.rows, _STANDARDIZED[kind]))
            source = self.influence if kind in _OF_DELETION else self.rows
            values: FloatArray = getattr(source, "mean" if kind == "fitted" else kind)
            return values

    def values(self, kind: Kind, seed: int = 0) -> Values:
        """Any kind but `row`: by class, coefficient or term, where it has several arrays."""
        if kind in GENERAL_KINDS and lack_of(self.problem, "pearson"):
            return self._from_loss[kind]
        if kind == "partial":
            return self._partial()
        values = self.array(kind, np.random.Generator(np.random.PCG64(seed).advance(self.skipped)))
        if values.ndim == 1:
            return values
        if kind in GENERAL_KINDS:
            return dict(zip(self.rows.classes, values.T, strict=True))
        return dict(zip(self.model.names, values, strict=True))

    def _partial(self) -> dict[str, FloatArray]:
        """The working residual plus each term's effect."""
        assert isinstance(self.rows, FamilyRows)
        found = {label: self.term_effect(label) for label in self._term_columns}
        for values in found.values():
            values += self.rows.working
        return found

    def term_effect(self, label: str) -> FloatArray:
        """A term's part of η, centred if there is an intercept."""
        own, in_matrix = self._term_columns[label]
        values = self._matrix.select(in_matrix).matvec(self.model.known_coefficients[own])
        intercept = self.problem.term_parts[0].design.intercept
        if intercept and self.term_means is not None:
            values -= self.term_means[label]
        elif intercept:
            values -= np.average(values, weights=self.problem.sample.frequency)
        return values

    @cached_property
    def _term_columns(self) -> dict[str, tuple[IntArray, IntArray]]:
        """Each term's positions among the coefficients, and in the matrix."""
        part, found = self.problem.term_parts[0], {}
        for index, term in enumerate(model_terms([part])):
            in_matrix = term.columns if term.smooth else part.design.term_columns(index)
            found[term.label] = term.columns, in_matrix
        return found

    @cached_property
    def _matrix(self) -> Matrix:
        if self.regression is not None:
            return self.regression.data.matrix
        return self.problem.term_parts[0].design.matrix(self.problem.sample.table)

    @cached_property
    def _from_loss(self) -> dict[str, Values]:
        """For a model with no distribution, `deviance` is the signed root of the row's loss."""
        assessed = self.model.assess(self.problem.sample.table)
        observed, predicted = assessed.observed, assessed.predicted
        with np.errstate(invalid="ignore"):
            size = np.sqrt(assessed.deviance)
        if assessed.kind != "classes":
            gap = observed - predicted
            return {"fitted": predicted, "response": gap, "deviance": np.copysign(size, gap)}
        fitted = dict(zip(self.model.outputs, predicted.T, strict=True))
        gaps = {name: (observed == at) - share for at, (name, share) in enumerate(fitted.items())}
        signed = np.where(observed == 0, -size, size) if len(fitted) == 2 else size
        return {"fitted": fitted, "response": gaps, "deviance": signed}
