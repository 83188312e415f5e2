"""Running an analysis in this process, and passing its warnings on as Python's."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment, SavedModel
from service.analyses.core.declaration import Analysis
from service.data import Dataset
from service.engine.base.errors import InputError, quoted, suggestion
from service.engine.base.limits import DEFAULT_LIMITS, Limits

_REMARKS = frozenset(
    {
        "dropped_rows",
        "dropped_strata",
        "no_std_errors",
        "optimistic_fit",
        "selected_terms",
        "shrunken",
    }
)
"""These say what was done, and cast no doubt. They stand in the summary, and interrupt nobody."""


class FitWarning(UserWarning):
    """A reason to distrust a result. Its text starts with its `code`, for `filterwarnings`."""

    def __init__(self, code: str, message: str, terms: Sequence[str] = ()) -> None:
        super().__init__(code, message, terms)
        self.code = code
        self.message = message
        self.terms = tuple(terms)
        """The coefficients or columns concerned."""

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def warn(caveats: Iterable[Mapping[str, Any]]) -> None:
    """Issue these of a result's `warnings`, each from the caller's own line."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, depth = frame.f_back, depth + 1
    for caveat in caveats:
        if caveat["code"] not in _REMARKS:
            warnings.warn(FitWarning(**caveat), stacklevel=depth)


def analyse(name: str, /, **body: Any) -> dict[str, Any]:
    """What `POST /v1/<name>` answers to this body, with NumPy arrays, and NaN for null.

    `data` may also be a pandas or polars DataFrame, an Arrow table, or a dict of NumPy arrays.
    """
    return Call(named(name), body).run()


def named(name: str) -> Analysis[Any]:
    if name not in analyses():
        detail = f"There is no analysis {quoted(name)}. {suggestion(name, analyses())}"
        raise InputError("unknown_analysis", detail)
    return analyses()[name]


def holding(*models: SavedModel, limits: Limits = DEFAULT_LIMITS) -> Environment:
    """Where the id of each of these models is its position: "0", "1", …"""
    return Environment(limits, _Held(models))


@dataclass(frozen=True)
class _Held:
    models: Sequence[SavedModel]

    def dataset(self, dataset_id: str) -> Dataset:
        raise InputError("no_store", "'dataset_id' needs a running service.", "dataset_id")

    def model(self, model_id: str) -> SavedModel:
        return self.models[int(model_id)]
