"""What earlier releases stored still opens, and answers as it did."""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from sqlalchemy import MetaData, create_engine, insert, make_url

from service.data import from_python
from service.jobs import JobSettings, Queue
from service.store import Store, migrations
from service.store.aliases import Alias
from service.store.backend import FILE_NAME
from service.store.owners import reassign
from service.store.schema import metadata
from tests.jobs.drills import execute
from tests.store.formats.generate import OWNER, open_store
from tests.store.formats.snapshot import stored_classes
from tests.store.stores import add_model, run
from tests.support.model_examples import EXAMPLES

FOLDER = Path(__file__).with_name("formats")
NAMES = sorted({"format-1", "format-1-variants", *(path.stem for path in FOLDER.glob("*.json"))})


def assert_holds(answer, expected):
    """Later releases may add fields, and other machines round differently."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(answer[key], value)
    elif isinstance(expected, list):
        for item, value in zip(answer, expected, strict=True):
            assert_holds(item, value)
    elif isinstance(expected, float):
        assert answer == pytest.approx(expected, rel=1e-7)
    else:
        assert answer == expected


def copy_to_postgres(source, url):
    """The same schema revision and rows, as that release would have left them there."""
    engine = create_engine(make_url(url).set(drivername="postgresql+psycopg"))
    with engine.begin() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", migrations.__path__[0])
        command.upgrade(config, *source.execute("SELECT * FROM alembic_version").fetchone())
        tables = MetaData()
        tables.reflect(connection, only=lambda name, _: name != "alembic_version")
        source.row_factory = sqlite3.Row
        for table in tables.sorted_tables:
            for row in source.execute(f"SELECT * FROM {table.name} ORDER BY rowid"):
                values = {name: value for name, value in dict(row).items() if name != "number"}
                connection.execute(insert(table), values)
    engine.dispose()


@pytest.fixture(params=NAMES)
def old(request, tmp_path, database_url):
    dump = gzip.decompress((FOLDER / f"{request.param}.sql.gz").read_bytes())
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.executescript(dump.decode())
        if database_url:
            copy_to_postgres(connection, database_url)
    expected = json.loads((FOLDER / f"{request.param}.json").read_text())
    with closing(open_store(tmp_path, database_url, expected.get("files", {}))) as store:
        yield store, expected


@pytest.mark.parametrize("old", ["format-1"], indirect=True)
def test_a_migrated_store_has_the_schema_and_its_models_can_be_named(old):
    store, expected = old
    with store.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    library = store.library(OWNER)
    entry = library.models.page(1, 0)[0][0].view()
    assert (entry["name"], entry["aliases"], entry["keep_data"]) == (None, [], True)
    call = next(call for call in expected["calls"].values() if "model_id" in call["body"])
    add_model(library, "old", model_id=call["body"]["model_id"])
    Alias(store, OWNER, "old", "production").point_to(1)
    reassign(store, OWNER, "team")
    body = call["body"] | {"model_id": "old@production"}
    answer = json.loads(run(store.library("team"), call["analysis"], **body))
    assert_holds(answer[call["key"]], call["expected"])


def test_old_datasets_and_models_answer_as_they_did(old):
    store, expected = old
    library = store.library(OWNER)
    for call in expected["calls"].values():
        answer = json.loads(run(library, call["analysis"], **call["body"]))
        assert_holds(answer[call["key"]], call["expected"])
        if model_id := call["body"].get("model_id"):
            stored = json.loads(library.models.result(model_id))
            again = json.loads(run(library, "fit", model_id=model_id))
            assert_holds(again["coefficients"], stored["coefficients"])


def test_old_jobs_have_their_results_or_run(old):
    store, expected = old
    jobs = Queue(store, JobSettings()).of(OWNER)
    assert execute(store).outcome == "succeeded"
    for job_id, name in (expected["finished"], expected["queued"]):
        call = expected["calls"][name]
        assert_holds(json.loads(jobs.result(job_id))[call["key"]], call["expected"])
        assert_holds(jobs.row_table(job_id)["predictions"], call["expected"])


@pytest.mark.parametrize("kind", EXAMPLES)
def test_every_model_type_comes_back_exactly(tmp_path, kind):
    data, model = EXAMPLES[kind]
    with closing(Store(tmp_path)) as store:
        library = store.library(OWNER)
        model_id = add_model(library, data=data, model=model)
        for analysis, options in (("fit", {}), ("predict", {"new_data": from_python(data)})):
            direct = run(None, analysis, data=data, model=model, **options)
            assert run(library, analysis, model_id=model_id, **options) == direct


def test_the_fixtures_hold_every_stored_class():
    dumps = b"".join(gzip.decompress(path.read_bytes()) for path in FOLDER.glob("*.sql.gz"))
    written = {name: f'"class":"{name}"'.encode().hex().upper() for name in stored_classes()}
    assert [name for name, text in written.items() if text.encode() not in dumps] == []


@pytest.mark.parametrize("old", ["format-1-variants"], indirect=True)
def test_what_format_1_said_only_in_warnings_becomes_fields(old):
    store, expected = old
    for name, flags in {
        "separated": (True, False, False),
        "on the boundary": (False, True, False),
        "exact": (False, False, True),
        "glm": (False, False, False),
    }.items():
        model = store.library(OWNER).model(expected["calls"][name]["body"]["model_id"]).model
        assert (model.separated, model.on_boundary, model.exact_fit) == flags


@pytest.mark.parametrize("old", ["format-1"], indirect=True)
def test_a_released_dataset_combines_with_a_new_one(old):
    library = old[0].library(OWNER)
    first = library.datasets.page(1, 0)[0][0].id
    dataset = library.dataset(first)
    entry = library.datasets.combine([first, library.datasets.add(dataset, {}).id], {})
    library.datasets.delete(first)
    assert library.dataset(entry.id).rows() == {x: own * 2 for x, own in dataset.rows().items()}
