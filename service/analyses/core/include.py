"""Running other analyses on the fit that a request has already made."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from service.analyses.core.catalogue import analyses, validate
from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.requests import ModelRequest, Request, WithNewData
from service.analyses.core.results import caveats
from service.engine.base.errors import InputError, quoted, suggestion

Included = Sequence[str] | Mapping[str, Mapping[str, Any]]

_INHERITED = ("data", "dataset_id", "model", "model_id", "types")


def includable() -> dict[str, Analysis[Any]]:
    """The analyses of one model, by the key that their result has in a fit."""
    return {
        name.replace("-", "_"): analysis
        for name, analysis in analyses().items()
        if name != "fit" and issubclass(analysis.request, ModelRequest)
    }


def check_included(include: Included, context: Context) -> float:
    seconds = 0.0
    for key, analysis, request in _requests(include, context):
        inner = context.for_request(request)
        with _blaming(key):
            seconds += analysis.check(inner.request, inner)
            inner.check_covariance()
    return seconds


def all_stream(include: Included, context: Context) -> bool:
    return all(analysis.streams(own, context) for _, analysis, own in _requests(include, context))


def run_included(include: Included, context: Context) -> dict[str, Any]:
    """Each result has its own warnings; those of the fit are not repeated in it."""
    results = {}
    for key, analysis, request in _requests(include, context):
        inner = context.for_request(request)
        inner.note(context.mended_notices)  # they go again if it uses the sandwich
        with _blaming(key):
            result = dict(analysis.run(inner.request, inner))
        own = [notice for notice in inner.notices if notice not in context.notices]
        results[key] = result | {"warnings": caveats(own) + result["warnings"]}
    return results


def with_stored_rows(include: Included, context: Context) -> Included:
    """The same with each `new_dataset_id` loaded, for use where there is no store."""
    requests = [request for _, _, request in _requests(include, context)]
    if not isinstance(include, Mapping):
        return include
    loaded = dict(include)
    for name, request in zip(include, requests, strict=True):
        own = Context(request, context.environment).request
        if isinstance(own, WithNewData) and own.new_data is not None:
            loaded[name] = {**include[name], "new_data": own.new_data, "new_dataset_id": None}
    return loaded


def _requests(include: Included, context: Context) -> Iterator[tuple[str, Analysis[Any], Request]]:
    wanted = include if isinstance(include, Mapping) else {name: {} for name in include}
    for name, options in wanted.items():
        key, known = name.replace("-", "_"), includable()
        if key not in known:
            detail = f"'include' cannot hold {quoted(name)}. {suggestion(key, known)}"
            raise InputError("invalid_field", detail, "include")
        for field in _INHERITED:
            if field in options:
                detail = f"An included analysis uses the fit's own '{field}'; leave it out."
                raise InputError("conflicting_fields", detail, f"include.{name}.{field}")
        body = {"level": context.request.level, **options}
        request = validate(known[key], body, f"include.{name}.")
        yield key, known[key], request.model_copy(update=context.request.sources())


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.code == "not_found":
            raise
        raise InputError(error.code, f"In 'include', {key}: {error}", "include") from error
