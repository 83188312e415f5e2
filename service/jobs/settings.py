"""How jobs are run. docs/jobs.md names the setting behind each field."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class JobSettings:
    workers: int = 1
    max_queued: int = 1000
    timeout_seconds: float = 3600
    retention_seconds: float = 7 * 24 * 3600
    attempts: int = 3
    lease_seconds: float = 15
    nice: int = 10
    dask_scheduler: str | None = None
