"""Parsing JSON so that long arrays of numbers never become Python objects.

simdjson reads what is strictly valid. Anything else goes to the standard library, which also takes
`NaN`, `Infinity` and integers of any size, and says where an error is.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import simdjson

from service.data.columns import Unusable, of_list
from service.data.dataset import Dataset
from service.data.envelopes import find_table, paging_notices, spread
from service.data.long_arrays import LongArrays, NotStrict, exact_doubles
from service.data.options import FileOptions
from service.data.shapes import NO_HINTS, Hints, Ready, of_table
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.frame.table import Numeric

_Form = Literal["request", "table", "lines"]

_TABLES = ("data", "new_data")
_MOST_KEYS = 10_000
"""simdjson finds a key by a linear search, so wider objects are converted whole."""

_MOST_ITEMS = 2**24 - 1
"""simdjson's count of an array's items stops here, and `as_list` then writes past its list."""

_BYTES_PER_ARRAY_VALUE = 32
_BYTES_PER_OBJECT = 100
_SMALL_BYTES = 2**16
_SPLIT_BYTES = 2**20
_ISOLATE_BYTES = 2**25
END_OF_RECORD = re.compile(rb"[\]}](?=[ \t]*[\r\n]\s*[\[{])")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_CONTAINERS = frozenset({list, dict})


def parse_request(body: bytes, limits: Limits = DEFAULT_LIMITS) -> dict[str, object]:
    """A request's fields, with `data` and `new_data` as Datasets."""
    return _parse(body, limits, "request", may_isolate=True)


def parse_table(content: bytes, limits: Limits, options: FileOptions, *, lines: bool) -> Dataset:
    """A JSON document that is or holds a table, or JSON Lines."""
    stated = options.model_dump(include={"json_path", "orient", "header_row"})
    dataset: Dataset = _parse(content, limits, "lines" if lines else "table", True, **stated)[
        "data"
    ]
    return dataset


def _parse(
    content: bytes, limits: Limits, form: _Form, may_isolate: bool, **stated: Any
) -> dict[str, Any]:
    read = _request if form == "request" else partial(_whole_table, stated=stated)
    if len(content) > _SPLIT_BYTES and form != "lines":
        arrays = LongArrays(content, limits)
        if arrays.unread and not (may_isolate and len(arrays.rest) > _ISOLATE_BYTES):
            try:
                fields = read(_Document(arrays.rest, limits, arrays))
                if not arrays.unread:
                    return fields
            except NotStrict:
                pass
            except InputError as error:
                if not arrays.unread or error.code == "too_much_memory":
                    raise
    if may_isolate and len(content) > _ISOLATE_BYTES:
        from service.data.isolation import isolated

        usual = 2 * _parsing_bytes(content, _BYTES_PER_OBJECT)
        return isolated(
            _parse, content, limits, usual, "JSON", form=form, may_isolate=False, **stated
        )
    if form == "lines":
        content = _as_array(content)
    try:
        return read(_Document(content, limits))
    except NotStrict:
        if form == "request":
            return parse_request_plainly(content, limits)
        return {"data": _table_in(load_plainly(content, limits), limits, **stated)}


def _as_array(lines: bytes) -> bytes:
    """Each record stays on its line, so that an error's position holds."""
    return b"[" + END_OF_RECORD.sub(rb"\g<0>,", lines) + b"]"


def load_lines(lines: bytes, limits: Limits, nested: bool) -> Any:
    """The records. Only if they are `nested` are their depth and their inner keys checked."""
    content = _as_array(lines)
    if not nested:
        with suppress(NotStrict):
            document = _Document(content, limits)
            return document.objects(document.root)
    records = load_plainly(content, limits)
    _require_depth(records, 0, limits)
    return records


def parse_request_plainly(body: bytes, limits: Limits = DEFAULT_LIMITS) -> dict[str, object]:
    request = load_plainly(body, limits)
    if not isinstance(request, dict):
        raise InputError("invalid_field", "The body must be a JSON object.")
    for name, value in request.items():
        if name in _TABLES and value is not None:
            request[name] = _table(value, name, 1, limits)
        else:
            _require_depth(value, 1, limits)
    return request


def _request(document: "_Document") -> dict[str, object]:
    if not isinstance(document.root, simdjson.Object):
        raise NotStrict
    request: dict[str, object] = {}
    for name in _keys(document.root):
        value = document.root[name]
        if name in _TABLES and value is not None:
            request[name] = _table(document.table(value), name, 1, document.limits)
        else:
            request[name] = document.option(value, 1)
    return request


def _whole_table(document: "_Document", stated: dict[str, Any]) -> dict[str, object]:
    value = document.table(document.root)
    return {"data": _table_in(value, document.limits, checked=False, **stated)}


def _table_in(
    document: object, limits: Limits, json_path: str | None, checked: bool = True, **hints: Any
) -> Dataset:
    """Unless all is `checked`, repeated keys have been looked for only near the top."""
    path, value, notices = find_table(document, json_path)
    if not checked and len(path) > isinstance(document, dict):
        raise NotStrict
    dataset = _table(value, None, 0, limits, Hints(**hints))
    nested = [name for name, source in dataset.sources.items() if isinstance(source, Unusable)]
    if nested and isinstance(value, list) and isinstance(value[0], dict) and spread(value, nested):
        if not checked:
            raise NotStrict
        dataset = _table(value, None, 0, limits)
    notices += dataset.notices + paging_notices(document, path, dataset.n_rows)
    read_as = {**dataset.read_as, **({"json_path": ".".join(path)} if path else {})}
    return replace(dataset, read_as=read_as, notices=notices)


def _table(
    value: object, field: str | None, depth: int, limits: Limits, hints: Hints = NO_HINTS
) -> Dataset:
    try:
        dataset = of_table(value, limits, hints)
    except InputError as error:
        raise InputError(error.code, error.detail, field or error.field) from None
    if any(isinstance(source, Unusable) for source in dataset.sources.values()):
        _require_depth(value, depth, limits)
    return dataset


def _keys(value: Any) -> list[str]:
    keys = list(value.keys())
    # A look-up ends the key at a NUL, and would find another.
    if len(keys) > _MOST_KEYS or len(set(keys)) < len(keys) or "\0" in "".join(keys):
        raise NotStrict
    return keys


class _Document:
    def __init__(self, content: bytes, limits: Limits, arrays: LongArrays | None = None) -> None:
        self.arrays = arrays
        self.content = content
        self.limits = limits
        self.may_make_objects = len(content) < _SMALL_BYTES
        if len(content) * (_BYTES_PER_ARRAY_VALUE + 2) > limits.memory_bytes:
            _require_memory(content, _BYTES_PER_ARRAY_VALUE, limits)
        try:
            self.root: Any = simdjson.Parser().parse(content)
        except (ValueError, RuntimeError):
            raise NotStrict from None
        if len(content) > 2 * _MOST_ITEMS:
            self._require_countable()

    def _require_countable(self) -> None:
        """Show that no array is past `_MOST_ITEMS`: those not looked at have too few commas."""
        commas = count_bytes(self.content, b",")
        for depth in range(5):
            if commas < _MOST_ITEMS - 1:
                return
            for size in map(len, _containers(self.root, depth)):
                if size >= _MOST_ITEMS:
                    raise NotStrict
                commas -= max(size - 1, 0)
        raise NotStrict

    def option(self, value: Any, depth: int) -> object:
        if isinstance(value, simdjson.Object):
            if depth >= self.limits.json_depth:
                raise _too_deep(self.limits)
            return {key: self.option(value[key], depth + 1) for key in _keys(value)}
        if isinstance(value, simdjson.Array):
            # A short list, such as `include`, must not claim memory as if the data were objects.
            is_short = len(value) < 1000 and not _has_containers(value)
            value = list(value) if is_short else self.objects(value)
            _require_depth(value, depth, self.limits)
        return value

    def table(self, value: Any) -> object:
        """What `from_python` takes, with columns read one at a time where the shape allows."""
        if isinstance(value, str) and self.arrays and value in self.arrays.unread:
            return self.arrays.read_records(value)
        if not isinstance(value, simdjson.Object):
            return self.objects(value)
        columns = {name: value[name] for name in _keys(value)}
        long = self._long_columns(columns)
        flat = all(isinstance(x, simdjson.Array) or name in long for name, x in columns.items())
        read: Callable[[Any], object] = self.objects
        if flat and not ("data" in columns and ("columns" in columns or len(columns) == 1)):
            read = _column if _is_flat(self.content) else read
        return {name: long.get(name) or read(column) for name, column in checked(columns.items())}

    def _long_columns(self, columns: dict[str, Any]) -> dict[str, Ready]:
        if self.arrays is None:
            return {}
        unread = self.arrays.unread
        stand_ins = {name: x for name, x in columns.items() if isinstance(x, str) and x in unread}
        return {name: self.arrays.read(stand_in) for name, stand_in in stand_ins.items()}

    def objects(self, value: Any) -> object:
        """As Python objects. A repeated key, which would silently lose a cell, is noticed."""
        if not isinstance(value, simdjson.Object | simdjson.Array):
            return value
        if not self.may_make_objects:
            _require_memory(self.content, _BYTES_PER_OBJECT, self.limits)
            self.may_make_objects = True
        if isinstance(value, simdjson.Object):
            mapping = value.as_dict()
            if len(mapping) != len(value):
                raise NotStrict
            return mapping
        items: list[Any] = value.as_list()
        records = bool(items) and set(map(type, items)) == {dict}
        if records and sum(map(len, items)) != sum(map(len, value)):  # type: ignore[arg-type]
            raise NotStrict
        return items


def _has_containers(array: Any) -> bool:
    return any(isinstance(item, simdjson.Object | simdjson.Array) for item in array)


def _containers(value: Any, depth: int) -> Iterator[Any]:
    """The arrays and objects that are so deep inside a value."""
    if not isinstance(value, simdjson.Object | simdjson.Array):
        return
    if depth == 0:
        yield value
        return
    items = value if isinstance(value, simdjson.Array) else (value[key] for key in _keys(value))
    for item in items:
        yield from _containers(item, depth - 1)


def _column(array: Any) -> object:
    if (values := exact_doubles(array)) is not None:
        return Ready(Numeric(values), len(values))
    cells = array.as_list()
    source = of_list(cells)
    return cells if isinstance(source, Unusable) else Ready(source, len(cells))


def _is_flat(content: bytes) -> bool:
    """Whether surely no array is an item of another, which `as_buffer` would flatten silently."""
    at = -1
    for _ in range(4 * _MOST_KEYS):
        at = content.find(b"[", at + 1)
        if at < 0:
            return True
        if content[max(at - 32, 0) : at].rstrip()[-1:] in (b"", b",", b"["):
            return False
    return False


def count_bytes(content: bytes, characters: bytes) -> int:
    """In steps, which NumPy takes without holding the interpreter lock."""
    codes = np.frombuffer(content, np.uint8)
    steps = (codes[at : at + 2**20] for at in range(0, len(codes), 2**20))
    return sum(int(np.count_nonzero(step == code)) for step in steps for code in characters)


def _parsing_bytes(content: bytes, bytes_per_value: int) -> int:
    return 2 * len(content) + bytes_per_value * count_bytes(content, b",[{")


def _require_memory(content: bytes, bytes_per_value: int, limits: Limits) -> None:
    limits.require_memory(_parsing_bytes(content, bytes_per_value), "Parsing this JSON")


def load_plainly(content: bytes, limits: Limits) -> Any:
    _require_memory(content, _BYTES_PER_OBJECT, limits)
    try:
        text = content.decode(json.detect_encoding(content))
        value = json.loads(text, object_pairs_hook=_object)
        if _SURROGATE.search(text):
            json.dumps(value, ensure_ascii=False).encode()
    except InputError:
        raise
    except RecursionError:
        raise _too_deep(limits) from None
    except ValueError as error:
        raise InputError("invalid_json", f"The JSON is not valid: {_fault(error)}.") from None
    return value


def _fault(error: ValueError) -> str:
    if isinstance(error, json.JSONDecodeError):
        if not error.doc.strip():
            return "it is empty"
        what = error.msg.removesuffix(" at").removesuffix(" starting")
        where = f"line {error.lineno}, column {error.colno} (position {error.pos})"
        rest, before = error.doc[error.pos : error.pos + 2], error.doc[: error.pos].rstrip()
        if rest in ("//", "/*") or rest[:1] == "#":
            what = "a comment, which JSON does not allow, starts"
        elif rest[:1] in ("]", "}") and before.endswith(","):
            what = "a comma with nothing after it comes before the bracket"
        return f"{what[0].lower()}{what[1:]} at {where}"
    if isinstance(error, UnicodeDecodeError):
        return f"byte {error.start} is not {error.encoding.upper()}. Encode the text as UTF-8"
    if isinstance(error, UnicodeEncodeError):
        return f"the escape {error.object[error.start]!a} is only half of a surrogate pair"
    return "a number has thousands of digits"


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    value = dict(pairs)
    if len(value) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        shown = quoted(key.encode(errors="backslashreplace").decode())
        detail = f"The key {shown} appears twice in one JSON object. Rename or remove one."
        raise InputError("duplicate_key", detail)
    return value


def _require_depth(value: object, depth: int, limits: Limits) -> None:
    """`depth` is the number of arrays and objects around the value."""
    level: list[Any] = [value] if type(value) in _CONTAINERS else []
    while level:
        depth += 1
        if depth > limits.json_depth:
            raise _too_deep(limits)
        inner = (item.values() if type(item) is dict else item for item in level)
        level = [item for items in inner for item in items if type(item) in _CONTAINERS]


def _too_deep(limits: Limits) -> InputError:
    detail = f"The JSON is nested more than {limits.json_depth} deep (GLM_MAX_JSON_DEPTH)."
    return InputError("too_deep", detail)
