"""Regression modelling over HTTP or from Python, with R's answers.

The names in `__all__` are the whole public Python interface; everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from service.engine.base.errors import InputError
    from service.local.calls import FitWarning, analyse
    from service.local.estimators import Classifier, Regressor
    from service.local.fitting import Fit, compare, fit

__version__ = "0.2.0"
__all__ = [
    "Classifier",
    "Fit",
    "FitWarning",
    "InputError",
    "Regressor",
    "analyse",
    "compare",
    "fit",
]

_MODULES = {
    "engine.base.errors": ("InputError",),
    "local.calls": ("FitWarning", "analyse"),
    "local.estimators": ("Classifier", "Regressor"),
    "local.fitting": ("Fit", "compare", "fit"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without NumPy."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"service.{module}"), name)
    raise AttributeError(f"module 'service' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
