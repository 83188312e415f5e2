"""Gives waiting jobs to processes, watches them, and takes back the jobs of the dead."""

import logging
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import wait

from service.engine.base.limits import Limits
from service.jobs import lifeline
from service.jobs.child import Assignment, Child, Need, Report, Setup
from service.jobs.leases import Lease, Leases
from service.jobs.rationing import Rationing
from service.jobs.records import JobError
from service.jobs.settings import JobSettings
from service.memory.ledger import Ledger
from service.store import Store, StoreUnavailable

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_RECOVER_SECONDS = 0.5
_IDLE_SECONDS = 120


@dataclass
class _Run:
    child: Child
    started: float
    """On the monotonic clock, and set back by the time that earlier tries took."""
    waiting_since: float | None = None
    """For memory, which does not count as running."""

    @property
    def seconds(self) -> float:
        return (self.waiting_since or time.monotonic()) - self.started

    def set_waiting(self, waits: bool) -> None:
        now = time.monotonic()
        self.started, self.waiting_since = now - self.seconds, now if waits else None


class Dispatcher:
    """All of it runs on one thread, which the job processes do not outlive."""

    def __init__(self, store: Store, settings: JobSettings, limits: Limits, ledger: Ledger) -> None:
        self._ledger = ledger
        self._rationing = Rationing(ledger)
        self._store = store
        self._settings = settings
        self._setup = Setup(store.data_dir, store.database_url, settings, limits, store.sources)
        self._runs: dict[Lease, _Run] = {}
        self._idle: list[tuple[Child, float]] = []
        self._unwritten: dict[Lease, Callable[[], None]] = {}
        """What has become of jobs, until the store has taken it."""
        self._renewed = self._recovered = self._last_outage = -float("inf")
        self._answered = time.monotonic()

    @property
    def _leases(self) -> Leases:
        return Leases(self._store.database)

    def step(self) -> None:
        wait([run.child.connection for run in self._runs.values()], _POLL_SECONDS)
        self._watch()
        self._ration()
        try:
            if self._runs:
                self._drop_revoked()
                self._renew()
            self._write_outcomes()
            self._recover()
            self._start_jobs()
        except StoreUnavailable:
            self._last_outage = time.monotonic()
            raise
        for run in self._runs.values():
            run.child.allow(max(1, self._settings.workers // len(self._runs)))

    def close(self) -> None:
        for lease, run in list(self._runs.items()):
            self._kill(lease)
            self._unwritten[lease] = partial(self._leases.hand_back, lease, run.seconds)
        for child, _ in self._idle:
            self._end(child)
        self._write_outcomes()

    def _kill(self, lease: Lease) -> int:
        return self._end(self._runs.pop(lease).child)

    def _end(self, child: Child) -> int:
        code = child.kill()
        self._rationing.end(child)
        return code

    def _watch(self) -> None:
        """Deal with processes that have finished, died or run too long. It needs no database."""
        for lease, run in list(self._runs.items()):
            try:
                report = run.child.report()
            except EOFError:
                self._died(lease, run)
                continue
            if isinstance(report, Need):
                self._rationing.note(run.child, report)
            elif report is not None:
                self._rationing.end(run.child)
                self._idle.append((self._runs.pop(lease).child, time.monotonic()))
                _log_end(lease, report, run.seconds)
            elif run.seconds > self._settings.timeout_seconds:
                self._time_out(lease)
        while self._idle and (
            time.monotonic() - self._idle[0][1] > _IDLE_SECONDS or self._ledger.is_short()
        ):
            self._end(self._idle.pop(0)[0])

    def _ration(self) -> None:
        """Let jobs grow, and stop one before the kernel would. It needs no database."""
        in_the_way, for_good = self._rationing.review() or (None, False)
        for lease, run in list(self._runs.items()):
            run.set_waiting(self._rationing.waits(run.child))
            if run.child is not in_the_way:
                continue
            self._kill(lease)
            if for_good:
                detail = (
                    "The job needs more memory than the service has (GLM_TOTAL_MEMORY_BYTES). "
                    "Use fewer rows or terms."
                )
                _log_end(lease, Report("too_much_memory"), run.seconds)
                error = JobError(code="too_much_memory", detail=detail)
                self._unwritten[lease] = partial(self._leases.fail, lease, error)
            else:
                log.warning("job gave way for memory", extra={"job_id": lease.job_id})
                self._unwritten[lease] = partial(self._leases.hand_back, lease, run.seconds)

    def _died(self, lease: Lease, run: _Run) -> None:
        code = self._kill(lease)
        log.warning("job process died", extra={"job_id": lease.job_id, "exit_code": code})
        # A service manager may send SIGTERM to every process at once, which is no fault of the job.
        self._unwritten[lease] = (
            partial(self._leases.hand_back, lease, run.seconds)
            if code == -signal.SIGTERM
            else partial(self._leases.record_death, lease, self._settings.attempts)
        )

    def _time_out(self, lease: Lease) -> None:
        detail = (
            f"The job was stopped after {self._settings.timeout_seconds:g} s "
            "(GLM_JOB_TIMEOUT_SECONDS). Ask for less work, or have the limit raised."
        )
        self._kill(lease)
        _log_end(lease, Report("time_limit"), self._settings.timeout_seconds)
        error = JobError(code="time_limit", detail=detail)
        self._unwritten[lease] = partial(self._leases.fail, lease, error)

    def _write_outcomes(self) -> None:
        for lease, write in list(self._unwritten.items()):
            write()
            del self._unwritten[lease]

    def _drop_revoked(self) -> None:
        for lease in self._leases.revoked(self._runs):
            _log_end(lease, Report("revoked"), self._runs[lease].seconds)
            self._kill(lease)

    def _renew(self) -> None:
        if time.monotonic() - self._renewed > self._settings.lease_seconds / 5:
            used = {lease: run.seconds for lease, run in self._runs.items()}
            self._leases.renew(used, self._settings.lease_seconds)
            self._renewed = time.monotonic()

    def _recover(self) -> None:
        if time.monotonic() - self._recovered < _RECOVER_SECONDS:
            return
        self._recovered = time.monotonic()
        running = self._leases.running()
        before, self._answered = self._answered, time.monotonic()
        if self._answered - before > 2 * _RECOVER_SECONDS + self._settings.lease_seconds / 2:
            self._last_outage = self._answered  # a stall that ended before it became an error
        # While the database was away nobody could renew, so holders get time to come back.
        trust_expiry = self._answered - self._last_outage > self._settings.lease_seconds
        for lease, holder, expired in running:
            if lease not in self._runs and (
                (expired and trust_expiry) or lifeline.known_dead(holder)
            ):
                log.warning("job lost its worker", extra={"job_id": lease.job_id})
                self._leases.record_death(lease, self._settings.attempts)

    def _start_jobs(self) -> None:
        while len(self._runs) < self._settings.workers and self._rationing.may_start():
            claimed = self._leases.claim(self._settings.lease_seconds)
            if claimed is None:
                return
            lease, row = claimed
            child = self._free_child()
            self._rationing.begin(child, lease.job_id)
            self._runs[lease] = _Run(child, time.monotonic() - row.seconds)
            child.allow(max(1, self._settings.workers // len(self._runs)))
            child.send(Assignment(lease.job_id, lease.token, row.analysis, row.seed))
            about = {"job_id": lease.job_id, "analysis": row.analysis, "job_pid": child.pid}
            log.info("job started", extra=about)

    def _free_child(self) -> Child:
        while self._idle:
            child, _ = self._idle.pop()
            if child.alive:
                return child
            self._end(child)
        return Child(self._setup)


def _log_end(lease: Lease, report: Report, seconds: float) -> None:
    about = {"job_id": lease.job_id, "outcome": report.outcome, "seconds": round(seconds, 3)}
    for pool in report.lost_pools:
        log.warning("job ran without a pool", extra={"job_id": lease.job_id, "pool": pool})
    if report.fault is None:
        log.info("job ended", extra=about)
    else:
        log.error("job ended", extra={**about, "fault": report.fault})
