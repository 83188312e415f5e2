"""The fields of a `panel` model, and the index of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design.factors import ordered_levels, recoded
from service.engine.frame.table import Needs, Table
from service.engine.models.grouped.entities import with_copies_apart, with_time_labels
from service.engine.models.grouped.panel.effects import PanelDetails
from service.engine.models.grouped.panel.model import Periods
from service.engine.models.grouped.panel.problem import PanelProblem
from service.engine.models.grouped.panel.transforms import Effects, Index
from service.engine.models.linear.data import linear_data, refuse_frequency_weights, time_order
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import ModelSpec


@dataclass(frozen=True, kw_only=True)
class PanelSpec(ModelSpec, stored_as="PanelSpec"):
    """A linear model for entities, such as firms or people, that are observed repeatedly."""

    type: Literal["panel"] = "panel"
    entity: str
    """The column that says whose row it is."""
    time: str | None = None
    """The column that says when. An entity has one row for each time. First differences need it."""
    effects: Effects = "within"
    """The estimator. `within` is also known as fixed effects."""
    time_effects: bool = False
    """Whether each `time` has an effect too (two-way effects), for `within` and `random`."""
    list_effects: bool = False
    """Whether `details` lists each entity's and period's effect, for `within` and `random`."""

    details_type: ClassVar[Any] = PanelDetails

    @property
    def own_likelihood(self) -> tuple[object, ...]:
        return self.type, self.effects

    def named_columns(self) -> Needs:
        entity = Needs.of("category", **{"model.entity": self.entity})
        # The time may also be a numeric term of the formula.
        return super().named_columns() | entity | Needs.of("any", **{"model.time": self.time})

    def needs(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Needs:
        return with_time_labels(self, self.time, super().needs(columns, limits), columns, limits)

    @property
    def no_sampling_weights(self) -> Lack | None:
        return Lack(
            "its transformations mix the rows of an entity. Use a 'glm' with the entity as a "
            "'cluster'"
        )

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> PanelProblem:
        refuse_frequency_weights(self, "an entity has one row for each time")
        if self.time == self.entity:
            detail = f"'entity' and 'time' both name {quoted(self.entity)}."
            raise InputError("conflicting_fields", detail, "model.time")
        if self.time is None and self.effects == "first_difference":
            detail = "First differences need a 'time' column to put each entity's rows in order."
            raise InputError("missing_field", detail, "model.time")
        self._check_effects()
        data = linear_data(self, table, limits, copies=9 if self.time_effects else 6)
        rows = data.sample.table
        entity = rows.column(self.entity).categorical().compact()
        if len(entity.levels) < 2:
            detail = f"A panel needs two entities or more, and {quoted(self.entity)} has one."
            raise InputError("single_level", detail, "model.entity")
        codes = with_copies_apart(entity.codes, rows)
        periods, times = self._periods(rows)
        if self.time_effects and periods is not None:
            _check_periods(periods, limits)
        order = time_order(codes, times.astype(np.float64), rows, (self.entity, self.time))
        return PanelProblem(
            data,
            Index(codes, times, order),
            self.effects,
            entity,
            self.entity,
            periods,
            self.time_effects,
            self.list_effects,
        )

    def _check_effects(self) -> None:
        for name, asked in (
            ("time_effects", self.time_effects),
            ("list_effects", self.list_effects),
        ):
            if asked and self.effects not in ("within", "random"):
                detail = (
                    f"'{name}' is for the 'effects' within and random: '{self.effects}' estimates "
                    "no effects. It takes a factor among its terms instead."
                )
                raise InputError("conflicting_fields", detail, f"model.{name}")
        if self.time_effects and self.time is None:
            detail = "'time_effects' needs a 'time' column, to say which rows share a period."
            raise InputError("missing_field", detail, "model.time")

    def _periods(self, rows: Table) -> tuple[Periods | None, CodeArray]:
        if self.time is None:
            return None, np.arange(rows.n_rows, dtype=np.int32)
        factor = ordered_levels(rows.column(self.time), self.time, self.levels)
        periods = Periods.of(
            self.time, factor, self.time in self.levels, strict=self.effects == "first_difference"
        )
        return periods, recoded(factor, periods.labels).codes


def _check_periods(periods: Periods, limits: Limits) -> None:
    """Their effects take a matrix as large as that of their dummies."""
    count, name = len(periods.labels), quoted(periods.column)
    if count < 2:
        detail = f"'time_effects' needs two periods or more, and {name} has one."
        raise InputError("single_level", detail, "model.time")
    if count > limits.design_columns:
        detail = (
            f"{name} has {count:,} periods, and 'time_effects' takes {limits.design_columns:,} "
            "(GLM_MAX_DESIGN_COLUMNS). If there are fewer entities, exchange 'entity' and 'time'."
        )
        raise InputError("too_many_columns", detail, "model.time")
    limits.require_memory(8.0 * 8 * count**2, "The periods' effects")
