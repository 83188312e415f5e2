"""Every analysis, and the one way to run one."""

import importlib
import pkgutil
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from pydantic import ValidationError

import service.analyses
from service.analyses.core.context import Context, Environment
from service.analyses.core.declaration import Analysis
from service.analyses.core.requests import Request
from service.analyses.core.results import caveats
from service.analyses.core.validation import explain
from service.data.parted import PartedDataset
from service.engine.base.errors import InputError

REHEARSED_SECONDS = 0.1
"""A job this quick is cheap to try at submission. A direct call keeps the result."""


@cache
def analyses() -> Mapping[str, Analysis[Any]]:
    """The `ANALYSIS` of each module of `service.analyses`, by name, with `fit` first."""
    modules = [
        importlib.import_module(f"service.analyses.{found.name}")
        for found in pkgutil.iter_modules(service.analyses.__path__)
    ]
    declared = [module.ANALYSIS for module in modules if hasattr(module, "ANALYSIS")]
    return {item.name: item for item in sorted(declared, key=lambda item: item.name != "fit")}


def validate(analysis: Analysis[Any], body: object, prefix: str = "") -> Request:
    try:
        request: Request = analysis.request.model_validate(body)
    except ValidationError as error:
        raise explain(error, analysis.request, prefix) from None
    return request


class Call:
    """One request to one analysis: validated when made, then `check`ed, then `run`."""

    def __init__(
        self, analysis: Analysis[Any], body: object, environment: Environment | None = None
    ) -> None:
        self.analysis = analysis
        self.context = Context(validate(analysis, body), environment or Environment())
        self.request = self.context.request
        self.context.streams = partial(analysis.streams, self.request)
        self._seconds: float | None = None
        self._rehearsal: dict[str, Any] | None = None

    def check(self) -> float:
        """Refuse what is invalid, without long work. Returns a guess at the work's seconds."""
        if self._seconds is None:
            with np.errstate(all="ignore"):
                seconds = self._checked()
                self.context.check_covariance(by_fitting=seconds <= REHEARSED_SECONDS)
            if self.analysis.rehearsed and seconds <= REHEARSED_SECONDS:
                self._rehearsal = self._result()
            self._seconds = seconds
        return self._seconds

    def _checked(self) -> float:
        """What the memory cannot hold is tried again a part at a time."""
        analysis, first = self.analysis, self.context
        noted = list(first.notices)
        try:
            return analysis.check(self.request, first)
        except InputError as error:
            inline = self.request.data is not None and not any(
                isinstance(one, PartedDataset) for one in vars(self.request).values()
            )
            if error.code != "too_much_memory" or inline or not first.streams(first):
                raise
        self.context = Context(self.request, first.environment)
        self.context.streams, self.context.must_stream = first.streams, True
        self.context.known_date_orders = first.known_date_orders
        self.context.note(noted)
        del first  # and the columns that it has loaded
        return analysis.check(self.request, self.context)

    def run(self) -> dict[str, Any]:
        self.check()
        return self._rehearsal or self._result()

    def _result(self) -> dict[str, Any]:
        # Overflow and 0/0 are expected in tails; they become null or a warning, never a log line.
        with np.errstate(all="ignore"):
            result = dict(self.analysis.run(self.request, self.context))
        shared = caveats(self.context.notices)
        result["warnings"] = shared + [own for own in result["warnings"] if own not in shared]
        saved = self.context.saved
        return result if saved is None else result | saved.used
