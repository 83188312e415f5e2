"""The levels of a factor: finding them, ordering them, and matching new rows to them."""

from collections.abc import Mapping, Sequence

import numpy as np

from service.engine.base.errors import InputError, listing, quoted, suggestion
from service.engine.frame.table import Categorical, Column, number_label

Level = bool | int | float | str
Levels = Mapping[str, Sequence[Level]]
"""A model's `levels`: the order of each column's."""


def merge_rounding_errors(factor: Categorical) -> Categorical:
    """Computed numbers that agree to 15 digits are one level, as in R: 3 * 0.1 is 0.3."""
    names = [number_label(float(f"{float(level):.15g}")) for level in factor.levels]
    levels = tuple(dict.fromkeys(names))
    return recoded(Categorical(factor.codes, tuple(names)), levels)


def recoded(factor: Categorical, levels: tuple[str, ...]) -> Categorical:
    """The factor with codes into `levels`, matched by name; -1 where its level is not there."""
    if factor.levels == levels:
        return factor
    index = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(index.get(level, -1) for level in factor.levels), -1], dtype=np.int32)
    return Categorical(recode[factor.codes], levels)


def ordered_levels(column: Column, name: str, levels: Levels) -> Categorical:
    """A column as a factor of the levels that occur, in the order that `levels` gives `name`."""
    factor = column.categorical().compact()
    if name not in levels:
        return factor
    field = f"model.levels.{name}"
    listed = listed_names(levels[name], factor.levels)
    subject = f"The levels given for {quoted(name)}"
    seen: set[str] = set()
    for level in listed:
        if level in seen:
            raise InputError("invalid_levels", f"{subject} list {quoted(level)} twice.", field)
        seen.add(level)
    present = set(factor.levels)
    # A reference that only rows outside `subset` have is no typing error.
    if listed and listed[0] not in (column.levels if isinstance(column, Categorical) else present):
        detail = (
            f"{subject} start with {quoted(listed[0])}, but no fitted row has that level, so it "
            f"cannot be the reference. {suggestion(listed[0], factor.levels)}"
        )
        raise InputError("invalid_levels", detail, field)
    if unlisted := [quoted(level, 40) for level in factor.levels if level not in seen]:
        detail = f"{subject} leave out {listing(unlisted)}. List every level that the data has."
        raise InputError("invalid_levels", detail, field)
    return recoded(factor, tuple(level for level in listed if level in present))


def all_levels(column: Column, name: str, levels: Levels) -> Sequence[str]:
    """A column's levels in order, with those that only rows left out of the fit have."""
    found = column.categorical().levels
    return listed_names(levels[name], found) if name in levels else found


def listed_names(listed: Sequence[Level], present: tuple[str, ...]) -> list[str]:
    """The data's own name for each listed level: 4, 4.0 and "4" all mean the same one."""
    names = [level_name(level) for level in listed]
    exact = set(present)
    if exact.issuperset(names):
        return names
    unclaimed = {_meaning(level): level for level in sorted(exact.difference(names))}
    return [name if name in exact else unclaimed.get(_meaning(name), name) for name in names]


def level_name(level: Level) -> str:
    if isinstance(level, bool):
        return "TRUE" if level else "FALSE"
    return number_label(level) if isinstance(level, float) else str(level)


def _meaning(name: str) -> float | str:
    try:
        return float(name)
    except ValueError:
        return name.upper() if name.upper() in ("TRUE", "FALSE") else name
