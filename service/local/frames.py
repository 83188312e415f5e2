"""The tables of a result as pandas data frames."""

from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import orjson
import pandas as pd

from service.analyses.core.results import to_json
from service.analyses.fit_single import Coefficient
from service.data.export import flattened
from service.engine.base.errors import InputError, quoted, suggestion


def coefficients(result: Mapping[str, Any]) -> pd.DataFrame:
    """By term; with `group_by`, by the group's values and then the term."""
    groups = result.get("groups") or [{"at": {}, **result}]
    rows = [(one["at"], row) for one in groups for row in one.get("coefficients", ())]
    columns = [name for name in Coefficient.__annotations__ if name != "term"]
    frame = pd.DataFrame([row for _, row in rows], columns=columns, dtype=float)
    index = pd.Index([row["term"] for _, row in rows], name="term")
    if keys := [*groups[0]["at"]]:
        levels = [[at[key] for at, _ in rows] for key in keys]
        index = pd.MultiIndex.from_arrays([*levels, index], names=[*keys, "term"])
    return frame.set_axis(index)


def table(result: Mapping[str, Any], path: str | None, index: Any = None) -> pd.DataFrame:
    """The table at a dotted `path`, or the first. Row numbers become the labels of `index`."""
    tables = dict(_tables(result, ""))
    if path is None and not tables:
        raise InputError("not_found", "This result holds no table. Use analyse() for it.")
    if path is not None and path not in tables:
        detail = f"This result has no table {quoted(path)}. {suggestion(path, tables)}"
        raise InputError("not_found", detail)
    found = tables[path or next(iter(tables))]
    if isinstance(found, list):
        return pd.json_normalize(found)
    columns = dict(flattened(found))
    rows = columns.pop("row", None)
    return pd.DataFrame(columns, index=rows if rows is None or index is None else index[rows])


def _tables(value: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Lists of records, and objects of equally long columns."""
    for name, item in value.items():
        if name == "warnings":
            continue
        if is_dataclass(item):  # a fit's details
            item = orjson.loads(to_json(item))
        if isinstance(item, list) and item and isinstance(item[0], dict):
            yield prefix + name, item
        elif isinstance(item, dict):
            columns = [column for _, column in flattened(item)]
            are_columns = all(isinstance(column, list | np.ndarray) for column in columns)
            if are_columns and len(set(map(len, columns))) == 1 and not _has_records(columns):
                yield prefix + name, item
            else:
                yield from _tables(item, f"{prefix}{name}.")


def _has_records(columns: list[Any]) -> bool:
    return any(len(column) and isinstance(column[0], dict) for column in columns)
