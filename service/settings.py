"""Every setting. Each is read from the environment variable `GLM_` + its name in capitals."""

import os
import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from service import machine
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.owners import Owner, key_owner, read_owners
from service.sources.setting import Sources, read_places

if TYPE_CHECKING:
    from service.jobs import JobSettings
    from service.memory.ledger import Ledger
    from service.store import Quota, Store

Words = Annotated[tuple[str, ...], NoDecode]

# What a server process takes before it has any work, with every library loaded.
_IDLE_BYTES = 256 * 2**20


def _default_data_dir() -> Path:
    try:
        base = os.environ.get("XDG_DATA_HOME") or Path("~/.local/share").expanduser()
    except RuntimeError:  # The user has no home. A temporary directory would lose what is stored.
        base = "/var/lib"
    return Path(base, "glm-service")


class Settings(BaseSettings):
    """docs/settings.md says what each one does."""

    model_config = SettingsConfigDict(
        env_prefix="GLM_",
        env_ignore_empty=True,
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )

    # Serving
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    workers: PositiveInt = 1
    threads: PositiveInt | None = None
    path_prefix: str = ""
    shutdown_seconds: PositiveInt = 25
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    # Access
    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = ()
    owners_file: Path | None = None
    allow_unauthenticated: bool = False
    allowed_hosts: Words = ()
    cors_origins: Words = ()

    # Limits of one request
    max_body_bytes: PositiveInt = DEFAULT_LIMITS.body_bytes
    max_rows: PositiveInt = DEFAULT_LIMITS.rows
    max_json_depth: PositiveInt = DEFAULT_LIMITS.json_depth
    max_formula_length: PositiveInt = DEFAULT_LIMITS.formula_length
    max_formula_depth: PositiveInt = DEFAULT_LIMITS.formula_depth
    max_design_columns: PositiveInt = DEFAULT_LIMITS.design_columns
    max_replicates: PositiveInt = DEFAULT_LIMITS.replicates
    max_memory_bytes: PositiveInt | None = None
    max_direct_seconds: PositiveFloat = 120
    body_idle_seconds: PositiveFloat = 30

    # Limits of all requests together
    total_memory_bytes: PositiveInt | None = None
    max_concurrent_fits: PositiveInt | None = None
    max_waiting_requests: NonNegativeInt = 256
    max_wait_seconds: PositiveFloat = 30

    # Storage and jobs
    data_dir: Path = Field(default_factory=_default_data_dir)
    database_url: str | None = Field(default=None, repr=False)
    sources: str = Field(default="", repr=False)
    cache_bytes: NonNegativeInt | None = None
    job_workers: NonNegativeInt | None = None
    max_queued_jobs: PositiveInt = 1000
    job_timeout_seconds: PositiveFloat = 3600
    job_retention_seconds: PositiveFloat = 7 * 86400
    job_attempts: PositiveInt = 3
    job_lease_seconds: PositiveFloat = 15
    job_nice: Annotated[int, Field(ge=0, le=19)] = 10
    dask_scheduler: str | None = None

    @field_validator("api_keys", "allowed_hosts", "cors_origins", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        words = [word.strip() for word in value.split(",") if word.strip()]
        if not words:
            raise ValueError("holds only commas or spaces")
        return words

    @field_validator("port", mode="before")
    @classmethod
    def _not_a_link(cls, value: object) -> object:
        """Kubernetes sets this variable to the address of a Service that is named `glm`."""
        if isinstance(value, str) and value.startswith(("tcp://", "udp://", "sctp://")):
            return cls.model_fields["port"].default
        return value

    @field_validator("owners_file")
    @classmethod
    def _holds_owners(cls, path: Path | None) -> Path | None:
        if path is not None:
            read_owners(path)
        return path

    @field_validator("sources")
    @classmethod
    def _names_places(cls, setting: str, others: ValidationInfo) -> str:
        places, path = read_places(setting), others.data.get("owners_file")
        for name, owner in (read_owners(path) if path else {}).items():
            if unknown := set(owner.sources).difference(places):
                raise ValueError(f"has no {min(unknown)!r}, which the owners file gives {name!r}")
        return setting

    @field_validator("log_level", mode="before")
    @classmethod
    def _lower(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value

    @field_validator("cors_origins")
    @classmethod
    def _origins(cls, origins: tuple[str, ...]) -> tuple[str, ...]:
        origins = tuple(origin.lower().removesuffix("/") for origin in origins)
        if not all(re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[^/*\s]+", item) for item in origins):
            raise ValueError("each origin is a scheme and a host, such as https://app.example.org")
        return origins

    @field_validator("path_prefix")
    @classmethod
    def _prefix(cls, value: str) -> str:
        path = value.strip("/")
        if path and not re.fullmatch(r"[\w.~-]+(/[\w.~-]+)*", path, re.ASCII):
            raise ValueError("should be a plain path, such as /glm")
        return f"/{path}" if path else ""

    @property
    def has_keys(self) -> bool:
        return bool(self.api_keys or self.owners_file)

    @cached_property
    def owners(self) -> dict[str, Owner]:
        return {} if self.owners_file is None else read_owners(self.owners_file)

    @cached_property
    def lone_keys(self) -> tuple[SecretStr, ...]:
        """Those of `api_keys` that belong to no named owner, and so are owners themselves."""
        named = {key for owner in self.owners.values() for key in owner.all_keys}
        return tuple(key for key in dict.fromkeys(self.api_keys) if key not in named)

    def _quotas(self) -> dict[str, "Quota"]:
        """With named owners, each owner has by default an equal share of the queue."""
        from service.store import Quota

        if not self.owners:
            return {}
        share = max(1, self.max_queued_jobs // (len(self.owners) + len(self.lone_keys)))
        quotas = {key_owner(key): Quota(None, share) for key in self.lone_keys}
        for name, owner in self.owners.items():
            jobs = share if owner.max_queued_jobs is None else owner.max_queued_jobs
            quotas[name] = Quota(owner.max_stored_bytes, jobs)
        return quotas

    def _sources(self) -> Sources:
        """Once there is an owners file, only it grants sources."""
        grants = {name: owner.sources for name, owner in self.owners.items()}
        return Sources(read_places(self.sources), grants or None)

    @cached_property
    def thread_count(self) -> int:
        """The threads of one computation."""
        return self.threads or machine.cpu_count()

    @cached_property
    def concurrent_fits(self) -> int:
        # More than the cores, so that a few long fits do not hold up all the short ones.
        return self.max_concurrent_fits or max(4, 2 * self.thread_count // self.workers)

    @cached_property
    def all_memory(self) -> int:
        """For the server processes, the jobs and all their children."""
        return self.total_memory_bytes or machine.memory_bytes()

    @cached_property
    def ledger(self) -> "Ledger":
        from service.memory.ledger import ADDRESS_VARIABLE, Ledger

        try:
            return Ledger(self.all_memory, os.environ.get(ADDRESS_VARIABLE))
        except OSError:  # a sandbox may hide the main process's files
            return Ledger(self.all_memory // self.workers)

    @cached_property
    def limits(self) -> Limits:
        # Half, because estimates are rough, and bodies, results and caches come on top of them.
        spare = (self.all_memory // self.workers - _IDLE_BYTES) // 2
        return Limits(
            formula_length=self.max_formula_length,
            formula_depth=self.max_formula_depth,
            design_columns=self.max_design_columns,
            rows=self.max_rows,
            json_depth=self.max_json_depth,
            body_bytes=self.max_body_bytes,
            memory_bytes=self.max_memory_bytes or max(spare, 32 * 2**20),
            replicates=self.max_replicates,
        )

    @cached_property
    def jobs(self) -> "JobSettings":
        from service.jobs import JobSettings

        return JobSettings(
            workers=machine.cpu_count() if self.job_workers is None else self.job_workers,
            max_queued=self.max_queued_jobs,
            timeout_seconds=self.job_timeout_seconds,
            retention_seconds=self.job_retention_seconds,
            attempts=self.job_attempts,
            lease_seconds=self.job_lease_seconds,
            nice=self.job_nice,
            dask_scheduler=self.dask_scheduler,
        )

    def open_store(self) -> "Store":
        from service.store import Store

        cache_bytes = self.cache_bytes
        if cache_bytes is None:
            cache_bytes = min(512 * 2**20, self.limits.memory_bytes // 4)
        return Store(self.data_dir, self.database_url, cache_bytes, self._quotas(), self._sources())
