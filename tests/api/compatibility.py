"""What in an OpenAPI document would break a program that was written against an earlier one.

A request that was valid has to stay valid, with the same defaults. An answer has to keep every
field, and may gain fields, values of an enumeration, and further kinds of object.
"""

import math

LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")


def breaks(old, new):
    return sorted(set(_Comparison(old, new).operations()))


def _resolved(document, node):
    while "$ref" in node:
        target = document
        for key in node["$ref"].split("/")[1:]:
            target = target[key]
        node = target | {key: value for key, value in node.items() if key != "$ref"}
    return node


def _alternatives(document, schema):
    schema = _resolved(document, schema)
    schema = schema | schema.get("not", {}).get("not", {})
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return [one for choice in choices for one in _alternatives(document, choice)]
    if isinstance(schema.get("type"), list):
        return [schema | {"type": kind} for kind in schema["type"]]
    return [schema]


def _default(schema):
    return [schema[key] for key in ("default", "x-default") if key in schema]


def _values(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")


def _holds(wider, kind):
    return wider in (None, kind) or (wider, kind) == ("number", "integer")


class _Comparison:
    def __init__(self, old, new):
        self.old, self.new, self.known = old, new, {}

    def operations(self):
        for path, methods in self.old["paths"].items():
            for method, old in methods.items():
                new = self.new["paths"].get(path, {}).get(method)
                found = [" is gone"] if new is None else self.operation(old, new)
                yield from (f"{method.upper()} {path}{fault}" for fault in found)

    def operation(self, old, new):
        if old["operationId"] != new["operationId"]:
            yield " has another operationId"
        before, after = (
            {(one["in"], one["name"]): one for one in side.get("parameters", ())}
            for side in (old, new)
        )
        for key, parameter in after.items():
            if parameter.get("required") and not before.get(key, {}).get("required"):
                yield f" {key[1]} is now required"
        for key, parameter in before.items():
            found = [" is gone"]
            if key in after:
                found = self.schema(parameter["schema"], after[key]["schema"], sent=True)
            yield from (f" {key[1]}{fault}" for fault in found)
        yield from self.body(" request", old.get("requestBody", {}), new.get("requestBody", {}))
        for status, answer in old["responses"].items():
            yield from self.body(f" {status}", answer, new["responses"].get(status))

    def body(self, label, old, new):
        if new is None:
            yield f"{label} is gone"
            return
        old, new = _resolved(self.old, old), _resolved(self.new, new)
        for header in old.get("headers", {}).keys() - new.get("headers", {}).keys():
            yield f"{label} {header} is gone"
        for media, content in old.get("content", {}).items():
            found = [f" {media} is gone"]
            if (other := new.get("content", {}).get(media)) is not None:
                schemas = content.get("schema", {}), other.get("schema", {})
                found = self.schema(*schemas, sent=label == " request")
            yield from (label + fault for fault in found)

    def schema(self, old, new, sent):
        """The faults of a value that the caller sends, or else receives."""
        key = (id(old), id(new), sent)
        if key not in self.known:
            self.known[key] = ([], old, new)  # which ends the descent into a recursive schema
            self.known[key] = (list(self.union(old, new, sent)), old, new)
        return self.known[key][0]

    def union(self, old, new, sent):
        if sent and _default(old) and _default(old) != _default(new):
            yield " has another default"
        before, after = _alternatives(self.old, old), _alternatives(self.new, new)
        for one in before:
            same = [other for other in after if _holds(other.get("type"), one.get("type"))]
            found = (list(self.single(one, other, sent)) for other in same)
            yield from min(found, key=len, default=[f" is no longer {one.get('type')}"])
        for other in () if sent else after:
            if not any(_holds(one.get("type"), other.get("type")) for one in before):
                yield f" may now be {other.get('type')}"

    def single(self, old, new, sent):
        if (allowed := _values(new)) is not None:
            if (values := _values(old)) is not None:
                yield from (f" cannot be {value!r}" for value in values if value not in allowed)
            elif sent:
                yield " takes fewer values"
        for name in LOWER_BOUNDS if sent else ():
            if new.get(name, -math.inf) > old.get(name, -math.inf):
                yield f" has a higher {name}"
        for name in UPPER_BOUNDS if sent else ():
            if new.get(name, math.inf) < old.get(name, math.inf):
                yield f" has a lower {name}"
        before, after = set(old.get("required", ())), set(new.get("required", ()))
        for name in after - before if sent else (before - after) & new.get("properties", {}).keys():
            yield f".{name} is now {'required' if sent else 'optional'}"
        for name, field in old.get("properties", {}).items():
            found = [" is gone"]
            if name in new.get("properties", {}):
                found = self.schema(field, new["properties"][name], sent)
            yield from (f".{name}{fault}" for fault in found)
        for name in ("items", "additionalProperties"):
            if isinstance(old.get(name), dict) and isinstance(new.get(name), dict):
                yield from (f"[]{fault}" for fault in self.schema(old[name], new[name], sent))
            elif sent and old.get(name) and new.get(name) is False:
                yield " takes no further fields"
