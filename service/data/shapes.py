"""Tables as JSON and Python hold them: columns, records, and pandas' forms."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from service.data.columns import Source, Text, of_array, of_factor, of_list
from service.data.dataset import Dataset, require_size
from service.data.orients import as_stated, is_by_index, starts_with_header
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits

_SHAPES = 'Send columns ({"x": [1, 2]}) or records ([{"x": 1}, {"x": 2}]).'
_SPARSE_CELLS = 10**7
_ROWS_KEYS = ("data", "rows", "values")
_NAMES_KEYS = ("columns", "column_names", "fields", "headers", "header", "names")
_R_ROW_NAMES = "_row"
"""R's jsonlite adds the row names under this key."""


class Hints(NamedTuple):
    """The options of a file that settle its shape."""

    orient: str | None = None
    header_row: int | None = None


NO_HINTS = Hints()


@dataclass(frozen=True)
class Ready:
    """A column that a parser has already read."""

    source: Source
    length: int

    def __len__(self) -> int:
        return self.length


def from_python(value: object, limits: Limits = DEFAULT_LIMITS) -> Dataset:
    """Columns, records, pandas' JSON forms or a DataFrame. Arrays of doubles are not copied."""
    return value if isinstance(value, Dataset) else of_table(value, limits, NO_HINTS)


def of_table(value: object, limits: Limits, hints: Hints) -> Dataset:
    if isinstance(value, Mapping):
        dataset = _of_mapping(value, limits, hints)
    elif isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        dataset = _of_rows(value, limits, hints.header_row)
    elif isinstance(value, list | tuple):
        dataset = _of_records(value, limits)
    elif _is_pandas(value, "DataFrame"):
        dataset = of_columns(list(value.items()), limits)  # type: ignore[attr-defined]
    elif is_frame(value):
        dataset = _of_arrow(value, limits)
    else:
        upload = " Send the text of a file to POST /v1/datasets." * isinstance(value, str)
        raise InputError("invalid_data", f"The data is not a table. {_SHAPES}{upload}")
    for name, hint in zip(Hints._fields, hints, strict=True):
        if hint is not None and name not in dataset.read_as:
            shape = "an object of objects" if name == "orient" else "an array of arrays"
            detail = f"'{name}' applies to JSON only if its table is {shape}."
            raise InputError("invalid_field", detail, name)
    _require_unicode(dataset)
    return dataset


def is_frame(value: object) -> bool:
    """Whether it is a table of pandas, or one that Arrow can read, as that of polars is."""
    is_table = hasattr(value, "__arrow_c_stream__") and not hasattr(value, "dtype")
    return is_table or _is_pandas(value, "DataFrame")


def row_labels(value: Any) -> Any:
    """The index of a pandas DataFrame; None for any other table."""
    return value.index if _is_pandas(value, "DataFrame") else None


def _of_arrow(value: object, limits: Limits) -> Dataset:
    import pyarrow as pa

    from service.data.columnar import named_sources

    try:
        table = pa.table(value)
    except pa.ArrowException as error:
        raise InputError("invalid_data", f"The data is not a table: {error}.") from None
    require_size(table.num_rows, table.num_columns, limits)
    columns = [(name, Ready(source, table.num_rows)) for name, source in named_sources(table)]
    return of_columns(columns, limits)


def _is_pandas(value: object, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and any(isinstance(value, getattr(pandas, name)) for name in classes)


def _is_column(value: object) -> bool:
    if isinstance(value, Ready | list | tuple | range):
        return True
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return _is_pandas(value, "Series", "Categorical", "Index")


def has_schema(data: Mapping[Any, Any]) -> bool:
    """Whether this is pandas' `orient="table"`."""
    return isinstance(data.get("data"), list) and isinstance(data.get("schema"), dict)


def row_arrays(data: Mapping[Any, Any]) -> tuple[list[Any], list[Any]] | None:
    """The names and the rows, if they stand side by side as in pandas' `orient="split"`."""
    rows = next((data[key] for key in _ROWS_KEYS if isinstance(data.get(key), list)), None)
    names = next((data[key] for key in _NAMES_KEYS if isinstance(data.get(key), list)), None)
    if rows is None or not names or (rows and not isinstance(rows[0], list)):
        return None
    others = [part for key, part in data.items() if key != "index"]
    if len(others) > 2 and all(_is_column(part) and len(part) == len(rows) for part in others):
        return None  # They are columns that happen to have these names.
    return [x.get("name", x.get("id")) if isinstance(x, dict) else x for x in names], rows


def _of_mapping(data: Mapping[Any, Any], limits: Limits, hints: Hints) -> Dataset:
    if has_schema(data):
        return _with_schema(data["data"], data["schema"].get("fields"), limits)
    if split := row_arrays(data):
        return _of_split(*split, limits)
    odd = [name for name, column in data.items() if not _is_column(column)]
    if not odd:
        return of_columns([item for item in data.items() if item[0] != _R_ROW_NAMES], limits)
    if all(isinstance(column, Mapping) for column in data.values()):
        return _of_objects(data, limits, hints.orient)
    if len(odd) == len(data):
        return _of_records([data], limits)
    detail = f"Column {quoted(_name(odd[0]))} is not an array, as the others are. {_SHAPES}"
    raise InputError("invalid_data", detail)


def _with_schema(records: list[Any], fields: object, limits: Limits) -> Dataset:
    dataset = _of_records(records, limits)
    sources = dict(dataset.sources)
    listed = fields if isinstance(fields, list) else []
    for name, field in {str(x.get("name")): x for x in listed if isinstance(x, dict)}.items():
        if name in sources and ("constraints" in field or field.get("type") == "duration"):
            sources[name] = as_stated(field, [row.get(name) for row in records]) or sources[name]
    return replace(dataset, sources=sources)


def _of_rows(rows: Sequence[Any], limits: Limits, header_row: int | None) -> Dataset:
    """Arrays of cells, as in pandas' `orient="values"`, below a header or without one."""
    notices: tuple[Notice, ...] = ()
    for number, row in enumerate(rows):
        if not isinstance(row, list | tuple):
            raise InputError("invalid_data", f"Row {number} is not an array, as the first is.")
    if header_row is None:
        header_row = int(starts_with_header(rows))
        if not header_row:
            message = (
                "The first array was read as a row of data, and the columns are called column_1 "
                "and so on. 'header_row' 1 takes it for their names."
            )
            notices = (Notice("json_shape", message),)
        elif all(type(cell) is str for row in rows[1:2] for cell in row):
            message = "The first array was read as the header. 'header_row' 0 keeps it as data."
            notices = (Notice("json_shape", message),)
    if header_row > len(rows):
        raise InputError("invalid_field", f"The JSON has only {len(rows)} rows.", "header_row")
    header = rows[header_row - 1] if header_row else [None] * len(rows[0])
    names = [f"column_{at}" if name in (None, "") else name for at, name in enumerate(header, 1)]
    dataset = _of_split(names, rows[header_row:], limits)
    return replace(dataset, read_as={"header_row": header_row}, notices=notices)


def _of_split(names: list[Any], rows: Sequence[Any], limits: Limits) -> Dataset:
    require_size(len(rows), len(names), limits)
    for number, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) != len(names):
            detail = f"Row {number} must be an array of {len(names)} cells, one for each column."
            raise InputError("unequal_lengths", detail)
    columns = [(name, list(map(itemgetter(at), rows))) for at, name in enumerate(names)]
    return of_columns(columns, limits)


def _of_objects(data: Mapping[Any, Any], limits: Limits, stated: str | None) -> Dataset:
    by_index = stated == "index" if stated else is_by_index(data)
    dataset = _of_records(list(data.values()), limits) if by_index else _of_labelled(data, limits)
    notices: tuple[Notice, ...] = ()
    if not stated and (by_index or (by_index is None and len(data) > dataset.n_rows)):
        read, other = ("rows", "columns") if by_index else ("columns", "index")
        message = (
            f"The outer keys, such as {quoted(_name(next(iter(data))))}, were read as the names of "
            f"{read}. 'orient' set to {other} reads the table the other way."
        )
        notices = (Notice("json_shape", message),)
    return replace(dataset, read_as={"orient": "index" if by_index else "columns"}, notices=notices)


def _of_labelled(data: Mapping[Any, Mapping[Any, Any]], limits: Limits) -> Dataset:
    """pandas' default JSON: each column maps the labels of rows to cells."""
    labels = list(dict.fromkeys(chain.from_iterable(data.values())))
    require_size(len(labels), len(data), limits)
    require_dense(len(labels), len(data), sum(map(len, data.values())))
    columns = [(name, list(map(column.get, labels))) for name, column in data.items()]
    return of_columns(columns, limits)


def _of_records(records: Sequence[Any], limits: Limits) -> Dataset:
    require_records(records)
    names = record_names(records)
    require_size(len(records), len(names), limits)
    require_dense(len(records), len(names), sum(map(len, records)))
    columns = [(name, [record.get(name) for record in records]) for name in checked(names)]
    return of_columns(columns, limits)


def require_records(records: Sequence[Any], first: int = 0) -> None:
    if set(map(type, records)) - {dict}:
        for number, record in enumerate(records, first):
            if not isinstance(record, Mapping):
                raise InputError("invalid_data", f"Row {number} is not an object. {_SHAPES}")


def record_names(records: Iterable[Any]) -> list[Any]:
    return [name for name in dict.fromkeys(chain.from_iterable(records)) if name != _R_ROW_NAMES]


def require_dense(n_rows: int, n_columns: int, n_cells: int) -> None:
    """Keys that never repeat would turn a small body into a huge table of nulls."""
    if n_rows * n_columns > max(_SPARSE_CELLS, 100 * n_cells):
        raise InputError(
            "invalid_data",
            f"The keys make a table of {n_rows:,} rows and {n_columns:,} columns, in which over "
            f"99% of the cells are absent. {_SHAPES}",
        )


def of_columns(columns: Sequence[tuple[Any, Any]], limits: Limits) -> Dataset:
    if not columns:
        raise InputError("empty_data", f"The data has no columns. {_SHAPES}")
    n_rows = len(columns[0][1])
    require_size(n_rows, len(columns), limits)
    if any(len(column) != n_rows for _, column in columns):
        raise _unequal_lengths(columns)
    sources = {_name(name): _source(column) for name, column in checked(columns)}
    if len(sources) < len(columns):
        require_distinct([_name(name) for name, _ in columns])
    return Dataset.of(sources, n_rows)


def _unequal_lengths(columns: Sequence[tuple[Any, Any]]) -> InputError:
    usual = Counter(len(column) for _, column in columns).most_common(1)[0][0]
    model = next(name for name, column in columns if len(column) == usual)
    name, column = next(item for item in columns if len(item[1]) != usual)
    return InputError(
        "unequal_lengths",
        f"Column {quoted(_name(name))} has {len(column):,} values, but {quoted(_name(model))} has "
        f"{usual:,}. Give every column one value for each row, with null where it is missing.",
    )


def require_distinct(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            detail = f"The data has {count} columns named {quoted(name)}. Give each its own name."
            raise InputError("duplicate_column", detail)


def _name(name: object) -> str:
    if not isinstance(name, str | int | float | np.number):
        raise InputError("invalid_data", "The name of a column must be a string.")
    text = str(name)
    if not text.isascii() and not _is_unicode(text):
        raise InputError("invalid_data", f"The column name {text[:80]!a} is not valid Unicode.")
    return text


def _source(column: Any) -> Source:
    if isinstance(column, Ready):
        return column.source
    if isinstance(column, list | tuple | range):
        return of_list(column)
    if isinstance(column, np.ndarray):
        return of_array(column)
    if column.dtype.name == "category":
        factor = getattr(column, "array", column)
        return of_factor(factor.codes, factor.categories.tolist(), factor.ordered)
    if isinstance(column.dtype, np.dtype):
        return of_array(column.to_numpy())
    return of_list(column.tolist())


def _is_unicode(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def _require_unicode(dataset: Dataset) -> None:
    """Half a surrogate pair is a legal Python string, but cannot be written to any output."""
    for name, source in dataset.sources.items():
        if isinstance(source, Text) and not _is_unicode("".join(source.cells)):
            detail = f"Column {quoted(name)} holds text that is not valid Unicode."
            raise InputError("invalid_data", detail)
