"""Any split into parts reads as the dataset in memory does."""

import pickle

import numpy as np
import pandas as pd
import pytest

from service.data import from_python
from service.data.parted import split
from service.engine.frame.table import Needs
from tests.support.awkward_columns import POOLS, cells, outcome, plain

TYPES = (None, "number", "category", "boolean", "date_dmy")


def whole_table(dataset, needs, types):
    table, notices = dataset.table(needs, types)
    return [plain(column) for column in table.columns.values()], notices


def table_by_parts(dataset, needs, types):
    tables, notices = dataset.tables(needs, types)
    tables = [make() for make in pickle.loads(pickle.dumps(tables))]
    assert [row for table in tables for row in table.row_numbers] == list(range(dataset.n_rows))
    runs = [plain(table.columns[needs.columns[0]]) for table in tables]
    (about,) = {run[1:] for run in runs}
    return [([cell for run in runs for cell in run[0]], *about)], notices


@pytest.mark.parametrize("seed", range(4))
def test_any_split_gives_the_same_types_warnings_and_refusals(seed):
    random = np.random.default_rng(seed)
    columns = {f"c{at}": cells(pool, 30, random) for at, pool in enumerate(POOLS)}
    for ordered in (False, True):
        levels = ["low", "unused", "high"]
        columns[f"f{ordered}"] = pd.Categorical(cells(levels[::2], 30, random), levels, ordered)
    dataset = from_python(columns)
    sizes = np.diff([0, *np.sort(random.integers(0, 31, 3)), 30]).tolist()
    parted = pickle.loads(pickle.dumps(split(dataset, sizes)))
    assert parted.level_orders(parted.names) == dataset.level_orders(dataset.names)
    for name in dataset.names:
        for declared in TYPES:
            use = random.choice(["number", "category", "any"])
            asked = Needs.of(use, x=name), {name: declared} if declared else {}
            expected = outcome(whole_table, dataset, *asked)
            assert outcome(table_by_parts, parted, *asked) == expected
            assert outcome(whole_table, parted, *asked) == expected
