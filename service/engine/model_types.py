"""Every model type, by the name that a request gives in `type`."""

import importlib
import pkgutil

import service.engine.models
from service.engine.glm.spec import GlmSpec
from service.engine.model import ModelSpec


def _discover() -> dict[str, type[ModelSpec]]:
    modules = [
        importlib.import_module(f"service.engine.models.{found.name}")
        for found in pkgutil.iter_modules(service.engine.models.__path__)
    ]
    specs = [GlmSpec, *(module.SPEC for module in modules if hasattr(module, "SPEC"))]
    return {spec.type: spec for spec in specs}


MODEL_TYPES = _discover()
