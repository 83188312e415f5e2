"""The fields of a `gee` model, and the index of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from service.engine.base.arrays import CodeArray, IntArray
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design.factors import ordered_levels, recoded
from service.engine.frame.table import Needs, Table
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.problem import build_problem
from service.engine.models.grouped.entities import with_copies_apart, with_time_labels
from service.engine.models.grouped.gee.correlation import CorrelationName
from service.engine.models.grouped.gee.model import GeeDetails
from service.engine.models.grouped.gee.problem import GeeProblem
from service.engine.models.grouped.panel.model import Periods
from service.engine.models.linear.data import refuse_frequency_weights, time_order
from service.engine.numerics.solution import Control
from service.engine.protocol.capability import Lack

MOST_TIMES = 50
"""For `unstructured`, which then has 1,225 correlations."""


@dataclass(frozen=True, kw_only=True)
class GeeSpec(FamilySpec, stored_as="GeeSpec"):
    """Generalized estimating equations: a GLM for the mean of rows that are correlated within
    entities, with standard errors that hold whatever that correlation is."""

    type: Literal["gee"] = "gee"
    entity: str
    """The column that says whose row it is. An entity's rows need not be next to each other."""
    time: str | None = None
    """The column that says when, for `ar1` and `unstructured`. Its distinct values count as
    equally spaced. Without it, an entity's rows are consecutive in the order of the data."""
    correlation: CorrelationName = "independence"
    """The working correlation of an entity's rows."""

    details_type: ClassVar[Any] = GeeDetails

    @property
    def own_clusters(self) -> tuple[str, ...]:
        return (self.entity,)

    @property
    def no_sampling_weights(self) -> Lack | None:
        return Lack(
            "its correlation mixes the rows of an entity. Use a 'glm' with the entity as a "
            "'cluster'"
        )

    def named_columns(self) -> Needs:
        entity = Needs.of("category", **{"model.entity": self.entity})
        return super().named_columns() | entity | Needs.of("any", **{"model.time": self.time})

    def needs(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Needs:
        return with_time_labels(self, self.time, super().needs(columns, limits), columns, limits)

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> GeeProblem:
        refuse_frequency_weights(self, "a row's copies could be its entity's or new entities'")
        if self.time == self.entity:
            detail = f"'entity' and 'time' both name {quoted(self.entity)}."
            raise InputError("conflicting_fields", detail, "model.time")
        glm = build_problem(self, table, Control(limits=limits))
        rows = glm.sample.table
        entity = rows.column(self.entity).categorical().compact()
        if len(entity.levels) < 2:
            detail = f"A 'gee' model needs two entities or more, and {quoted(self.entity)} has one."
            raise InputError("single_level", detail, "model.entity")
        codes = with_copies_apart(entity.codes, rows)
        # The design and its whitened copy, and three more of the largest entity's.
        held = 2 * rows.n_rows + 3 * int(np.bincount(codes).max())
        limits.require_memory(8.0 * held * (glm.matrix.n_columns + 8), "The 'gee' model")
        times, labels, order = self._times(codes, rows)
        if self.correlation == "unstructured" and len(labels) > MOST_TIMES:
            detail = (
                f"'unstructured' has a correlation for each two times, and takes {MOST_TIMES} "
                f"times; these entities have {len(labels):,}. Use 'ar1' or 'exchangeable'."
            )
            raise InputError("too_many_levels", detail, "model.correlation")
        return GeeProblem(glm, self.correlation, codes, times, labels, order)

    def _times(self, codes: CodeArray, rows: Table) -> tuple[IntArray, tuple[str, ...], IntArray]:
        """Each row's position among the times, their labels, and the rows in order."""
        if self.time is None or self.correlation in ("independence", "exchangeable"):
            order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
            times = np.empty_like(order)
            times[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            return times, tuple(map(str, range(1, sizes.max() + 1))), order
        factor = ordered_levels(rows.column(self.time), self.time, self.levels)
        periods = Periods.of(self.time, factor, self.time in self.levels, self.correlation == "ar1")
        times = recoded(factor, periods.labels).codes.astype(np.int64)
        order = time_order(codes, times.astype(np.float64), rows, (self.entity, self.time))
        return times, periods.labels, order
