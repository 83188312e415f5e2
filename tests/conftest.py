import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

from service.engine.numerics import kernel

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    """Parallel workers get one BLAS thread, as a server has: a second changes the last digits."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a timestamp, and parallel workers have to agree on the tests' names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def compiled():
    """For tests of the compiled kernel, which CI must have and a machine with no compiler lacks."""
    if not kernel.enabled:
        if os.environ.get("CI"):
            pytest.fail("the kernel was not built")
        pytest.skip("the kernel was not built")


@pytest.fixture(params=["kernel", "numpy"])
def either_path(request, monkeypatch):
    if request.param == "kernel":
        request.getfixturevalue("compiled")
    else:
        monkeypatch.setattr(kernel, "enabled", False)


@pytest.fixture(scope="session")
def s3_endpoint(tmp_path_factory):
    from tests.support.s3 import ENVIRONMENT, s3_server

    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        with s3_server(tmp_path_factory.mktemp("s3")) as endpoint:
            yield endpoint


@pytest.fixture
def s3(s3_endpoint):
    """An empty bucket on a server of the tests' own. It needs the mark `system`."""
    from tests.support.s3 import S3Bucket

    return S3Bucket(s3_endpoint, f"bucket-{uuid.uuid4().hex}")
