import os

import pytest
from hypothesis import HealthCheck, settings

from service.engine import kernel

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
