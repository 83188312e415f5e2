"""Datasets that are stored by part and by column, and combinations of datasets."""

import pickle
from contextlib import closing

import numpy as np
import pytest

from service.analyses.core.examples import CHALLENGER_MODEL as MODEL
from service.data import FileOptions, from_python, read_file
from service.engine.base.errors import InputError
from service.engine.frame.table import Needs
from service.store import NotFound, Store, owners, parts
from service.store.backend import FILE_NAME, Quota
from tests.store.stores import add_model, count_rows, run, shuttle
from tests.support.awkward_columns import POOLS, cells


@pytest.fixture(autouse=True)
def tiny_parts(monkeypatch):
    """A dataset of 20 rows or more is stored in parts of 7."""
    monkeypatch.setattr("service.data.survey.LARGE_BYTES", 0)
    monkeypatch.setattr("service.data.survey.LEAST_PART_ROWS", 20)
    monkeypatch.setattr("service.data.manifest.PART_ROWS", 7)
    monkeypatch.setattr("service.data.parted._SHOWN_WHOLE_BYTES", 0)


@pytest.fixture
def library(store):
    return store.library("ann")


@pytest.fixture
def reads(monkeypatch):
    """The ranges of blobs that are read."""
    asked, read_range = [], parts.read_range
    monkeypatch.setattr(parts, "read_range", lambda *at: asked.append(at[1:]) or read_range(*at))
    return asked


def upload(library, text, **options):
    return library.datasets.add(read_file(text.encode(), FileOptions(**options)), {}).id


def is_empty(store):
    return not any(count_rows(store, name) for name in ("blobs", "pieces", "parts"))


@pytest.mark.parametrize("seed", range(3))
def test_it_is_described_and_shown_as_in_memory(library, replica, monkeypatch, seed):
    monkeypatch.setattr(parts, "PIECE_BYTES", 700)
    random = np.random.default_rng(seed)
    dataset = from_python({f"c{at}": cells(pool, 30, random) for at, pool in enumerate(POOLS)})
    entry = library.datasets.add(dataset, {})
    assert entry.description["columns"] == dataset.describe()
    said = [warning["message"] for warning in entry.description["warnings"]]
    assert said == [doubt.message for doubt in dataset.doubts()]
    stored = replica.library("ann").dataset(entry.id)
    assert len(stored.parts) == 5
    for offset, limit in ((0, 30), (7, 7), (13, 2), (29, 9), (30, 1)):
        assert stored.rows(offset, limit) == dataset.rows(offset, limit)
        assert stored.written_bytes(offset, limit) == dataset.written_bytes(offset, limit)


def test_a_call_reads_only_what_it_uses(library, reads):
    dataset_id = library.datasets.add(shuttle(), {}).id
    dataset = library.dataset(dataset_id)
    assert len(reads) == 1  # the manifest
    assert dataset.rows(8, 1) == shuttle().rows(8, 1)
    assert len(reads) == 1 + 3
    expected = run(None, "fit", data=shuttle(), model=MODEL)
    for _ in range(2):  # the second time from the cache
        assert run(library, "fit", dataset_id=dataset_id, model=MODEL) == expected
        assert len(reads) == 1 + 3 + 2 * 4


def test_a_part_is_pickled_as_an_address(library):
    dataset = library.dataset(library.datasets.add(shuttle(), {}).id)
    tables, _ = dataset.tables(Needs(("temperature",)), {})
    last = pickle.loads(pickle.dumps(tables[-1]))
    with closing(last.part.reader.store):
        assert last().numbers("temperature").tolist() == shuttle().rows(21)["temperature"]


def test_a_dataset_that_is_deleted_while_it_is_read_is_not_found(library):
    dataset_id = library.datasets.add(shuttle(), {}).id
    dataset = library.dataset(dataset_id)
    dataset.select(["failure"])
    library.datasets.delete(dataset_id)
    assert not library.store.cache._items
    with pytest.raises(NotFound, match=dataset_id):
        dataset.select(["temperature"])


def test_a_combination_copies_nothing_and_outlives_its_datasets(store, library, replica):
    rows = shuttle().rows()
    days = [{name: own[cut] for name, own in rows.items()} for cut in (slice(21), slice(21, 23))]
    ids = [library.datasets.add(from_python(day), {}).id for day in days]
    before = owners.usage(store, "ann").stored_bytes
    first = library.datasets.combine(ids[:1], {}).id
    entry = library.datasets.combine([first, ids[1]], {})
    assert entry.description["columns"] == shuttle().describe()
    model_id = add_model(library, dataset_id=entry.id, model=MODEL)
    for one in (first, *ids):
        library.datasets.delete(one)
    assert replica.library("ann").dataset(entry.id).rows() == rows
    library.datasets.delete(entry.id)
    clustered = run(replica.library("ann"), "fit", model_id=model_id, cluster="year")
    assert clustered == run(None, "fit", data=shuttle(), model=MODEL, cluster="year")
    own = sum(len(library.models.read(model_id, role)) for role in ("model", "result"))
    assert 0 < owners.usage(store, "ann").stored_bytes - own - before < 600
    library.models.delete(model_id)
    assert is_empty(store)


def test_a_refused_combination_holds_nothing(store, library):
    dataset_id = library.datasets.add(shuttle(), {}).id
    quotas = {"ann": Quota(owners.usage(store, "ann").stored_bytes)}
    with (
        closing(Store(store.data_dir, store.database_url, quotas=quotas)) as limited,
        pytest.raises(InputError, match="max_stored_bytes"),
    ):
        limited.library("ann").datasets.combine([dataset_id], {})
    with pytest.raises(NotFound) as raised:
        store.library("bob").datasets.combine([dataset_id], {})
    assert raised.value.field == "dataset_ids"
    library.datasets.delete(dataset_id)
    assert is_empty(store)


def test_a_backup_holds_the_parts_of_a_combination(tmp_path):
    with closing(Store(tmp_path / "live")) as store:
        datasets = store.library("ann").datasets
        dataset_id = datasets.add(shuttle(), {}).id
        entry = datasets.combine([dataset_id] * 2, {})
        datasets.delete(dataset_id)
        store.database.copy_to(tmp_path / FILE_NAME)
    assert [warning["code"] for warning in entry.description["warnings"]] == ["repeated_rows"]
    with closing(Store(tmp_path)) as restored:
        assert restored.library("ann").dataset(entry.id).rows(23) == shuttle().rows()


@pytest.mark.parametrize(
    ("texts", "options"),
    [
        (["x,g\n1,b\n2,c\n", "g,x\na,3\nb,4\n"], {}),
        (["x,g\n1,b\n2,c\n", "x,g\n3,a\n4,b\n"], {"types": "g:category,x:category"}),
        (["x,g\n1,true\n2,false\n", "x,g\n,true\nNA,true\n", "x,g\n5,\n6,\n"], {}),
        (['x,g\n"1,234.5",a\n2,b\n', "x,g\n7,a\n8.25,b\n"], {}),
    ],
)
def test_days_combine_to_what_one_file_gives(library, texts, options):
    entry = library.datasets.combine([upload(library, text, **options) for text in texts], {})
    bodies = [text[4:] if text[0] == "x" else "3,a\n4,b\n" for text in texts]
    expected = read_file(("x,g\n" + "".join(bodies)).encode(), FileOptions(**options))
    dataset = library.dataset(entry.id)
    assert dataset.rows() == expected.rows()
    assert entry.description["columns"] == expected.describe()
    assert dataset.read("g").column.levels == expected.read("g").column.levels


@pytest.mark.parametrize(
    ("first", "second", "code", "words"),
    [
        ({"x": [1], "y": [1]}, {"x": [1]}, "columns_differ", "'y'"),
        ({"x": [1], "y": [1]}, {"x": ["a"], "y": [True]}, "column_types_differ", "'x'.*'y'"),
        ({"x": ["1,234", "2,5"]}, {"x": ["1,234", "2.5"]}, "column_types_differ", "'x'"),
        ({"x": ["007", "NA"]}, {"x": ["a", "b"]}, "column_types_differ", "'x' has cells"),
    ],
)
def test_columns_that_differ_are_named(library, first, second, code, words):
    ids = [library.datasets.add(from_python(data), {}).id for data in (first, second)]
    with pytest.raises(InputError, match=words) as raised:
        library.datasets.combine(ids, {})
    assert raised.value.code == code
