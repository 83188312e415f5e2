"""The budget of memory that processes share."""

import os
import subprocess
import sys
from contextlib import contextmanager

from service.analyses.core.catalogue import Call
from service.analyses.core.examples import CHALLENGER_FIT
from service.engine.base.deadline import checkpoint
from service.memory import ledger as ledger_module
from service.memory import usage as usage_module
from service.memory.ledger import Ledger
from service.memory.usage import Tree, Usage
from tests.server import assert_problem, in_process, wait_until

MB, GB = 2**20, 2**30
NOTHING = Usage({}, 0)


@contextmanager
def other_process(ledger, ceiling=0, takes=0):
    program = (
        "import os, sys; from service.memory.ledger import Ledger; "
        f"Ledger(0, sys.argv[1]).set(os.getpid(), {ceiling}); "
        f"held = b'x' * {takes}; print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", program, ledger.address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process


def test_a_process_counts_for_its_ceiling_or_its_use_and_only_while_it_lives():
    ledger = Ledger(10 * GB)
    with other_process(ledger, ceiling=5 * GB, takes=100 * MB) as other:
        assert 100 * MB < ledger.measure().by_holder[other.pid] < 150 * MB
        assert ledger.room(Usage({other.pid: GB}, 0)) == 3 * GB
        assert ledger.room(Usage({other.pid: 6 * GB}, GB)) == GB
        assert not ledger.ask(os.getpid(), 4 * GB, NOTHING)
        assert ledger.is_short()
    assert ledger.ask(os.getpid(), 4 * GB, NOTHING)
    assert ledger.room(NOTHING) == 4 * GB


def test_only_work_that_is_alone_gets_more_than_there_is_room_for(monkeypatch):
    monkeypatch.setattr(ledger_module, "SHEDDING_SECONDS", -1)
    ledger = Ledger(GB)
    with other_process(ledger, ceiling=1):
        assert not ledger.ask(os.getpid(), GB, NOTHING)
    assert ledger.ask(os.getpid(), GB, NOTHING)


def test_a_load_waits_for_other_processes_while_small_requests_pass(tmp_path):
    settings = {"total_memory_bytes": 64 * GB, "max_wait_seconds": 0.3, "cache_bytes": 30 * MB}
    with in_process(tmp_path, **settings) as client:
        stored = client.post("/v1/datasets", content="x\n" + "1.5\n" * 2_500_000).json()["id"]
        large, cache = (
            {"dataset_id": stored, "model": {"formula": "x ~ 1"}},
            client.state.store.cache,
        )
        assert client.post("/v1/fit", json=large).status_code == 200
        assert cache._size > 16 * MB
        with other_process(client.state.settings.ledger, ceiling=64 * GB):
            wait_until(lambda: cache._size < MB)
            assert_problem(client.post("/v1/fit", json=large), 503, "overloaded")
            assert client.post("/v1/fit", json=CHALLENGER_FIT).status_code == 200
        assert client.post("/v1/fit", json=large).status_code == 200


def test_a_request_far_past_its_estimate_is_stopped(tmp_path, monkeypatch):
    def run(call):
        call.context.limits.require_memory(50 * MB, "It")
        usage = Usage({os.getpid(): 62 * GB}, 0)
        monkeypatch.setattr(Ledger, "measure", lambda _ledger: usage)
        wait_until(checkpoint, 20)

    monkeypatch.setattr(Call, "run", run)
    with in_process(tmp_path, total_memory_bytes=64 * GB) as client:
        assert_problem(client.post("/v1/fit", json=CHALLENGER_FIT), 503, "out_of_memory")


def test_a_new_child_is_counted_even_if_a_stranger_had_its_id(monkeypatch):
    monkeypatch.setattr(usage_module, "_TREE_SECONDS", -1)
    tree, stamps = Tree(os.getpid()), usage_module._stamps
    before = tree.measure().private
    with other_process(ledger := Ledger(GB), takes=200 * MB) as child:
        assert tree.measure().private > before + 150 * MB
        with monkeypatch.context() as earlier:
            earlier.setattr(usage_module, "_stamps", lambda: {**stamps(), child.pid: -1})
            earlier.setattr(usage_module.psutil.Process, "ppid", lambda _process: 0)
            assert tree.measure().private < before + 150 * MB
        assert tree.measure().private > before + 150 * MB
        ledger.close_account(child.pid)
