"""A model with a log link and an offset describes rates, so its data is drawn as rates too."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.inference.effects.settings import Value, with_values
from service.engine.protocol.predictor import LinearPredictor
from service.plots.canvas import floats
from service.plots.source import Source
from service.plots.text import in_prose

_MOST_SINGLE_ROWS = 250
"""Beyond this rows are pooled: a few with hardly any exposure have rates that dwarf the rest."""
_MOST_POOLS = 30


class Points(NamedTuple):
    x: FloatArray
    y: FloatArray
    group: FloatArray
    size: FloatArray
    rows: IntArray | None
    """Their numbers in the data; None where each point pools several."""


def unit_exposure(source: Source) -> dict[str, Value]:
    """The values of the offsets' columns at which a prediction is a rate; none if it never is."""
    covariates, predictor = source.covariates, source.context.problem.find(LinearPredictor)
    if predictor is None or predictor.equations[0].link.name != "log":
        return {}
    nodes = [node for offset in covariates.offsets for node in offset.walk()]
    logged = {name for node in nodes if node.function == "log" for name in node.columns}
    unit: dict[str, Value] = {
        name: float(name in logged)
        for name in covariates.table.columns
        if name not in covariates.explanatory and covariates.table.column(name).type == "number"
        if name == source.context.spec.offset or any(name in node.columns for node in nodes)
    }
    try:
        source.context.model.expected(with_values(covariates.table.take(np.arange(1)), unit))
    except InputError:  # an offset such as log(end - start)
        return {}
    return unit


def per(unit: Mapping[str, Value]) -> str:
    """What follows the response's name on the axis."""
    names = (in_prose(name) if one else f"exp({in_prose(name)})" for name, one in unit.items())
    return f" per unit of {' × '.join(names)}" if unit else ""


def as_rates(source: Source, rows: Points, unit: Mapping[str, Value]) -> Points:
    """A row's exposure is its mean over the mean that it would have with one unit."""
    model, table = source.context.model, source.covariates.table
    own = source.sample.table
    exposure = model.expected(own) / model.expected(with_values(table, unit))
    rates = rows._replace(y=rows.y / exposure, size=rows.size * exposure)
    return rates if len(exposure) <= _MOST_SINGLE_ROWS else _pooled(rates)


def _pooled(rates: Points) -> Points:
    """Σ count / Σ exposure, for each group at each value of x, or between its quantiles."""
    known = np.isfinite(rates.x) & np.isfinite(rates.y)
    if not known.any():
        return rates
    x, y, group, size = (values[known] for values in rates[:4])
    edges = np.unique(x)
    if len(edges) > _MOST_POOLS:
        edges = np.quantile(x, np.linspace(0, 1, _MOST_POOLS // 2, endpoint=False))
    place = group * (len(edges) + 1) + np.searchsorted(edges, x, side="right")
    _, first, pool = np.unique(place, return_index=True, return_inverse=True)
    total = floats(np.bincount(pool, size))
    # From the pool's first x, so that a level's place stays a whole number.
    middle = x[first] + np.bincount(pool, size * (x - x[first][pool])) / total
    return Points(middle, np.bincount(pool, size * y) / total, group[first], total, None)
