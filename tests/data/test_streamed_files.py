"""A file that is read by way of the disk gives what it gives in memory."""

import csv
import gzip
import io
import json
import lzma
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from service.data import FileOptions, read_file
from service.data.columns import LazySources, Text, Unusable
from service.data.files import read_content
from service.data.spill import NoRoom, Spill
from service.data.survey import Survey
from service.engine.base.limits import DEFAULT_LIMITS
from tests.support.awkward_columns import POOLS, cells, outcome, plain

N_ROWS = 150
WORDS = ["two\nlines", 'a "b"\r\nc', "x,y;z", "Müller", "\ufeffmark", "plain"]


@pytest.fixture
def spill(monkeypatch):
    """Every file is large, and is read in many steps."""
    monkeypatch.setattr("service.data.content.STEP_BYTES", 1501)
    monkeypatch.setattr("service.data.splitting._BATCH_CELLS", 1)
    monkeypatch.setattr("service.data.json_lines.BLOCK_BYTES", 1000)
    monkeypatch.setattr("service.data.spill.WHOLE_BYTES", 0)
    monkeypatch.setattr("service.data.files._WHOLE_COLUMNAR_BYTES", 0)
    with tempfile.TemporaryFile() as file:
        yield Spill(file.fileno(), DEFAULT_LIMITS)


def everything(dataset):
    def column(source):
        if isinstance(source, Text):
            return source.codes.tolist(), source.cells, source.origin, source.native, source.decimal
        return source if isinstance(source, Unusable) else plain(source)

    columns = [(name, column(source)) for name, source in dataset.sources.items()]
    about = dataset.n_rows, dataset.has_numbers, dataset.decimal, dataset.read_as
    return columns, about, dataset.notices, dataset.column_notes, dataset.column_warnings


def assert_same(content, spill, **stated):
    options = FileOptions(**stated)

    def streamed():
        dataset = read_content(spill.add(content), options, DEFAULT_LIMITS, spill=spill)
        assert isinstance(dataset.sources, LazySources)
        return everything(dataset)

    expected = outcome(lambda: everything(read_file(content, options)))
    assert outcome(streamed) == expected
    return expected


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README", "About")
        archive.writestr("data.csv", content)
    return file.getvalue()


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def some_columns(random, pools):
    chosen = random.choice(len(pools), 4, replace=False)
    return {f"c{at}": cells(pools[at], N_ROWS, random) for at in chosen}


@pytest.mark.parametrize("seed", range(24))
def test_csv(spill, seed):
    random = np.random.default_rng(seed)
    amounts = random.integers(1, 500, N_ROWS).tolist()
    columns = {pick(random, "", "id"): [f"r{row}" for row in range(N_ROWS)], "amount": amounts}
    columns |= some_columns(random, POOLS) | {"words": cells(WORDS, N_ROWS, random)}
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    gaps = [""] * 5
    rows.insert(random.integers(2, N_ROWS), pick(random, [], ["", "", *gaps], rows[3], ["#", "a"]))
    rows += pick(random, [], [["Total", sum(amounts), *gaps]], [[], ["Source: a survey"]], [[1, 2]])
    text = io.StringIO()
    text.write(pick(random, "", "", "A title\n\n"))
    dialect = {"delimiter": pick(random, *",,;\t"), "lineterminator": pick(random, "\n", "\r\n")}
    csv.writer(text, quoting=pick(random, 0, 0, csv.QUOTE_ALL), **dialect).writerows(rows)
    encoding = pick(random, "utf-8", "utf-8-sig", "utf-16", "cp1252")
    content = text.getvalue().encode(encoding, "ignore")
    pack = pick(random, bytes, bytes, gzip.compress, lzma.compress, zipped)
    stated = {"missing": "2,b"}, {"types": "amount:category"}, {"decimal": ","}, {"skip_footer": 1}
    assert_same(pack(content), spill, **pick(random, {}, {}, *stated))


def late_surprise(seed):
    """Columns of numbers, of which one block may show otherwise, and perhaps a row of sums."""
    random = np.random.default_rng(seed)
    values = np.c_[random.normal(size=(300, 2)).round(3), random.integers(99, size=(300, 2))]
    rows = [[f"{x:g}" for x in row] for row in (*values, values.sum(axis=0))]
    for _ in range(2):
        odd = pick(random, "NA", "", " 4 ", "07", "nan", "inf", "-", "a", "1e3", str(2**53 + 1))
        rows[random.integers(300)][random.integers(4)] = odd
    rows.insert(random.integers(300), pick(random, [""] * 4, ["NA"] * 4, []))
    lines = ["a,b,c,d", *map(",".join, rows[: pick(random, -1, None)])]
    text = pick(random, "\n", "\r\n", "\r").join(lines)
    return pick(random, text, text, text.replace(",", ";").replace(".", ",")).encode()


@pytest.mark.parametrize("seed", range(10))
def test_numbers_converted_by_block_are_those_of_the_plain_reader(spill, seed, monkeypatch):
    monkeypatch.setattr("service.data.grid._SUMMED_ROWS", 70)
    content = late_surprise(seed)
    quick = read_content(spill.add(content), FileOptions(), DEFAULT_LIMITS, spill=spill)
    monkeypatch.setattr("service.data.splitting.Splitter.quickly", lambda *_: None)
    monkeypatch.setattr("service.data.delimited.plain_numbers", lambda *_: None)
    monkeypatch.setattr("service.data.grid.Ends.may_be_sum", lambda *_: True)
    slow = read_file(content)
    assert (quick.rows(), quick.notices) == (slow.rows(), slow.notices)
    monkeypatch.setattr("service.data.survey.is_large", lambda _: True)
    missing = [x["missing"] for x in Survey.of(quick).columns]
    assert missing == [x["missing"] for x in slow.describe()]


def test_a_byte_that_is_not_text_is_placed(spill):
    content = b"x\n" + "é\n".encode() * 2000 + b"\xff\n"
    assert "Line 2002 " in assert_same(content, spill, encoding="utf-8")[1]


@pytest.mark.parametrize("seed", range(12))
def test_json_lines(spill, seed):
    random = np.random.default_rng(seed)
    more = [[1.5, "NA", float("nan")], [1, True, 1.0, "1"], [1e300, 2], [None, "NA"]]
    columns = some_columns(random, POOLS + more)
    objects = [{"a": 1}, {"b": {"c": "x"}, "a": None}, None, pick(random, None, 3, {"b": 1})]
    columns |= {"inner": cells(objects, N_ROWS, random)} if seed % 2 else {}
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    records[100]["late"] = pick(random, 1, "é")
    lines = [json.dumps(record, ensure_ascii=False) for record in records]
    lines[120] = pick(random, *["{}"] * 6, '{"a": tru}', "[1]")
    assert_same("\n".join(lines).encode(), spill)


def columnar(write):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": random.normal(size=N_ROWS),
            "long": cells([1, 2**60 + 1], N_ROWS, random),
            "words": cells([*WORDS, " plain", None], N_ROWS, random),
            "truth": cells([True, False, None], N_ROWS, random),
            "grade": pd.Categorical(cells([3, 1], N_ROWS, random), [3, 2, 1], ordered=True),
            "kind": pd.Categorical(cells(["b", "a"], N_ROWS, random), ["b", "c", "a"]),
            "day": pd.date_range("2024-01-01", periods=N_ROWS),
        },
        index=[f"r{row}" for row in range(N_ROWS)],
    )
    table, sink = pa.Table.from_pandas(frame), pa.BufferOutputStream()
    write(table, sink)
    return sink.getvalue().to_pybytes()


def parquet(table, sink):
    pq.write_table(table, sink, row_group_size=40)


def nested_parquet(table, sink):
    parquet(table.add_column(0, "pair", pa.array([{"a": 1, "b": 2}] * N_ROWS)), sink)


def arrow(table, sink, new=pa.ipc.new_file):
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table, 40)


def arrow_stream(table, sink):
    arrow(table, sink, pa.ipc.new_stream)


@pytest.mark.system
@pytest.mark.parametrize("write", [parquet, nested_parquet, arrow, arrow_stream])
def test_parquet_and_arrow(spill, write):
    content = columnar(write)
    assert len(assert_same(content, spill)[0]) >= 7
    if write is parquet:
        assert assert_same(content[:-100], spill)[0] == "invalid_file"


def test_the_last_of_the_disk_is_left_to_the_store(spill, monkeypatch):
    content = spill.add(b"x\n1\n2\n")
    monkeypatch.setattr("service.data.spill.SPARE_DISK_BYTES", 2**62)
    with pytest.raises(NoRoom):
        read_content(content, FileOptions(), DEFAULT_LIMITS, spill=spill)
