"""Each row's residuals and influence, of the kinds that `residuals` has for the model."""

from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.plots.declaration import ChartOptions
from service.plots.source import Source, refuse
from service.plots.theme import MOST_SERIES


class Centred(NamedTuple):
    """Residuals whose mean is zero under the model, unlike deviance residuals."""

    title: str
    values: FloatArray
    fitted: FloatArray


def has_kinds(source: Source, *kinds: str) -> bool:
    return source.offers("residuals", kinds=list(kinds))


def arrays(source: Source, *kinds: str) -> list[FloatArray]:
    """For a model of two classes, those of the second."""
    found = source.run("residuals", kinds=list(kinds))["residuals"]
    return [
        [*found[kind].values()][-1] if isinstance(found[kind], dict) else found[kind]
        for kind in kinds
    ]


def check_residuals(source: Source, _options: ChartOptions) -> float:
    return 2 * source.context.model_seconds()


def centred_residuals(source: Source) -> tuple[list[Centred], str]:
    """One set, or for several classes that of each; and a note about those."""
    model = source.context.model
    if model.classifier and len(model.outputs) > 2:
        found = source.run("residuals", kinds=["response", "fitted"])["residuals"]
        sets = [
            Centred(f"Residual of {name}", found["response"][name], found["fitted"][name])
            for name in model.outputs[:MOST_SERIES]
        ]
        note = "A class's residual is 1 or 0, less its fitted probability."
        more = f" The first {MOST_SERIES} of {len(model.outputs):,} classes."
        return sets, note + more * (len(model.outputs) > MOST_SERIES)
    if not has_kinds(source, "pearson"):
        return [Centred("Observed less fitted", *arrays(source, "response", "fitted"))], ""
    pearson, response, fitted = arrays(source, "pearson", "response", "fitted")
    title = "Residual" if np.array_equal(pearson, response) else "Pearson residual"
    return [Centred(title, pearson, fitted)], ""


def check_standardized(source: Source, *kinds: str) -> float:
    seconds, model = source.check("residuals", kinds=list(kinds)), source.context.model
    if model.exact_fit or model.df_residual <= 0:
        raise refuse("The model fits the data exactly, so there are no residuals to standardize.")
    return seconds


def check_influence(source: Source, *kinds: str) -> float:
    seconds = check_standardized(source, *kinds)
    if np.isnan(source.context.model.coefficients).all():
        raise refuse("The model has no coefficient for a row to influence.")
    return seconds
