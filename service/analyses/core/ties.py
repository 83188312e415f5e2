"""Reading the columns that say how a fit's rows depend on each other."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from service.engine.base.arrays import FloatArray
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
    table = read(needs)
    column = table.column(name)
    if fitted.origin is not None:
        column = column.take(fitted.origin - table.row_number(0))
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
        times = _times(read, dependence.time, fitted)
        return Ties(periods=np.unique(times, return_inverse=True)[1].astype(np.int32))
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


def tie_needs(dependence: Dependence) -> Needs:
    if dependence.time is not None:
        return _time_needs(dependence.time)
    needs = (Needs.of("category", cluster=name) for name in dependence.clusters)
    return reduce(or_, needs, Needs(()))


def tie_keys(dependence: Dependence, labels: Table, fitted: Table) -> list[FloatArray]:
    """For a part of the data, with the `labels` of `tie_needs`: numbers that hold in every part."""
    if dependence.time is not None:
        return [_times(lambda _: labels, dependence.time, fitted)]
    needs = [Needs.of("category", cluster=name) for name in dependence.clusters]
    return label_keys(needs, labels, fitted)


def label_keys(needs: Sequence[Needs], labels: Table, fitted: Table) -> list[FloatArray]:
    columns = (fitted_column(lambda _: labels, one, fitted) for one in needs)
    return [one.values if isinstance(one, Numeric) else one.codes.astype(float) for one in columns]


def _time_needs(name: str) -> Needs:
    return replace(Needs.of("any", time=name), converted=frozenset([name]))


def _times(read: Read, name: str, fitted: Table) -> FloatArray:
    """Text that is no date is refused, since its alphabetical order is seldom that of time."""
    column = fitted_column(read, _time_needs(name), fitted)
    if isinstance(column, Categorical) and column.date_order is not None:
        days = read_dates(column.levels, column.date_order)[column.date_order]
        column = Numeric(days[column.codes])
    return Table({name: column}, fitted.n_rows).numbers(name, "time")
