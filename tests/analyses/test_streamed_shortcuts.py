"""The passes that a guess and a forecast save change no result."""

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.data import from_python
from service.data.parted import split
from service.engine.base.limits import Limits
from service.engine.frame.table import Numeric, Table
from service.engine.streaming import problem
from service.engine.streaming.tables import stacked_among
from tests.analyses.test_streamed import assert_same

N, PARTS = 600_000, 5
random = np.random.default_rng(0)
X = random.normal(size=N)
COLUMNS = {
    "x": X,
    "y": 1.0 * (random.logistic(size=N) < X / 2),
    "drifting": 1.0 * (random.logistic(size=N) < X * np.linspace(0, 2, N) ** 2),
    "late": np.where(np.arange(N) < N - 50, X > 0, -1.0),
}


@pytest.mark.parametrize(
    ("formula", "most"), [("y ~ x", 2), ("drifting ~ x", 4), ("y ~ factor(late)", 9)]
)
def test_few_passes_give_the_fit_in_memory(formula, most, monkeypatch):
    monkeypatch.setattr(problem, "_COPIES_OF_SAMPLE", 1)
    monkeypatch.setattr(Limits, "require_memory", lambda *_: None)
    sizes, data = [], from_python(COLUMNS)

    def counted(work, parts):
        sizes.append(len(parts))
        return map(work, parts)

    body = {"model": {"formula": formula, "family": "binomial"}}
    environment = Environment(Limits(memory_bytes=80 * 2**17), part_map=counted)
    found = Call(analyses()["fit"], body | {"data": split(data, [N // PARTS] * PARTS)}, environment)
    assert_same(found.run(), Call(analyses()["fit"], body | {"data": data}).run())
    assert sizes[0] < PARTS
    assert 2 <= sizes.count(PARTS) <= most


@pytest.mark.parametrize("seed", range(20))
def test_a_few_rows_are_put_among_runs_as_sorting_would(seed):
    random = np.random.default_rng(seed)
    table = Table({"x": Numeric(X[:60])}, 60)
    drawn = np.flatnonzero(random.random(60) < seed / 19)
    runs = [table.take(rows) for rows in np.split(drawn, np.sort(random.integers(30, size=4)))]
    few = np.unique(random.integers(60, size=5))
    found = stacked_among(table.take(few), runs)
    assert found.row_numbers.tolist() == np.union1d(few, drawn).tolist()
    assert (found.numbers("x") == X[found.row_numbers]).all()
