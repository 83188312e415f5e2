import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.data import Dataset, from_python, parse_request
from service.data.json_body import parse_request_plainly
from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS
from tests.data.helpers import read, refusal

COLUMNS = {"x": [1.5, None, 3], "g": ["b", "a", None], "flag": [True, False, True]}


def data_of(text):
    return parse_request(f'{{"data": {text}}}'.encode())["data"]


@pytest.mark.parametrize("orient", ["records", "split", "columns", "table"])
def test_pandas_json(orient):
    keep_index = orient != "table"
    text = pd.DataFrame(COLUMNS).to_json(orient=orient, **({} if keep_index else {"index": False}))
    assert data_of(text).rows() == read(text).rows() == COLUMNS


def test_records_may_lack_keys_and_one_record_needs_no_array():
    assert data_of('[{"a": 1, "_row": "r"}, {"b": "x"}]').rows() == {
        "a": [1, None],
        "b": [None, "x"],
    }
    assert data_of('{"a": 1, "b": "x"}').rows() == {"a": [1], "b": ["x"]}


def test_columns_may_be_named_like_the_parts_of_other_shapes():
    columns = {"columns": ["a", "b"], "data": [1, 2], "index": [3, 4]}
    assert data_of(json.dumps(columns)).rows() == columns


def test_a_data_frame():
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["low", "high", None], ["low", "mid", "high"], ordered=True),
            "zone": pd.Categorical([10, 9, 10]),
            "count": pd.array([1, None, 3], "Int64"),
            "ok": pd.array([True, None, False], "boolean"),
            "day": pd.to_datetime(["2024-01-02", None, "2024-01-03"]),
            "word": ["a", None, "b"],
            7: np.arange(3, dtype=np.int8),
        }
    )
    dataset = from_python(frame)
    assert dataset.read("size").column.levels == ("low", "high")
    assert dataset.read("zone").column.levels == ("9", "10")
    assert dataset.rows(1, 2) == {
        "size": ["high", None],
        "zone": ["9", "10"],
        "count": [None, 3],
        "ok": [None, False],
        "day": [None, "2024-01-03"],
        "word": [None, "b"],
        "7": [1, 2],
    }
    assert "'a'" in refusal(from_python, pd.DataFrame([[1, 2]], columns=["a", "a"])).detail


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ('{"a": [1], "b": [1, 2], "c": [1, 2]}', "unequal_lengths", "Column 'a' has 1 values"),
        ('{"columns": ["a"], "data": [[1], [1, 2]]}', "unequal_lengths", "Row 1"),
        ('{"columns": ["a", "a"], "data": [[1, 2]]}', "duplicate_column", "'a'"),
        ('{"a": [1], "a": [2]}', "duplicate_key", "'a'"),
        ('[{"a": 1}, {"a": 1, "a": 2}]', "duplicate_key", "'a'"),
        ('{"a": [1], "b": 2}', "invalid_data", "'b'"),
        ("[1, 2]", "invalid_data", "Row 0"),
        ('"data.csv"', "invalid_data", "not a table"),
        ("[]", "empty_data", "no columns"),
        ('{"a": [1,]}', "invalid_json", "line 1, column 1"),
        ('{"a": ["\\ud800"]}', "invalid_json", "surrogate"),
        ('{"a": [' + "1" * 5000 + "]}", "invalid_json", "digits"),
        ('{"a": ' + "[" * 40 + "]" * 40 + "}", "too_deep", "GLM_MAX_JSON_DEPTH"),
        ("[" * 100_000, "too_deep", "GLM_MAX_JSON_DEPTH"),
        (json.dumps([{str(n): 1} for n in range(4000)]), "invalid_data", "absent"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, code, words):
    error = refusal(data_of, text)
    assert error.code == code
    assert words in error.detail
    error.detail.encode()


def test_half_a_surrogate_pair_from_python_is_refused():
    for data in ({"x": ["\ud800"]}, {"\ud800": [1]}):
        assert refusal(from_python, data).detail.encode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_what_python_writes(encoding):
    body = '{"new_data": {"é": [NaN, -Infinity, 1e999, 2]}, "data": null, "level": 0.9}'
    request = parse_request(body.encode(encoding))
    assert request.pop("new_data").rows() == {"é": [None, "-Inf", "Inf", 2]}
    assert request == {"data": None, "level": 0.9}


def test_nested_arrays_are_not_flattened():
    assert data_of('{"x": [1, [2], 3]}').describe()[0]["type"] == "unusable"


def test_a_key_with_a_nul_is_its_own_column():
    assert data_of('{"a": [1], "a\\u0000b": [2]}').rows() == {"a": [1], "a\0b": [2]}


def test_limits():
    body = json.dumps({"data": {"x": [0] * 400_000}}).encode()
    assert refusal(parse_request, body, replace(DEFAULT_LIMITS, rows=399_999)).field == "data"
    small = replace(DEFAULT_LIMITS, memory_bytes=10**6)
    assert refusal(parse_request, body, small).code == "too_much_memory"


@pytest.mark.system
@pytest.mark.parametrize("last", ["null", '"NA"'])
def test_an_array_longer_than_simdjson_counts(last):
    n_rows = 2**24 + 5000
    dataset = data_of('{"x": [' + "1," * (n_rows - 1) + last + "]}")
    assert dataset.rows(n_rows - 2) == {"x": [1, None]}


KEYS = st.sampled_from(["x", "y", "data", "columns", "index", "", "[", "\0"])
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text("1a,[ ", max_size=3)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)
NUMBERS = st.integers(-(2**64), 2**64) | st.floats(allow_nan=False, allow_infinity=False)
TABLES = st.dictionaries(KEYS, st.lists(NUMBERS | VALUES, min_size=2, max_size=2), max_size=3)


def outcome(parse, body):
    try:
        request = parse(body, replace(DEFAULT_LIMITS, json_depth=4))
    except InputError as error:
        return error.detail
    shown = {
        name: (value.describe(), value.rows()) if isinstance(value, Dataset) else value
        for name, value in request.items()
    }
    return json.dumps(shown)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(TABLES | VALUES, VALUES)
def test_the_quick_parser_equals_the_plain_one(data, option):
    body = json.dumps({"data": data, "model": option}).encode()
    assert outcome(parse_request, body) == outcome(parse_request_plainly, body)
    assert outcome(parse_in_pieces, body) == outcome(parse_request_plainly, body)


def parse_in_pieces(body, limits):
    """As if every array were long."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("service.data.json_body._SPLIT_BYTES", 0)
        patch.setattr("service.data.long_arrays.LONG_BYTES", 2)
        patch.setattr("service.data.long_arrays.PIECE_BYTES", 1)
        patch.setattr("service.data.long_records.PIECE_BYTES", 30)
        return parse_request(body, limits)


@pytest.mark.parametrize(
    "data",
    [
        '{"x": [1, NaN, null, 2.5], "b": [null, null, true, false], "g": ["a", "b", "c", "d"]}',
        '{"x": [1, 2, 9007199254740993], "y": [1, 2, Infinity]}',
        '{"x": [1, 2], "g": ["[1, 2, 3]", "a"]}',
        '{"x": [1, 2], "[1, 2]": [3, 4]}',
        '{"columns": ["a", "b"], "index": [10, 11], "data": [[1, 2], [3, 4]]}',
        '{"columns": [10, 11], "data": [[1, 2], [3, 4]]}',
        '{"x": [1, 2,]}',
        '{"x": [1, 2, , 3]}',
        '{"x": [1, 2], "y": [1, 2, 3]}',
    ],
)
def test_arrays_read_in_pieces(data):
    body = f'{{"data": {data}}}'.encode()
    assert outcome(parse_in_pieces, body) == outcome(parse_request_plainly, body)


RECORDS = [
    {"x": x, "a b": word, "é": flag, "n": n, "_row": "r"}
    for x, word, flag, n in zip(
        [1, -0.5, 1e-7, 2.5e300, 7, 8],
        ["a", "12:30:00", 'say "a", {b}', "\\", None, " é "],
        [True, False, None, True, True, False],
        [1, 2, 3, 4, 2**53 + 1, "NA"],
        strict=True,
    )
]


@pytest.mark.parametrize(
    "style", [{"separators": (",", ":")}, {}, {"indent": 1, "ensure_ascii": False}]
)
def test_records_written_alike_are_read_by_column(style, monkeypatch):
    body = json.dumps({"data": RECORDS}, **style).encode()
    expected = outcome(parse_request_plainly, body)
    monkeypatch.setattr("service.data.shapes._of_records", None)
    assert outcome(parse_in_pieces, body) == expected


def test_damaged_records_are_read_or_refused_as_by_the_plain_parser():
    random = np.random.default_rng(0)
    whole = json.dumps({"data": RECORDS}, separators=(",", ":")).encode()
    strays = [b"", b'"', b",", b":", b'":', b"{", b"}", b"[", b"]", b"\\", b" ", b"1", b",1", b"{}"]
    for _ in range(500):
        body = whole
        for at in random.integers(8, len(whole) - 3, random.integers(1, 3)):
            body = (
                body[:at] + strays[random.integers(len(strays))] + body[at + random.integers(2) :]
            )
        assert outcome(parse_in_pieces, body) == outcome(parse_request_plainly, body), body


@pytest.mark.parametrize(
    "data",
    [
        '[{"x":"a","y":1},{"x":"b,"y":2},{"x":c",3,"y":3}]',
        '[{"x":1,"y":1},{"x":2,"y":2},{"y":3,"x":4}]',
        '[{"x":1,"y":1},{"x":2},{"x":3,"y":3,"y":4}]',
        '[{"x":1,"x":1},{"x":2,"x":2}]',
        '[{"x":1},{"x":{}},{"x":NaN}]',
        '{"x": [{"a":1},{"a":2}], "y": [1, 2]}',
    ],
)
def test_records_that_only_look_alike(data):
    body = f'{{"data": {data}}}'.encode()
    assert outcome(parse_in_pieces, body) == outcome(parse_request_plainly, body)


def test_a_large_body_is_parsed_in_a_child_process(monkeypatch):
    monkeypatch.setattr("service.data.json_body._ISOLATE_BYTES", 10)
    good = {"model": {"theta": float("inf")}, "data": [{"é": "a"}], "new_data": COLUMNS}
    for body in (json.dumps(good).encode(), b'{"new_data": [1, 2, 3]}'):
        assert outcome(parse_request, body) == outcome(parse_request_plainly, body)
