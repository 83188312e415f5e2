"""Reading the columns that say how a fit's rows depend on each other."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import RowError, quoted
from service.engine.frame.dates import read_dates
from service.engine.frame.table import Categorical, Column, Needs, Numeric, Table
from service.engine.numerics.sandwich import intersection, renumbered
from service.engine.numerics.survey import SurveyDesign
from service.engine.protocol.dependence import Dependence, Ties

Read = Callable[[Needs], Table]
"""These columns of the data, with all of its rows."""


def fitted_column(read: Read, needs: Needs, fitted: Table) -> Column:
    """The one column of `needs`, in the rows of `fitted`, none of which may miss it."""
    ((name, field),) = (needs.fields or {}).items()
    column = read(needs).column(name)
    if fitted.origin is not None:
        column = column.take(fitted.origin)
    if column.missing is not None:
        detail = (
            f"Column {quoted(name)} ('{field}') is missing in row {{row}}. Fill it in, or "
            "remove the row."
        )
        raise RowError("missing_value", detail, fitted.row_number(column.missing.argmax()), field)
    return column


def read_ties(read: Read, dependence: Dependence, fitted: Table) -> Ties:
    if dependence.survey:
        return Ties(design=_design(read, dependence, fitted))
    if dependence.time is not None:
        return Ties(periods=_periods(read, dependence.time, fitted))
    needs = (Needs.of("category", cluster=name) for name in dependence.clusters)
    columns = (fitted_column(read, one, fitted) for one in needs)
    return Ties(tuple(column.categorical().compact().codes for column in columns))


def _design(read: Read, dependence: Dependence, fitted: Table) -> SurveyDesign:
    """Of all rows that name their stratum and cluster, fitted or not. Without a `cluster`, each row
    is one, and equal labels in two strata are two clusters."""
    count = read(Needs(())).n_rows
    labels = {"strata": np.zeros(count, np.int32), "cluster": np.arange(count, dtype=np.int32)}
    names = {"strata": dependence.strata, "cluster": next(iter(dependence.clusters), None)}
    for field, name in names.items():
        if name is not None:
            needs = Needs.of("category", **{field: name})
            fitted_column(read, needs, fitted)
            labels[field] = read(needs).column(name).categorical().codes
    known = (labels["strata"] >= 0) & (labels["cluster"] >= 0)
    clusters = np.zeros(count, np.int32)
    clusters[known] = intersection(labels["strata"][known], labels["cluster"][known])
    strata = np.empty(int(clusters.max()) + 1, np.int32)
    strata[clusters[known]] = renumbered(labels["strata"][known])
    return SurveyDesign(clusters[fitted.row_numbers], strata)


def _periods(read: Read, name: str, fitted: Table) -> CodeArray:
    """Text that is no date is refused, since its alphabetical order is seldom that of time."""
    needs = replace(Needs.of("any", time=name), converted=frozenset([name]))
    column = fitted_column(read, needs, fitted)
    if isinstance(column, Categorical) and column.date_order is not None:
        days = read_dates(column.levels, column.date_order)[column.date_order]
        column = Numeric(days[column.codes])
    values = Table({name: column}, fitted.n_rows).numbers(name, "time")
    return np.unique(values, return_inverse=True)[1].astype(np.int32)
