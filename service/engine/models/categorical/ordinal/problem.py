"""The ordinal model's specification, problem and fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.base.storable import Storable
from service.engine.families.links import get_link
from service.engine.frame.table import Table
from service.engine.models.categorical.classes import (
    ClassModel,
    ClassProblem,
    ClassSpec,
    ProbabilityLink,
    present_classes,
)
from service.engine.models.categorical.ordinal.objective import (
    Band,
    OrdinalObjective,
    band,
    with_ends,
)
from service.engine.models.categorical.ordinal.parallel import ParallelTest, parallel_test
from service.engine.models.likelihood.estimate import Maximum, find_maximum, unidentified
from service.engine.models.likelihood.model import LikelihoodModel
from service.engine.models.likelihood.problem import Rows
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Model
from service.engine.protocol.notices import Assumption, Remedy
from service.engine.protocol.terms import TermPart


@dataclass(frozen=True)
class OrdinalDetails(Storable, stored_as="OrdinalDetails"):
    proportional_odds: ParallelTest | None
    """Null with two classes, with no slopes, without a finite fit, with too many parameters, or
    with `sampling_weights`."""


@dataclass(frozen=True, kw_only=True)
class OrdinalSpec(ClassSpec, stored_as="OrdinalSpec"):
    """A cumulative link model for ordered classes: link(P(Y ≤ j)) = ζⱼ − xβ."""

    type: Literal["ordinal"] = "ordinal"
    link: ProbabilityLink = "logit"
    """`logit` gives proportional odds, and `cloglog` proportional hazards."""

    details_type: ClassVar[Any] = OrdinalDetails

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "OrdinalProblem":
        return OrdinalProblem(**self.problem_fields(table, limits, ordered=True, intercept=True))


def _positions(n_columns: int, present: IntArray) -> IntArray:
    """The slopes, and the cut point above each class that has rows, but the last."""
    return np.append(np.arange(n_columns - 1), n_columns - 1 + present[:-1])


@dataclass(frozen=True, kw_only=True, eq=False)
class OrdinalProblem(ClassProblem):
    spec: OrdinalSpec

    @cached_property
    def names(self) -> tuple[str, ...]:
        cuts = (f"{low}|{high}" for low, high in pairwise(self.classes))
        return (*self.parts[0].design.names[1:], *cuts)

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.parts[0].design, absorbs_intercept=True),)

    @property
    def width(self) -> int:
        return len(self.names)

    def objective(self, rows: Rows) -> OrdinalObjective:
        basis, link = rows.bases(self.limits)[0], get_link(self.spec.link)
        return OrdinalObjective(
            basis, present_classes(rows)[1], rows.offsets[0], rows.weights, link
        )

    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        present, n_columns = present_classes(rows)[0], rows.matrices[0].n_columns
        width, positions = n_columns + len(self.classes) - 2, _positions(n_columns, present)
        if len(present) < 2:
            return unidentified(width, rows.matrices)
        hint = None if start is None else start.coefficients[positions]
        return find_maximum(self.objective(rows), hint).placed(positions, width)

    def model(self, rows: Rows, shared: dict[str, Any]) -> "OrdinalModel":
        return OrdinalModel(**shared, **self.class_fields(rows))

    def reported(self, model: LikelihoodModel, rows: Rows) -> LikelihoodModel:
        test = None
        if model.converged and not self.sample.sampled:
            objective = self.objective(rows)
            positions = _positions(rows.matrices[0].n_columns, present_classes(rows)[0])
            parameters = objective.coordinates(model.coefficients[positions])
            test = parallel_test(objective, parameters, self.parts[0].design)
        return replace(super().reported(model, rows), details=OrdinalDetails(test))

    def seconds(self) -> float:
        return 2 * super().seconds() + 2e-7 * self.sample.n_rows * len(self.classes)

    def assumptions(self, model: Model) -> tuple[Assumption, ...]:
        assert isinstance(model.details, OrdinalDetails)
        if (test := model.details.proportional_odds) is None:
            return ()
        meaning = "the slopes differ between the cut points, so one for all of them misleads"
        terms = tuple((term.term, term.p_value) for term in test.terms)
        remedy = Remedy("the type 'multinomial'")
        return (Assumption("proportional_odds", test.p_value, meaning, remedy, terms),)


@dataclass(frozen=True, kw_only=True, eq=False)
class OrdinalModel(ClassModel, stored_as="OrdinalModel"):
    spec: OrdinalSpec

    def _split(self, values: FloatArray, n_columns: int) -> tuple[FloatArray, FloatArray]:
        """The rows of `values` for the design, with zeros for its intercept, and for the cuts."""
        slopes = np.insert(values[: n_columns - 1], 0, 0.0, axis=0)
        return slopes, values[n_columns - 1 + np.array(self.present[:-1], dtype=np.int64)]

    def _bands(self, matrix: Matrix, shift: FloatArray, coefficients: FloatArray) -> Iterator[Band]:
        slopes, cuts = self._split(coefficients, matrix.n_columns)
        eta, link = matrix.matvec(slopes) + shift, get_link(self.spec.link)
        return (band(link, low - eta, high - eta) for low, high in pairwise(with_ends(cuts)))

    def log_probabilities(
        self, matrix: Matrix, shift: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        logs = np.full((len(self.outputs), matrix.n_rows), -np.inf)
        logs[list(self.present)] = [each.log for each in self._bands(matrix, shift, coefficients)]
        return logs

    def log_slopes(
        self, matrix: Matrix, shift: FloatArray, directions: FloatArray
    ) -> Iterator[tuple[int, FloatArray]]:
        slopes, cuts = self._split(directions, matrix.n_columns)
        moves, ends = matrix.matmul(slopes), pairwise(np.pad(cuts, ((1, 1), (0, 0))))
        bands = self._bands(matrix, shift, self.known_coefficients)
        for index, (low, high), each in zip(self.present, ends, bands, strict=True):
            yield index, each.upper[:, None] * (high - moves) - each.lower[:, None] * (low - moves)
