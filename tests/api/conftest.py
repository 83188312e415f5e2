import pytest

from tests.server import in_process, serving


@pytest.fixture
def client(tmp_path):
    """The application in this process, with default settings and an empty store."""
    with in_process(tmp_path) as client:
        yield client


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A real server, shared by one module's tests."""
    with serving(tmp_path_factory.mktemp("server")) as server:
        yield server
