import numpy as np
import pytest

from service.engine.tables import fisher
from tests.support import reference

CASES = reference("tables")["fisher"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(np.shape(case["table"])))
def test_exact_p_value_matches_r(case):
    p_value = fisher.exact_p_value(np.array(case["table"]))
    assert p_value == pytest.approx(case["p_value"], rel=1e-8, abs=0)


def test_where_the_halves_meet_does_not_matter(monkeypatch):
    case = next(case for case in CASES if np.shape(case["table"]) == (2, 9))
    monkeypatch.setattr(fisher, "_MAX_MERGED", 7_000)
    monkeypatch.setattr(fisher, "_BLOCK", 64)
    assert fisher.exact_p_value(np.array(case["table"])) == pytest.approx(case["p_value"])


def test_the_fourfold_shortcut_agrees_with_enumeration():
    random = np.random.default_rng(2)
    for table in random.integers(1, 60, (30, 2, 2)):
        assert fisher.exact_p_value(table) == pytest.approx(fisher._enumerate(table), rel=1e-9)


def test_simulation_agrees_with_enumeration():
    table = np.array([[3, 5, 1], [4, 1, 4], [2, 2, 6]])
    exact = fisher.exact_p_value(table)
    assert fisher.simulated_p_value(table, 40_000, 1) == pytest.approx(exact, abs=0.006)


@pytest.mark.parametrize("table", [np.full((8, 8), 50), np.full((2, 3), 10**7), np.eye(300) * 3])
def test_enumeration_gives_up_on_large_tables(table):
    assert fisher.exact_p_value(table.astype(np.int64)) is None
