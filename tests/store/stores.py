"""Stores for tests, on SQLite and on PostgreSQL, and things to put in them."""

import os
import secrets
import subprocess
import tempfile
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import pytest
from sqlalchemy import func, make_url, select

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.analyses.core.examples import CHALLENGER
from service.analyses.core.results import to_json
from service.data import from_python
from service.store import Store
from service.store.schema import metadata

SCRIPT = Path(__file__).parents[2] / ".ci" / "postgres"
DATABASES = ["sqlite", pytest.param("postgres", marks=pytest.mark.system)]


def postgres_script(*words):
    done = subprocess.run([SCRIPT, *words], check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout.strip()


@contextmanager
def own_postgres():
    """The directory and the URL of a server that a test may stop."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            yield folder, postgres_script("start", folder)
        finally:
            postgres_script("stop", folder)


@pytest.fixture(scope="session")
def postgres_server():
    if url := os.environ.get("GLM_TEST_DATABASE_URL"):
        yield url
    else:
        with own_postgres() as (_, url):
            yield url


@pytest.fixture
def postgres_url(postgres_server):
    """An empty database."""
    import psycopg

    server, name = make_url(postgres_server), f"test_{secrets.token_hex(8)}"
    address = server.set(drivername="postgresql").render_as_string(hide_password=False)
    with psycopg.connect(address, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        yield server.set(database=name).render_as_string(hide_password=False)
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=DATABASES)
def database_url(request):
    return request.getfixturevalue("postgres_url") if request.param == "postgres" else None


@pytest.fixture
def store(tmp_path, database_url):
    with closing(Store(tmp_path / "store", database_url)) as store:
        yield store


@pytest.fixture
def replica(store):
    """The same database, as another process has it."""
    with closing(Store(store.data_dir, store.database_url)) as replica:
        yield replica


def count_rows(store, table):
    with store.database.read() as connection:
        return connection.scalar(select(func.count()).select_from(metadata.tables[table]))


@cache
def shuttle():
    return from_python({**CHALLENGER, "year": [f"y{row % 5}" for row in range(23)]})


def run(library, analysis, **body):
    """The JSON bytes of a direct call."""
    return to_json(Call(analyses()[analysis], body, Environment(library=library)).run())


def add_model(library, **body):
    call = Call(analyses()["fit"], body, Environment(library=library))
    result = to_json(call.run())
    return library.models.add(call.context.to_save(), result, {}, body.get("dataset_id")).id
