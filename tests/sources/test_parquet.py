"""A linked file gives what the same file gives as an upload, however it is cut into parts."""

import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from service.data.columnar import read_parquet
from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.frame.table import Needs
from service.sources import linking
from service.sources.folder import Folder
from service.sources.linking import make_link


def linked(root, path=""):
    return make_link(Folder("lake", root), path).dataset


def refusal(root, path=""):
    with pytest.raises(InputError) as caught:
        linked(root, path).rows()
    return caught.value


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def every_type(n=600):
    rng = np.random.default_rng(1)
    draw, gaps = rng.integers(0, 5, n), rng.random(n) < 0.1
    frame = pd.DataFrame(
        {
            "grade": pd.Categorical.from_codes(draw % 3, ["low", "mid", "high"], ordered=True),
            "class": pd.Categorical(draw * 5),
            "band": pd.arrays.IntervalArray.from_arrays(draw, draw + 1),
        }
    )
    table = pa.Table.from_pandas(frame, preserve_index=True)
    columns = {
        " a.b": pa.array(rng.normal(size=n), mask=gaps),
        "single": rng.normal(size=n).astype(np.float32),
        "count": pa.array(rng.integers(0, 10**6, n), mask=gaps),
        "long": np.where(np.arange(n) == n - 2, 2**60 + 1, draw * 10**15),
        "flag": pa.array(draw > 1, mask=gaps),
        "word": pa.array(np.array(["x", " x", "y", "", "zz"])[draw], mask=gaps),
        "id": [f"policy {row}" for row in range(n)],
        "late": [None] * (n - 1) + ["last"],
        "day": pa.array(draw.astype("datetime64[D]"), mask=gaps),
        "moment": [datetime.datetime(2026, 1, 1, x, tzinfo=datetime.UTC) for x in draw],
        "wait": draw.astype("timedelta64[s]"),
        "price": [decimal.Decimal(int(x)) / 10 for x in draw],
        "none": pa.nulls(n),
        "list": [[1, 2]] * n,
    }
    for name, values in columns.items():
        table = table.append_column(name, pa.chunked_array([values]))
    return table


@pytest.mark.parametrize(
    "options",
    [
        {"row_group_size": 20},
        {"row_group_size": 450, "write_statistics": False, "write_page_checksum": True},
        {"data_page_version": "2.0", "compression": "zstd", "write_page_index": True},
        {"use_dictionary": ["id", "count"], "dictionary_pagesize_limit": 200},
    ],
    ids=str,
)
def test_parts_give_the_uploaded_file(tmp_path, monkeypatch, options):
    monkeypatch.setattr(linking, "PART_ROWS", 200)
    monkeypatch.setattr("service.sources.parquet._BATCH_ROWS", 64)
    file = tmp_path / "a.parquet"
    pq.write_table(every_type(), file, data_page_size=100, write_batch_size=17, **options)
    upload = read_parquet(file.read_bytes(), DEFAULT_LIMITS)
    dataset = pickle.loads(pickle.dumps(linked(tmp_path)))
    assert len(dataset.parts) >= 5
    assert dataset.numbers == {"a.b", "single", "count", "wait", "price", "none"}
    assert dataset.rows() == upload.rows()
    for offset in (299, 598, 600):
        assert dataset.rows(offset, 2) == upload.rows(offset, 2)
    assert dataset.describe() == upload.describe()
    assert dataset.doubts() == upload.doubts()
    needs = Needs(("grade", "class", "word", "late", "day"))
    parts, whole = dataset.tables(needs, {})[0], upload.table(needs, {})[0]
    for name, column in whole.columns.items():
        runs = [part().columns[name] for part in parts]
        assert runs[0].levels == column.levels
        np.testing.assert_array_equal(np.concatenate([run.codes for run in runs]), column.codes)


def test_the_end_of_a_large_row_group_is_read_without_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(linking, "PART_ROWS", 10_000)
    file, values = tmp_path / "a.parquet", np.random.default_rng(1).normal(size=200_000)
    pq.write_table(pa.table({"x": values}), file, use_dictionary=False, data_page_size=2**15)
    part, sizes = linked(tmp_path).parts[-1], []
    part.load(["x"])

    def read(descriptor, offset, length):
        sizes.append(length)
        return file.read_bytes()[offset : offset + length]

    monkeypatch.setattr("service.sources.folder._read", read)
    np.testing.assert_array_equal(part.load(["x"]).sources["x"].values, values[-5000:])
    assert sum(sizes) < file.stat().st_size / 8


def test_hive_partitions_are_the_columns_that_pyarrow_finds(tmp_path):
    table = pa.table(
        {"y": range(12), "year": [9, 10, 11] * 4, "region": ["a/b", "Zürich =", None, "c"] * 3}
    )
    pq.write_to_dataset(table, tmp_path / "claims", partition_cols=["year", "region"])
    (tmp_path / "claims" / "_SUCCESS").touch()
    write(tmp_path / "claims" / "_temporary" / "0.parquet", other=[1])
    rows = pa.table(linked(tmp_path, "claims").rows())
    assert rows["year"].to_pylist() == [9] * 4 + [10] * 4 + [11] * 4
    expected = ds.dataset(tmp_path / "claims", partitioning="hive").to_table()
    assert rows.sort_by("y").to_pydict() == expected.sort_by("y").to_pydict()
    assert linked(tmp_path, "claims/year=9/").names == ("y", "region")


def test_files_may_differ_in_width_order_and_empty_columns(tmp_path):
    write(tmp_path / "k=1/a", x=pa.array([1], pa.int8()), g=[None], f=[None], k=["one"])
    write(tmp_path / "k=2/b", g=["u"], x=[2.5], f=[True], k=["two"])
    write(tmp_path / "empty.parquet", other=[])
    (tmp_path / "README.md").write_text("Claims")
    dataset = linked(tmp_path)
    expected = {"x": [1, 2.5], "g": [None, "u"], "f": [None, True], "k": ["one", "two"]}
    assert dataset.rows() == expected
    assert "'README.md'" in dataset.notices[0].message


@pytest.mark.parametrize(
    ("path", "columns", "said"),
    [
        ("b.parquet", {"x": ["1"]}, "'x' holds numbers in 'a.parquet', but text in 'b.parquet'"),
        ("b.parquet", {"z": [1]}, "'a.parquet' has the column 'x', which 'b.parquet' lacks"),
        ("b.parquet", {"x": [1], "z": [1]}, "'b.parquet' has the column 'z', which 'a.parquet'"),
        ("k=1/b.parquet", {"x": [1]}, "'k=1/b.parquet' has the partition 'k', which 'a.parquet'"),
    ],
)
def test_files_that_disagree_are_named(tmp_path, path, columns, said):
    write(tmp_path / "a.parquet", x=[1])
    write(tmp_path / path, **columns)
    error = refusal(tmp_path)
    assert error.code == "schema_mismatch"
    assert said in error.detail


@pytest.mark.parametrize("marker", ["_delta_log/0.json", ".hoodie/x", "metadata/v1.metadata.json"])
def test_a_table_whose_files_hold_deleted_rows_is_refused(tmp_path, marker):
    write(tmp_path / "t/a.parquet", x=[1])
    write(tmp_path / "t" / marker, x=[1])
    assert refusal(tmp_path, "t").code == "unsupported"


def test_a_file_that_is_cut_short_is_never_left_out(tmp_path):
    write(tmp_path / "000000_0", x=[1])
    (tmp_path / "000001_0").write_bytes((tmp_path / "000000_0").read_bytes()[:-9])
    error = refusal(tmp_path)
    assert (error.code, "'000001_0'" in error.detail) == ("invalid_file", True)


def test_damage_is_refused_or_read_and_never_a_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(linking, "PART_ROWS", 30)
    file, rng, codes = tmp_path / "a.parquet", np.random.default_rng(2), set()
    table = every_type(60).select(["count", "word", "flag"]).replace_schema_metadata()
    pq.write_table(table, file, row_group_size=45, compression="none", store_schema=False)
    sound = np.frombuffer(file.read_bytes(), np.uint8)
    for _ in range(50):
        damaged = sound.copy()
        damaged[rng.integers(len(sound), size=2)] = rng.integers(256, size=2)
        file.write_bytes(damaged.tobytes())
        try:
            linked(tmp_path).rows()
        except InputError as error:
            codes.add(error.code)
    assert codes == {"invalid_file"}
