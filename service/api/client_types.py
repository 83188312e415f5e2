"""Schemas reworded so that generated clients get usable types. Each admits the same values.

The generators are openapi-typescript and openapi-python-client; `.ci/clients` runs both.
"""

import json
from collections.abc import Iterator
from typing import Any

Json = dict[str, Any]

NOT_JSON = {"$ref": "#/components/schemas/NotJson"}
"""For the other formats of an answer that also comes as JSON."""

# openapi-fetch types an answer as the union of its formats. No object meets both conditions, so
# TypeScript reduces this to `never` and the JSON type is left. A string meets both.
_NOT_JSON = {
    "description": "Text or bytes. With openapi-fetch, `parseAs` gives it its type.",
    "type": "string",
    "allOf": [
        {"required": ["json"], "properties": {"json": {"const": value}}} for value in (True, False)
    ],
}


def reword(definitions: Json, bodies: list[Json], results: list[Json]) -> None:
    """Change in place these schemas of requests and answers, and all that they refer to."""
    for schema in list(_within(bodies, definitions, set())):
        for field in schema.get("properties", {}).values():
            _move_default(field)
    for schema in list(_within(results, definitions, set())):
        if "anyOf" in schema:
            schema["anyOf"] = _readable(schema["anyOf"], definitions)
    for schema in results:
        if "anyOf" in schema:
            lines = (f"- {_mark(one, schema['anyOf'], definitions)}" for one in schema["anyOf"])
            schema["description"] = "\n".join(["Its fields tell which it is.\n", *lines])
    # For the columns of `keep`: TypeScript reads only the fields that a schema mentions.
    definitions["Predictions"]["additionalProperties"] = True
    definitions["NotJson"] = _NOT_JSON


def _name(reference: Json) -> str:
    return str(reference["$ref"].rpartition("/")[2])


def _within(schemas: list[Any], definitions: Json, seen: set[str]) -> Iterator[Json]:
    for schema in schemas:
        if not isinstance(schema, dict):
            continue
        yield schema
        inner = [schema.get("items"), schema.get("additionalProperties")]
        inner += [*schema.get("anyOf", ()), *schema.get("properties", {}).values()]
        if "$ref" in schema and _name(schema) not in seen:
            seen.add(_name(schema))
            inner.append(definitions[_name(schema)])
        yield from _within(inner, definitions, seen)


def _move_default(field: Json) -> None:
    """openapi-typescript makes a field with a `default` required, so it becomes `x-default`.

    The `type` of a model other than a GLM does have to be sent. It keeps its `default`,
    which TypeScript then asks for and Python fills in.
    """
    if "default" not in field or field.get("const", "glm") != "glm":
        return
    value = field["x-default"] = field.pop("default")
    if value not in (None, [], {}):
        said = f"{field.get('description', '')} Default: `{json.dumps(value)}`."
        field["description"] = said.lstrip()


def _readable(choices: list[Json], definitions: Json) -> list[Json]:
    """A union in an answer, in the form that the Python client reads rightly and mypy accepts."""
    kinds = [choice.get("type") for choice in choices]
    if kinds == ["array", "array"]:
        # The code that is generated for two kinds of list fails mypy.
        items = [
            one for choice in choices for one in choice["items"].get("anyOf", [choice["items"]])
        ]
        return [{"type": "array", "items": {"anyOf": items}} | _unseen({"anyOf": choices})]
    if kinds == ["array", "object"]:
        # A column, or one for each class. An object with no `type` is `Any` in Python, so `fit[0]`
        # passes mypy; TypeScript still has both types.
        columns = {key: value for key, value in choices[1].items() if key != "type"}
        return [choices[0], columns | _unseen({"type": "object"})]

    # Python takes the first class whose required fields are all there.
    def demands(choice: Json) -> int:
        return len(definitions[_name(choice)].get("required", ())) if "$ref" in choice else 0

    return sorted(choices, key=demands, reverse=True)


def _unseen(condition: Json) -> Json:
    """A condition that validators enforce and generators pass over."""
    return {"not": {"not": condition}}


def _mark(choice: Json, choices: list[Json], definitions: Json) -> str:
    """Which fields to test for, to tell one object of a union from the others."""
    own = definitions[_name(choice)]
    others = [definitions[_name(other)] for other in choices if other != choice]

    def rivals(field: str) -> list[Json]:
        return [other for other in others if field in other["properties"]]

    has = min(own["required"], key=lambda field: len(rivals(field)))
    lacks = {
        next(field for field in rival["required"] if field not in own["properties"])
        for rival in rivals(has)
    }
    absent = "".join(f" and no `{field}`" for field in sorted(lacks))
    return f"`{_name(choice)}` has `{has}`{absent}."
