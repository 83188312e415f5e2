import pytest

from service.jobs import JobSettings, Queue
from tests import server
from tests.jobs.drills import PYTHONPATH, SITE
from tests.store.stores import database_url, postgres_server, postgres_url, replica, store

__all__ = ["database_url", "postgres_server", "postgres_url", "replica", "store"]


@pytest.fixture(autouse=True)
def _drill_everywhere(monkeypatch):
    """Job processes, servers and workers that a test starts all know the analysis `drill`."""
    usual = server.environment

    def environment(data_dir, **settings):
        return usual(data_dir, **{"job_nice": 0, **settings}) | {"PYTHONPATH": PYTHONPATH}

    monkeypatch.setattr(server, "environment", environment)
    monkeypatch.syspath_prepend(SITE)


@pytest.fixture
def jobs(store):
    return Queue(store, JobSettings()).of("ann")
