"""Bodies that arrive slowly."""

import json
import tempfile
from contextlib import ExitStack

import pytest

from service.analyses.core.examples import CHALLENGER_FIT
from service.api import spool
from tests.api.test_limits import half_sent
from tests.server import assert_problem, in_process, wait_until

MB = 2**20
FIT = json.dumps(CHALLENGER_FIT).encode()
LARGE = FIT.rjust(15 * MB)
HEAD = f"/v1/fit HTTP/1.1\r\nContent-Length: {len(LARGE)}"


@pytest.fixture
def tight(tmp_path, monkeypatch):
    """It has room for one large body, and nowhere to write but its data directory."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    monkeypatch.setattr(spool, "_is_disk", lambda _folder: True)
    with in_process(tmp_path, max_memory_bytes=64 * MB, max_wait_seconds=20) as client:
        yield client


def test_slow_uploads_hold_up_neither_others_nor_each_other(tight):
    bodies = tight.state.admission.bodies
    with ExitStack() as stack:
        slow = [stack.enter_context(half_sent(tight, HEAD, LARGE[:-9])) for _ in range(2)]
        wait_until(lambda: bodies.on_disk.used > 2 * 13 * MB)
        assert bodies.used == 0
        for size in (178_000, 2 * MB):
            assert tight.post("/v1/fit", content=FIT.rjust(size)).status_code == 200
        for connection in slow:
            connection.sendall(LARGE[-9:])
        assert [connection.recv(12) for connection in slow] == [b"HTTP/1.1 200"] * 2
    assert bodies.used == bodies.on_disk.used == 0


def test_a_body_comes_back_from_its_file_unchanged(tight):
    rows = "".join(f"{index}.{'0' * 30}\n" for index in range(200_000))
    assert len(rows) > tight.state.admission.bodies.arriving.total / 2
    location = tight.post("/v1/datasets", content="x\n" + rows).headers["location"]
    read = tight.get(f"{location}/rows?limit=200000").json()
    assert read["data"]["x"] == list(range(200_000))


def test_an_abandoned_upload_frees_its_file(tight):
    on_disk = tight.state.admission.bodies.on_disk
    with half_sent(tight, HEAD, LARGE[: 8 * MB]):
        wait_until(lambda: on_disk.used)
    wait_until(lambda: not on_disk.used)


def test_with_nowhere_to_write_bodies_grow_in_memory(tight, monkeypatch):
    monkeypatch.setattr(spool, "SPARE_DISK_BYTES", 2**60)
    bodies = tight.state.admission.bodies
    with half_sent(tight, HEAD, LARGE[: 9 * MB]) as slow:
        wait_until(lambda: bodies.whole.used == 9 * MB)
        assert tight.post("/v1/fit", content=FIT.rjust(178_000)).status_code == 200
        assert_problem(tight.post("/v1/fit", content=LARGE), 503, "overloaded")
        slow.sendall(LARGE[9 * MB :])
        assert slow.recv(12) == b"HTTP/1.1 200"
    assert bodies.used == 0


def test_a_full_disk_is_a_503(tight, monkeypatch):
    monkeypatch.setattr(spool.Spools, "open_file", lambda *_: open("/dev/full", "r+b"))  # noqa: PTH123, SIM115
    assert_problem(tight.post("/v1/fit", content=LARGE), 503, "overloaded")
    assert tight.state.admission.bodies.on_disk.used == 0
