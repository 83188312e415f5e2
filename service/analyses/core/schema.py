"""JSON Schema for requests and results, from their Python types."""

from collections.abc import Mapping
from typing import Any

from pydantic import ConfigDict, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, JsonSchemaValue
from pydantic_core import core_schema

from service.analyses.core.descriptions import field_descriptions

_NUMBER: JsonSchemaValue = {"anyOf": [{"type": "number"}, {"type": "null"}]}
_RESULT_CONFIG = ConfigDict(arbitrary_types_allowed=True)


class _Generator(GenerateJsonSchema):
    def float_schema(self, schema: core_schema.FloatSchema) -> JsonSchemaValue:
        return dict(_NUMBER) if self.mode == "serialization" else super().float_schema(schema)

    def is_instance_schema(self, schema: core_schema.IsInstanceSchema) -> JsonSchemaValue:
        """Arrays are the only arbitrary type in a result."""
        return {"type": "array", "items": dict(_NUMBER)}

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        # `type` has a default in every model, so a body without it matches more than one.
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        return described(super().model_schema(schema), schema["cls"])

    def dataclass_schema(self, schema: core_schema.DataclassSchema) -> JsonSchemaValue:
        return described(super().dataclass_schema(schema), schema["cls"])

    def typed_dict_schema(self, schema: core_schema.TypedDictSchema) -> JsonSchemaValue:
        found = super().typed_dict_schema(schema)
        return described(found, schema["cls"]) if "cls" in schema else found

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def described(schema: JsonSchemaValue, kind: type) -> JsonSchemaValue:
    properties = schema.get("properties", {})
    for name, text in field_descriptions(kind).items():
        if name in properties:
            properties[name] = {**properties[name], "description": text}
    return schema


def json_schemas(
    requests: Mapping[str, Any], results: Mapping[str, Any], ref_template: str
) -> tuple[dict[tuple[str, JsonSchemaMode], JsonSchemaValue], dict[str, JsonSchemaValue]]:
    """A schema for each (name, "validation") of `requests` and (name, "serialization") of
    `results`, and the definitions that they refer to."""
    inputs: list[tuple[str, JsonSchemaMode, TypeAdapter[Any]]] = [
        (name, "validation", TypeAdapter(kind)) for name, kind in requests.items()
    ]
    # A TypedDict takes its configuration from the type around it, so each is wrapped in a list.
    inputs += [
        (name, "serialization", TypeAdapter(list[kind], config=_RESULT_CONFIG))  # type: ignore[valid-type]
        for name, kind in results.items()
    ]
    schemas, shared = TypeAdapter.json_schemas(
        inputs, ref_template=ref_template, schema_generator=_Generator
    )
    for name in results:
        schemas[name, "serialization"] = schemas[name, "serialization"]["items"]
    return schemas, shared.get("$defs", {})
