"""The docstrings under a class's fields, which describe them in the OpenAPI document.

pydantic can read these too, but parses a class's source anew for every schema that holds it, which
took a third of the time to start.
"""

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise


def field_descriptions(kind: type) -> dict[str, str]:
    """By the fields' names in JSON, with those of base classes."""
    found: dict[str, str] = {}
    # A TypedDict has its bases only here, and not in its method resolution order.
    for base in reversed(kind.__dict__.get("__orig_bases__", kind.__bases__)):
        if getattr(base, "__module__", "").startswith("service.") and isinstance(base, type):
            found |= field_descriptions(base)
    return found | _in_module(kind.__module__).get(kind.__name__, {})


@cache
def _in_module(name: str) -> dict[str, dict[str, str]]:
    tree = ast.parse(inspect.getsource(sys.modules[name])) if name.startswith("service.") else None
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)] if tree else []
    return {node.name: _in_class(node) for node in classes}


def _in_class(node: ast.ClassDef) -> dict[str, str]:
    found = {}
    for field, following in pairwise(node.body):
        match field, following:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(str(text))):
                found[name.removesuffix("_")] = inspect.cleandoc(text)
    return found
