import gzip
import io
import json
import random
import zipfile
from contextlib import suppress
from dataclasses import replace

import pytest
from pydantic import ValidationError

from service.data import FileOptions
from service.data.splitting import Splitter
from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.frame.table import Needs
from tests.data.helpers import codes, read, refusal

EXPECTED = {
    "dose": [1.5, None, 1234.5],
    "city": ["Köln", "NA", "São Paulo"],
    "zip": ["01234", "20001", "01234"],
    "ok": [True, False, True],
}
CLEAN = "dose,city,zip,ok\n1.5,Köln,01234,true\n,NA,20001,false\n1234.5,São Paulo,01234,true\n"
HEADER, *LINES = CLEAN.splitlines(keepends=True)
BODY = "".join(LINES)
RECORDS = [dict(zip(EXPECTED, row, strict=True)) for row in zip(*EXPECTED.values(), strict=True)]


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(data=CLEAN),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1234,", "1.234,"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Trial 7, as of May\n\n" + CLEAN,
    "title with separators": "Trial 7,,,\n,,,\n" + CLEAN,
    "comments": "# one, two, three\n# Year: 2020\n" + CLEAN + "# end\n",
    "groups above the header": "Treatment,Place,Place,\n" + CLEAN,
    "blank rows": "\n" + HEADER + "\n,,,\n" + BODY + "  \n,,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": HEADER + BODY.replace("\n", ",\n"),
    "trailing separator in the header only": HEADER.replace("\n", ",\n") + BODY,
    "padded": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",Köln", ', "Köln"'),
    "markers": CLEAN.replace("\n,", "\n#N/A,").replace("true", "TRUE"),
    "row names": "," + HEADER + "".join(f"r{n},{line}" for n, line in enumerate(LINES)),
    "totals": CLEAN + "Total,,1236,\n",
    "JSON": json.dumps(EXPECTED),
    "JSON in a wrapper": json.dumps({"data": RECORDS}, indent=1),
    "JSON Lines": "\r\n\r\n".join(map(json.dumps, RECORDS)).encode("utf-16"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_equals_the_clean_one(name):
    assert read(VARIANTS[name]).rows() == EXPECTED


def test_what_r_writes():
    expected = {"x": [1.5, None, 2], "g": ["NA", None, "a b"]}
    rows = [['"1"', "1.5", '"NA"'], ['"2"', "NA", "NA"], ['"3"', "2", '"a b"']]
    for header, delimiter in (('"","x","g"', ","), ('"x" "g"', " "), ('"x","g"', ",")):
        dataset = read("\n".join([header, *map(delimiter.join, rows)]))
        assert (dataset.rows(), codes(dataset)) == (expected, ["row_names"])


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x\n1,5\n2,5\n", {}, {"x": [1.5, 2.5]}),
        ("full name\nAda L\nAlan T\n", {}, {"full name": ["Ada L", "Alan T"]}),
        ("  x   y\n  1   2\n 10  20\n", {}, {"x": [1, 10], "y": [2, 20]}),
        ("#,y\n1,2\n", {}, {"#": [1], "y": [2]}),
        ("g,2019,2020\na,1,2\n", {}, {"g": ["a"], "2019": [1], "2020": [2]}),
        ("a,,c\nx,y,z\n", {}, {"a": ["x"], "column_2": ["y"], "c": ["z"]}),
        (",y\na,1\na,2\n", {}, {"column_1": ["a", "a"], "y": [1, 2]}),
        ('x,t\n1,"a,\nb"\n2,5" c\n', {}, {"x": [1, 2], "t": ["a,\nb", '5" c']}),
        ("x,t\n1,a;b\n2,c;d\n", {}, {"x": [1, 2], "t": ["a;b", "c;d"]}),
        ("x,y\nkg,cm\n1,2\n3,4\n", {}, {"x": [1, 3], "y": [2, 4]}),
        ("x,y\n", {}, {"x": [], "y": []}),
        ('x,y\n"1,234",5\n', {}, {"x": [1234], "y": [5]}),
        ("x;y\n1.234;0,5\n", {}, {"x": [1234], "y": [0.5]}),
        ("x;y\n1.234;0.5\n", {}, {"x": [1.234], "y": [0.5]}),
        ("x;y\n1.234;5\n", {"thousands": "."}, {"x": [1234], "y": [5]}),
        ("x;y\n1,234;5\n", {"decimal": ","}, {"x": [1.234], "y": [5]}),
        ("id\n9007199254740993\n", {}, {"id": ["9007199254740993"]}),
        ("1.5,a\n2,b\n", {"header_row": 0}, {"column_1": [1.5, 2], "column_2": ["a", "b"]}),
        ("a,b\nx,y\n1,2\n", {"header_row": 2}, {"x": [1], "y": [2]}),
        ("x,y\n0,0\n1,2\nSource: us\n", {"skip_rows": 1, "skip_footer": 1}, {"x": [1], "y": [2]}),
        ("g,y\na,1\nTotal,2\n", {"skip_footer": 0}, {"g": ["a", "Total"], "y": [1, 2]}),
        ("x:y\n1:2\n", {"delimiter": ":"}, {"x": [1], "y": [2]}),
        (
            "x,y\n1.10,01\n1.1,2\n",
            {"types": "x:category,y:number"},
            {"x": ["1.10", "1.1"], "y": [1, 2]},
        ),
        ("x,g\n-9.0,NA\n1,a\n", {"missing": "-9,NA"}, {"x": [None, 1], "g": [None, "a"]}),
        ('{"x": [-9, "lost", 2]}', {"missing": '[-9, "lost"]'}, {"x": [None, None, 2]}),
        ("g\nŁódź\n".encode("cp1250"), {"encoding": "cp1250"}, {"g": ["Łódź"]}),
    ],
)
def test_layouts_and_options(text, options, expected):
    assert read(text, **options).rows() == expected


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["Москва", "Нижний Новгород", "Екатеринбург"]),
        ("cp1251", ["Гаме Вусари"]),
        ("cp932", ["東京の本社", "おおさか", "サッポロ"]),
        ("cp1252", ["Zürich", "€ zone", "Besançon"]),
    ],
)
def test_a_guessed_code_page_comes_with_a_warning(encoding, words):
    dataset = read("\n".join(["n,city", *(f"1,{word}" for word in words)]).encode(encoding))
    assert (dataset.rows()["city"], codes(dataset)) == (words, ["encoding"])


@pytest.mark.parametrize(
    ("content", "options", "code", "words"),
    [
        (" \n", {}, "empty_data", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", {}, "unknown_format", "Parquet"),
        ("<!DOCTYPE html><p>Sign in", {}, "unknown_format", "CSV"),
        ("1.5,2\n3,4\n", {}, "ambiguous_header", "'header_row'"),
        ("x;y\n1.234;5\n", {}, "ambiguous_number", "'decimal'"),
        ("x,y\n1,2\n3\n4,5\n", {}, "unequal_lengths", "Line 3"),
        ("x,y\n1,2\n3,4,5\n6,7\n", {}, "unequal_lengths", "Line 3"),
        ("x,y\n1,5,2\n3,5,4\n", {}, "unequal_lengths", "Line 2"),
        ('x,g\n1,a\n2,"b\n3,c\n', {}, "invalid_file", "Line 3"),
        ("g\né\nü\nä\n".encode() + b"\xe9\n", {}, "invalid_encoding", "Line 5"),
        ('{"x": 1}\n{"x": }\n', {}, "invalid_json", "line 2"),
        ('// note\n[{"x": 1}]', {}, "invalid_json", "line 1"),
        (gzip.compress(b"x\n1\n")[:-5], {}, "invalid_file", "cut short"),
        (zipped(a="x\n1", b="x\n2"), {}, "invalid_file", "a, b"),
        ("x\n1\n", {"sheet": "1"}, "invalid_field", "'sheet' does not apply"),
        ("x\n1\n", {"header_row": 9}, "invalid_field", "'header_row'"),
        ("x\n1\n", {"types": "y:number"}, "unknown_column", "'y'"),
        ("x\n1\n", {"decimal": ",", "thousands": ","}, "conflicting_fields", "different"),
    ],
)
def test_refusals_name_the_cause(content, options, code, words):
    error = refusal(read, content, **options)
    assert error.code == code
    assert words in error.detail


@pytest.mark.parametrize(
    "options", [{"encoding": "rot13"}, {"encoding": "punycode"}, {"delimiter": '"'}, {"types": "x"}]
)
def test_bad_options(options):
    with pytest.raises(ValidationError):
        FileOptions(**options)


def test_a_fault_far_down_a_column_is_found():
    top = "x,y\n" + "1,2\n" * 1000
    assert read(top + "007,2\n").describe()[0]["type"] == "category"
    error = refusal(read(top + "1,x2\n").table, Needs(("y",)), {})
    assert "'x2' in row 1000" in error.detail


def test_limits():
    small = replace(DEFAULT_LIMITS, body_bytes=10**5, rows=100)
    bomb = b"x\n" + b"0\n" * 10**6
    for content in (gzip.compress(bomb), zipped(data=bomb)):
        assert refusal(read, content, small).code == "body_too_large"
    assert refusal(read, bomb[:1000], small).code == "too_many_rows"
    wide = replace(DEFAULT_LIMITS, memory_bytes=10**8)
    assert refusal(read, b"a," * 10**6, wide).code == "too_much_memory"


def test_the_quick_paths_equal_the_plain_ones(monkeypatch):
    draw = random.Random(1)
    pool = [
        "1",
        "-2.5",
        "1e3",
        " 4 ",
        "",
        "NA",
        "07",
        '"1,5"',
        "a",
        "inf",
        "+.5",
        '"b""c"',
        "nan(1)",
    ]
    files = []
    for _ in range(150):
        kinds = draw.sample(pool, 3)
        rows = [",".join(draw.choices(kinds, k=2)) for _ in range(4)]
        files.append("\n".join(["x,y", *rows]))
    quick = [read(text, header_row=1).rows() for text in files]
    monkeypatch.setattr(Splitter, "quickly", lambda *_: None)
    monkeypatch.setattr("service.data.delimited.plain_numbers", lambda *_: None)
    assert [read(text, header_row=1).rows() for text in files] == quick


def test_damaged_text_is_read_or_refused():
    draw = random.Random(2)
    samples = [v.encode() if isinstance(v, str) else v for v in VARIANTS.values()]
    read_anyway = 0
    for _ in range(500):
        content = bytearray(draw.choice(samples))
        for _ in range(3):
            at = draw.randrange(len(content) + 1)
            content[at : at + draw.choice([0, 1, 30])] = draw.choice(
                b',;"\n\r \0#\xe9[{1.'
            ).to_bytes()
        with suppress(InputError):
            dataset = read(bytes(content))
            assert {len(cells) for cells in dataset.rows().values()} == {dataset.n_rows}
            read_anyway += 1
    assert read_anyway > 50
