"""The OpenAPI document, from the routes' declarations."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from service import __version__
from service.analyses.core.catalogue import analyses
from service.analyses.core.include import includable
from service.analyses.core.schema import described, json_schemas
from service.analyses.fit_single import GroupFit
from service.api.client_types import NOT_JSON, Json, reword
from service.api.problems import MEDIA_TYPE, ProblemDetails, problem_details
from service.api.routing import Operation

_DESCRIPTION = """\
Regression modelling over HTTP, with R's answers.

Post data and a model to an analysis, such as `/v1/fit`, or post the same body to its job route to \
run it in the background. Read a result's `warnings` before its numbers. A value that is infinite \
or undefined is `null`. Errors are RFC 9457 problem details with a stable `code`."""

# Each status: its component's name, its meaning, and the code and detail of an example.
_PROBLEMS = {
    400: (
        "BadRequest",
        "The body is not valid JSON or gzip.",
        "invalid_json",
        "The body is empty.",
    ),
    401: ("Unauthorized", "A key is needed.", "unauthorized", "Send one of this service's keys."),
    403: (
        "Forbidden",
        "The key may only read, or its owner has stored all that it may; or a service without "
        "keys refuses a foreign page or host name.",
        "forbidden_origin",
        "A page on another site may not use a service that has no keys.",
    ),
    404: ("NotFound", "No such id is stored.", "unknown_model", "There is no such model."),
    406: (
        "NotAcceptable",
        "The result has no format that `Accept` allows.",
        "not_acceptable",
        "This result comes as application/json.",
    ),
    408: ("Timeout", "The body stopped coming.", "body_timeout", "No part of the body came."),
    413: ("TooLarge", "The body is too large.", "body_too_large", "The body is past the limit."),
    415: (
        "UnsupportedEncoding",
        "The `Content-Encoding` is not gzip.",
        "unsupported_encoding",
        "The only Content-Encoding that is understood is gzip.",
    ),
    422: (
        "Refused",
        "The request cannot be answered as asked.",
        "unknown_column",
        "The data has no column 'doze'. Did you mean 'dose'?",
    ),
    429: ("TooManyRequests", "The queue is full.", "too_many_requests", "Try again shortly."),
    503: (
        "Unavailable",
        "The service is overloaded, or cannot use its store.",
        "overloaded",
        "Other requests are using all of the threads.",
    ),
}
_FOR_KEYED_ROUTES = (401, 403, 406, 422, 429, 503)
_FOR_BODIES = (400, 404, 408, 413, 415)
_RETRY_AFTER = {"Retry-After": {"description": "Seconds to wait.", "schema": {"type": "integer"}}}
_ID = {"description": "As given when it was made.", "example": "3f9c2b1e8a7d4c60b5e4d3c2b1a09f8e"}
_PROBLEM_SCHEMA = {"$ref": "#/components/schemas/ProblemDetails"}


def document(operations: Sequence[Operation], prefix: str = "") -> Json:
    documented = [item for item in operations if item.documented]
    # By type, since many routes share one and each is slow to describe.
    schemas, definitions = json_schemas(
        {repr(item.body): item.body for item in documented if item.body is not None},
        {repr(item.result): item.result for item in documented if item.result is not None}
        | {"": ProblemDetails},
        "#/components/schemas/{model}",
    )
    _add_included(definitions, documented)
    reword(
        definitions,
        [schema for (_, mode), schema in schemas.items() if mode == "validation"],
        [schema for (_, mode), schema in schemas.items() if mode == "serialization"],
    )
    paths: dict[str, Json] = {}
    for item in documented:
        body = schemas.get((repr(item.body), "validation"))
        result = schemas.get((repr(item.result), "serialization"))
        paths.setdefault(item.path, {})[item.method.lower()] = _operation(item, body, result)
    return {
        "openapi": "3.1.0",
        "info": {"title": "glm-service", "version": __version__, "description": _DESCRIPTION},
        **({"servers": [{"url": prefix}]} if prefix else {}),
        # The empty alternative stands for a service that has no keys.
        "security": [{"bearer": []}, {}],
        "paths": paths,
        "components": {
            "schemas": definitions,
            "responses": {
                name: _problem(status, meaning, code, detail)
                for status, (name, meaning, code, detail) in _PROBLEMS.items()
            },
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer", "description": "One of its keys."}
            },
        },
    }


def _add_included(definitions: Json, operations: Sequence[Operation]) -> None:
    """Type what `include` adds to a fit's result. Analyses are discovered, so no class says it."""
    included = {
        key: {"$ref": f"#/components/schemas/{analysis.result.__name__}"}
        for key, analysis in includable().items()
    }
    fit = analyses()["fit"].result
    for result in (GroupFit, *(item.result for item in operations)):
        if result in (fit, GroupFit) or fit in getattr(result, "__orig_bases__", ()):
            schema = definitions[result.__name__]
            schema["properties"] |= {
                key: value for key, value in included.items() if key not in schema["properties"]
            }


def _operation(item: Operation, body: Json | None, result: Json | None) -> Json:
    content = {"application/json": _media(body, item.example)} if body is not None else {}
    content |= {media_type: dict(upload) for media_type, upload in item.uploads.items()}
    entry = {
        "tags": [item.tag],
        "operationId": item.operation_id,
        "summary": item.summary,
        "description": item.description,
        "parameters": _parameters(item),
        "requestBody": {"required": True, "content": content} if content else None,
        "responses": {str(item.status): _success(item, result), **_failures(item, bool(content))},
    }
    entry = {key: value for key, value in entry.items() if value}
    return entry | {"security": []} if item.public else entry


def _media(schema: Json, example: object) -> Json:
    return {"schema": schema} if example is None else {"schema": schema, "example": example}


def _parameters(item: Operation) -> list[Mapping[str, Any]]:
    declared = {parameter["name"] for parameter in item.parameters}
    found: list[Mapping[str, Any]] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        | (_ID if name == "id" else {})
        for name in re.findall(r"{(\w+)}", item.path)
        if name not in declared
    ]
    query = (
        described(item.query.model_json_schema(), item.query) if item.query else {"properties": {}}
    )
    for name, schema in query["properties"].items():
        parameter = {"name": name, "in": "query", "required": name in query.get("required", ())}
        if "description" in schema:
            parameter["description"] = schema.pop("description")
        found.append(parameter | {"schema": _without_null(schema)})
    return [*found, *item.parameters]


def _without_null(schema: Json) -> Json:
    """A query has no way to say null: a parameter that may be None is just left out."""
    rest = {key: value for key, value in schema.items() if value is not None and key != "title"}
    choices = [choice for choice in rest.pop("anyOf", ()) if choice != {"type": "null"}]
    if len(choices) > 1:
        return rest | {"anyOf": choices}
    return rest | choices[0] if choices else rest


def _success(item: Operation, result: Json | None) -> Json:
    content = {"application/json": _media(result, item.result_example)} if result else {}
    beside_json = NOT_JSON if result or "application/json" in item.produces else {}
    for media_type in item.produces:
        content.setdefault(media_type, {"schema": _schema_of(media_type, beside_json)})
    headers = {
        name: {"description": meaning, "schema": {"type": "string"}}
        for name, meaning in item.response_headers.items()
    }
    response = {"description": "Done." if item.status == 204 else "The answer."}
    return response | {k: v for k, v in (("headers", headers), ("content", content)) if v}


def _schema_of(media_type: str, beside_json: Json) -> Json:
    if "json" in media_type:
        return {"type": "object", "additionalProperties": True}
    if media_type == "text/event-stream":
        # Some tools take its schema to be the stream's, and others each event's.
        return {"description": "Server-sent events."}
    binary = {} if media_type.startswith("text/") else {"format": "binary"}
    return {"type": "string", **binary, **beside_json}


def _failures(item: Operation, has_body: bool) -> Json:
    statuses = [
        *(() if item.public else _FOR_KEYED_ROUTES),
        *(_FOR_BODIES if has_body else ()),
        *((404,) if "{" in item.path else ()),
    ]
    found = {code: {"$ref": f"#/components/responses/{_PROBLEMS[code][0]}"} for code in statuses}
    found |= {status: _problem(status, meaning) for status, meaning in item.errors.items()}
    return {str(status): found[status] for status in sorted(found)}


def _problem(status: int, meaning: str, code: str | None = None, detail: str = "") -> Json:
    example = None
    if code is not None:
        example = problem_details(status, code, detail)
        example.pop("request_id", None)
    response: Json = {
        "description": meaning,
        "content": {MEDIA_TYPE: _media(_PROBLEM_SCHEMA, example)},
    }
    return response | {"headers": _RETRY_AFTER} if status in (429, 503) else response
