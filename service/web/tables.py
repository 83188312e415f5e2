"""Results as tables of text, for the report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from service.plots.text import MISSING, number, p_value, printable

MOST_ROWS = 500
_MOST_DETAIL_ROWS = 40
_MOST_COLUMNS = 9
_HEADINGS = {
    "n_obs": "Observations",
    "df": "df",
    "df_null": "Null df",
    "df_residual": "Residual df",
    "log_likelihood": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "auc": "AUC",
    "gcv": "GCV",
    "df_effective": "Effective df",
    "gvif": "GVIF",
    "r_squared": "R²",
    "adj_r_squared": "Adjusted R²",
    "pseudo_r2": "Pseudo R²",
    "sigma": "Residual std. error",
    "f_statistic": "F statistic",
    "f_p_value": "p-value of F",
    "theta": "θ",
    "theta_std_error": "Std. error of θ",
    "variance_power_std_error": "Std. error of the power",
    "variance_power_conf_low": "Lower limit of the power",
    "variance_power_conf_high": "Upper limit of the power",
    "dispersion_ml": "Dispersion by maximum likelihood",
    "std_error": "Std. error",
    "p_value": "p-value",
    "conf_low": "Lower limit",
    "conf_high": "Upper limit",
    "n_trees": "Trees",
    "n_oob": "Rows out of bag",
    "mtry": "Columns per split",
}
_WORDS = {"oob": "out-of-bag", "cv": "CV", "r squared": "R²", "std": "std.", "n": "no. of"}


@dataclass(frozen=True)
class Table:
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    textual: frozenset[int]
    """The columns that hold words, and are set to the left."""
    note: str = ""


def heading(key: str) -> str:
    words = f" {printable(key).replace('_', ' ')} "
    for short, full in _WORDS.items():
        words = words.replace(f" {short} ", f" {full} ")
    words = words.strip()
    return _HEADINGS.get(key, words[:1].upper() + words[1:])


def cell(key: str, value: Any) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return (
            p_value(value)
            if key.endswith("p_value")
            else number(value, 5 if abs(value) > 99 else 4)
        )
    if isinstance(value, Mapping):
        return _first([f"{printable(name)}: {cell(name, item)}" for name, item in value.items()])
    if isinstance(value, list):
        return _first([cell(key, item) for item in value[: _MOST_COLUMNS + 1]])
    return printable(str(value))


def _first(texts: Sequence[str]) -> str:
    return "; ".join(texts[:_MOST_COLUMNS]) + ("; …" if len(texts) > _MOST_COLUMNS else "")


def of_records(
    caption: str,
    records: Sequence[Mapping[str, Any]],
    headings: Mapping[str, str] | None = None,
    note: str = "",
    most: int = MOST_ROWS,
) -> Table:
    """With `headings`, those columns in that order; a heading that is empty gets the usual one."""
    shown = records[:most]
    keys = list(headings or dict.fromkeys(key for record in shown for key in record))
    keys = [key for key in keys if any(record.get(key) is not None for record in shown)]
    textual = frozenset(
        at
        for at, key in enumerate(keys)
        if not any(isinstance(record.get(key), int | float) for record in shown)
    )
    if len(records) > most:
        note += f" The first {most} of {len(records):,} rows; the API's result has them all."
    return Table(
        caption,
        [(headings or {}).get(key) or heading(key) for key in keys],
        [[cell(key, record.get(key)) for key in keys] for record in shown],
        textual,
        note.strip(),
    )


def facts(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The single values of a result, leaving out those that do not apply."""
    return [(heading(key), cell(key, item)) for key, item in values.items() if item is not None]


def of_any(caption: str, value: Any) -> Iterator[Table]:
    """Tables for JSON of any shape, such as the `details` of a model type."""
    if isinstance(value, list) and value:
        yield from _of_list(caption, value)
    elif isinstance(value, Mapping):
        yield from _of_object(caption, value)


def _of_list(caption: str, items: list[Any]) -> Iterator[Table]:
    records = [
        item if isinstance(item, Mapping) else {"no.": at + 1, "value": item}
        for at, item in enumerate(items)
    ]
    # A curve or a matrix has no room in a cell, and the names that remain may say nothing alone.
    bulky = {key for record in records for key, part in record.items() if _is_bulky(part)}
    kept = [{key: record[key] for key in record if key not in bulky} for record in records]
    if not bulky or any(isinstance(part, float) for record in kept for part in record.values()):
        yield of_records(caption, kept, most=_MOST_DETAIL_ROWS)


def _is_bulky(value: Any) -> bool:
    if isinstance(value, Mapping):
        return len(value) > _MOST_COLUMNS or any(isinstance(x, list | dict) for x in value.values())
    return isinstance(value, list) and len(value) > 2 * _MOST_COLUMNS


def _of_object(caption: str, fields: Mapping[str, Any]) -> Iterator[Table]:
    single = {key: item for key, item in fields.items() if not isinstance(item, list | dict)}
    if rows := facts(single):
        yield Table(caption, (), rows[:_MOST_DETAIL_ROWS], frozenset({0}))
    arrays = {
        key: item
        for key, item in fields.items()
        if isinstance(item, list) and item and not isinstance(item[0], dict)
    }
    if len(arrays) > 1 and len({len(item) for item in arrays.values()}) == 1:
        records = [
            dict(zip(arrays, row, strict=True)) for row in zip(*arrays.values(), strict=True)
        ]
        yield of_records("" if rows else caption, records, most=_MOST_DETAIL_ROWS)
    else:
        arrays = {}
    for key, item in fields.items():
        if key not in single and key not in arrays:
            yield from of_any(
                f"{caption}: {key.replace('_', ' ')}" if caption else heading(key), item
            )
