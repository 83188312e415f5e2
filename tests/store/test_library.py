from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import update

from service.analyses.core.examples import CHALLENGER_MODEL as MODEL
from service.engine.models.glm.problem import GlmProblem
from service.store import NotFound, StoreUnavailable, parts, schema
from service.store.forms import Gone, Segments
from service.store.new_models import NewModel
from tests.store.stores import add_model, count_rows, run, shuttle

NEW = {"temperature": [31, 65.5]}


@pytest.fixture
def library(store):
    return store.library("ann")


def test_a_stored_dataset_fits_as_the_inline_one_does(library, replica):
    entry = library.datasets.add(shuttle(), {"n_rows": 23})
    other = replica.library("ann")
    assert other.datasets.get(entry.id).view() == entry.view()
    stored = run(other, "fit", dataset_id=entry.id, model=MODEL)
    assert stored == run(None, "fit", data=shuttle(), model=MODEL)


def test_predicting_neither_refits_nor_loads_the_data(library, replica, monkeypatch):
    model_id = add_model(library, data=shuttle(), model=MODEL, cluster="year")
    expected = run(None, "predict", data=shuttle(), model=MODEL, cluster="year", new_data=NEW)
    monkeypatch.setattr(GlmProblem, "fit", pytest.fail)
    monkeypatch.setattr("service.store.stored_data.read_dataset", pytest.fail)
    assert run(replica.library("ann"), "predict", model_id=model_id, new_data=NEW) == expected


def test_a_model_shares_its_dataset_and_outlives_it(store, library, replica):
    dataset_id = library.datasets.add(shuttle(), {}).id
    model_id = add_model(library, dataset_id=dataset_id, model=MODEL)
    assert count_rows(store, "blobs") == 3  # the data once, the model, and its result
    library.datasets.delete(dataset_id)
    clustered = run(replica.library("ann"), "fit", model_id=model_id, cluster="year")
    assert clustered == run(None, "fit", data=shuttle(), model=MODEL, cluster="year")
    library.models.delete(model_id)
    assert [count_rows(store, name) for name in ("blobs", "pieces", "parts")] == [0, 0, 0]


def test_a_model_whose_dataset_goes_during_the_fit_gets_a_copy(library, replica):
    saved = library.model(add_model(library, data=shuttle(), model=MODEL))
    model_id = library.models.add(NewModel(saved, b"{}", dataset_id="0" * 32)).id
    assert replica.library("ann").model(model_id).dataset().names == shuttle().names


def test_a_deletion_is_seen_at_once_through_another_cache(library, replica):
    dataset_id = library.datasets.add(shuttle(), {}).id
    model_id = add_model(library, data=shuttle(), model=MODEL)
    other = replica.library("ann")
    assert other.model(model_id) is other.model(model_id)
    assert other.dataset(dataset_id) is other.dataset(dataset_id)
    library.models.delete(model_id)
    library.datasets.delete(dataset_id)
    with pytest.raises(NotFound) as raised:
        other.model(model_id)
    assert (raised.value.code, raised.value.field) == ("unknown_model", "model_id")
    with pytest.raises(NotFound):
        other.dataset(dataset_id)


def test_another_owner_finds_nothing_even_in_the_cache(store, library):
    dataset_id = library.datasets.add(shuttle(), {}).id
    model_id = add_model(library, dataset_id=dataset_id, model=MODEL)
    library.model(model_id)
    bob = store.library("bob")
    for use in (bob.model, bob.models.get, bob.models.result, bob.models.delete):
        with pytest.raises(NotFound):
            use(model_id)
    for use in (bob.dataset, bob.datasets.get, bob.datasets.delete):
        with pytest.raises(NotFound):
            use(dataset_id)
    assert bob.models.page(10, 0) == bob.datasets.page(10, 0) == ([], 0)
    assert library.models.page(10, 0)[1] == 1


@pytest.mark.parametrize("text", ["", "\0", "\ud800", "' OR 1=1 --", "a" * 10_000], ids=range(5))
def test_any_text_is_an_unknown_id(library, text):
    for use in (library.model, library.dataset, library.datasets.delete):
        with pytest.raises(NotFound):
            use(text)


def test_pages_run_from_newest_to_oldest(library):
    ids = [library.datasets.add(shuttle(), {}).id for _ in range(5)]
    entries, total = library.datasets.page(2, 1)
    assert ([entry.id for entry in entries], total) == ([ids[3], ids[2]], 5)
    assert library.datasets.page(2, 5) == ([], 5)


def test_a_row_of_a_later_format_is_refused(store, library):
    dataset_id = library.datasets.add(shuttle(), {}).id
    with store.database.write() as connection:
        connection.execute(update(schema.datasets).values(format=99))
    with pytest.raises(StoreUnavailable, match="newer release"):
        library.dataset(dataset_id)


@pytest.mark.parametrize("size", [0, 1, 100, 101, 300, 350])
def test_blobs_are_cut_into_pieces(store, library, monkeypatch, size):
    monkeypatch.setattr(parts, "PIECE_BYTES", 100)
    content = bytes(index % 251 for index in range(size))
    entry = library.datasets.put({"data": content}, {})
    assert count_rows(store, "pieces") == max(1, -(-size // 100))
    assert library.datasets.read(entry.id, "data") == content
    part = library.datasets.parts(entry.id)["data"]
    library.datasets.delete(entry.id)
    with pytest.raises(Gone):
        store.read(part)


def test_a_write_that_fails_leaves_nothing(store, monkeypatch):
    monkeypatch.setattr(parts, "PIECE_BYTES", 100)
    with pytest.raises(KeyError), parts.attach(store.database, "holder", {"data": bytes(350)}):
        raise KeyError
    assert count_rows(store, "pieces") == 0


def test_the_sweep_takes_only_old_blobs_that_nothing_holds(store, library):
    kept = library.datasets.put({"data": b"kept"}, {})
    parts._stage(store.database, "old", Segments([b"abandoned"]))
    with store.database.write() as connection:
        connection.execute(update(schema.blobs).values(created_at=0))
    parts._stage(store.database, "new", Segments([b"being written"]))
    parts.sweep(store.database)
    assert count_rows(store, "blobs") == 2
    assert library.datasets.read(kept.id, "data") == b"kept"


def test_holders_that_are_deleted_together_leave_no_blob(store, library):
    for _ in range(5):
        first = library.datasets.put({"data": b"shared"}, {})
        shared = library.datasets.parts(first.id)
        ids = [first.id, *(library.datasets.put(shared, {}).id for _ in range(3))]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(library.datasets.delete, ids))
    assert count_rows(store, "blobs") == 0
