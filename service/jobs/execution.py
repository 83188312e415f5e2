"""Running one job from its stored request to its stored result."""

import time
import traceback
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from service.analyses.core.catalogue import Call
from service.analyses.core.context import Environment
from service.analyses.core.results import to_json
from service.data import parse_request
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import Limits
from service.jobs.allowance import AffordablePool, Allowance
from service.jobs.checkpoints import Checkpoints
from service.jobs.child import Assignment, Need, Report
from service.jobs.cluster import Cluster
from service.jobs.inputs import HeldInputs
from service.jobs.kinds import job_analyses
from service.jobs.leases import Lease, LeaseLost, Leases
from service.jobs.outcomes import NewRows, succeed, succeed_with_model, succeed_with_rows
from service.jobs.passes import JobPasses
from service.jobs.pools import Pool, ThreadPool
from service.jobs.records import JobError
from service.jobs.runner import JobRunner
from service.jobs.settings import JobSettings
from service.memory.claims import ClaimedLimits, claimant
from service.store import Store, StoreUnavailable, codec, parts
from service.store.errors import unsound_import
from service.store.forms import Gone, Part, Shared
from service.store.new_models import STORE_MODEL, NewModel
from service.store.stored_data import DataReader

T = TypeVar("T")


def patiently(use_store: Callable[[], T]) -> T:
    """Wait for a full disk or a lost database to recover. The time limit ends the wait."""
    pause = 0.2
    while True:
        try:
            return use_store()
        except StoreUnavailable as error:
            if error.code == "store_too_new":
                raise
        time.sleep(pause)
        pause = min(2 * pause, 3)


class Executor:
    def __init__(
        self,
        store: Store,
        settings: JobSettings,
        limits: Limits,
        cores: Callable[[], int],
        ask: Callable[[Need], int] = lambda need: need.workers,
    ) -> None:
        self._store = store
        self._settings = settings
        self._limits = ClaimedLimits(**asdict(limits))
        self._ask = ask
        self._analyses = job_analyses()
        self._leases = Leases(self._store.database)
        self._local = AffordablePool(cores)
        self._threads = ThreadPool(cores)

    def run(self, assignment: Assignment) -> Report:
        lease = Lease(assignment.job_id, assignment.token)
        allowance = Allowance(self._ask, self._limits.memory_bytes)
        self._local.begin(allowance.workers)
        before = claimant.set(allowance)
        address = self._settings.dask_scheduler
        cluster = Cluster(address) if address else None
        try:
            return self._compute(assignment, lease, cluster)
        except (LeaseLost, Gone):
            return Report("revoked")
        except Exception as failure:
            error = _describe(failure)
            ours = error["code"] == "internal_error"
            if ours and self._holds_import(lease):
                error = _describe(unsound_import())
            patiently(partial(self._leases.fail, lease, error))
            return Report(error["code"], _whereabouts(failure) if ours else None)
        finally:
            claimant.reset(before)
            if cluster is not None:
                cluster.close()

    def _compute(self, assignment: Assignment, lease: Lease, cluster: Cluster | None) -> Report:
        analysis = self._analyses.get(assignment.analysis)
        if analysis is None:
            detail = f"The worker's release has no analysis {quoted(assignment.analysis)}."
            raise InputError("unsupported", detail)
        held = patiently(partial(self._held, lease))
        limits = self._limits
        checkpoints = Checkpoints(partial(self._leases.save, lease), held, self._read)
        pools: list[Pool] = [cluster, self._local] if cluster else [self._local]
        runner = JobRunner(checkpoints, pools, None if cluster else self._threads)
        passes = JobPasses(checkpoints, cluster)
        inputs = HeldInputs(held, self._read, DataReader(self._store, attempt=patiently))
        environment = Environment(limits, inputs, runner, assignment.seed, passes)
        body = parse_request(self._read(held["request"]), limits)
        with NewRows(self._store) as rows:
            call = Call(analysis, body, replace(environment, keep_rows=rows))
            runner.expect(call.check())
            result = call.run()
            ending = self._store, lease, max(1, checkpoints.total)
            if analysis is STORE_MODEL:
                patiently(partial(succeed_with_model, *ending, NewModel.fitted(call, result), held))
            elif rows.written is not None:
                patiently(partial(succeed_with_rows, *ending, rows, result))
            else:
                patiently(partial(succeed, *ending, _stored_result(result, analysis.rows)))
        return Report("succeeded", lost_pools=(*runner.lost_pools, *passes.lost_pools))

    def _held(self, lease: Lease) -> dict[str, Shared]:
        with self._store.database.read() as connection:
            held = parts.held(connection, lease.job_id)
        if not held:
            raise LeaseLost
        return held

    def _holds_import(self, lease: Lease) -> bool:
        try:
            roles = patiently(partial(self._held, lease))
        except LeaseLost:
            return False
        return any(role.startswith("imported ") for role in roles)

    def _read(self, part: Shared) -> bytes:
        return patiently(partial(self._store.read, part))


def _stored_result(result: dict[str, Any], rows: str | None) -> dict[str, Part]:
    stored: dict[str, Part] = {"result": to_json(result)}
    if rows is not None:
        table = {rows: result.get(rows), "warnings": result["warnings"]}
        stored["rows"] = codec.encode(_without_text_arrays(table))
    return stored


def _without_text_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_text_arrays(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "OTU" else value


def _describe(failure: Exception) -> JobError:
    if isinstance(failure, InputError | StoreUnavailable):
        # A message may quote half of a surrogate pair, which JSON in UTF-8 cannot hold.
        error = JobError(code=failure.code, detail=failure.detail.encode(errors="replace").decode())
        if isinstance(failure, InputError) and failure.field:
            error["field"] = failure.field.encode(errors="replace").decode()
        return error
    if isinstance(failure, MemoryError):
        detail = "The job ran out of memory. Submit it again later, or use fewer rows or terms."
        return JobError(code="out_of_memory", detail=detail)
    detail = "The service failed; the fault is not in the request. Its log has this job's id."
    return JobError(code="internal_error", detail=detail)


def _whereabouts(failure: Exception) -> str:
    frames = traceback.extract_tb(failure.__traceback__)
    places = " < ".join(f"{frame.filename}:{frame.lineno}" for frame in reversed(frames))
    return f"{type(failure).__name__} at {places}"
