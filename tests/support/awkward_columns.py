"""Columns whose type depends on all of their cells, for tests of datasets in parts."""

import numpy as np

from service.engine.base.errors import InputError
from service.engine.frame.table import Numeric

POOLS = [
    [1, 2.5, -3, None],
    [0, 1],
    [True, False, None],
    ["a", "b", " a", "B", "", None, "NA"],
    ["1", "2", "10", "NA"],
    ["1", "2", "007"],
    ["1,234", "2,5", "3"],
    ["1,234", "5"],
    ["$5", "$7.50", "-"],
    ["5%", "7.5%"],
    ["true", "FALSE", "NA"],
    ["01/02/2024", "13/02/2024", "NA"],
    [1, 2, 3, "x"],
    [1, 2**60 + 1],
    [None, 1, [1]],
    [None],
]


def cells(pool, n_rows, random):
    """Some cells are rare, so that they are absent from most parts."""
    shares = random.dirichlet(np.full(len(pool), 0.5))
    return [pool[at] for at in random.choice(len(pool), n_rows, p=shares)]


def plain(column):
    """A typed column as something that `==` compares."""
    if isinstance(column, Numeric):
        return [None if x != x else x for x in column.values.tolist()], column.date_order
    return column.codes.tolist(), column.levels, column.boolean, column.date_order


def outcome(work, *arguments):
    try:
        return work(*arguments)
    except InputError as error:
        return error.code, error.detail, error.field
