import numpy as np
import pytest

from tests.support import analyse, codes, reference, refusal

CASES = reference("tables")["analyses"]
NAMES = {"rows": "r", "columns": "c", "counts": "n"}


def long(table, rows=None, columns=None):
    table = np.asarray(table)
    rows = rows or [f"r{at:03}" for at in range(table.shape[0])]
    columns = columns or [f"c{at:03}" for at in range(table.shape[1])]
    return {"r": np.repeat(rows, len(columns)), "c": columns * len(rows), "n": table.ravel()}


def contingency(data, **options):
    return analyse("contingency", data=data, **{**NAMES, **options})


def assert_holds(result, expected):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(result[key], value)
    elif isinstance(expected, list):
        for own, value in zip(result, expected, strict=True):
            assert_holds(own, value)
    else:
        assert result == pytest.approx(expected, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_matches_r(name):
    data = CASES[name]["data"]
    assert_holds(contingency(data, strata="s" if "s" in data else None), CASES[name]["expect"])


@pytest.mark.parametrize("name", ["two_way", "two_rows"])
def test_correspondence_coordinates_match_r_up_to_each_axis_direction(name):
    case = CASES[name]
    found = contingency(case["data"])["correspondence"]
    points = np.array([point["coordinates"] for point in found["rows"] + found["columns"]])
    expected = np.array(case["row_coordinates"] + case["column_coordinates"])
    np.testing.assert_allclose(points, expected * np.sign(expected[0]), atol=1e-10)
    assert sum(point["inertia"] for point in found["rows"]) == pytest.approx(sum(found["inertias"]))


def test_odds_ratios_of_a_fourfold_table():
    case = reference("tables")["fourfold"]
    result = contingency(long(case["table"]), level=0.9)
    sample, exact = result["odds_ratio"], result["fisher"]["odds_ratio"]
    assert [sample["estimate"], *result["local_odds_ratios"][0]] == pytest.approx([192 / 35] * 2)
    assert [sample["conf_low"], sample["conf_high"]] == pytest.approx(case["woolf"])
    # R finds these roots to about four digits.
    assert list(exact.values()) == pytest.approx(case["conditional"], rel=1e-3)


def test_an_empty_cell_leaves_only_the_exact_lower_limit():
    result = contingency(long([[9, 0], [2, 7]]))
    assert result["odds_ratio"]["estimate"] is None
    assert result["fisher"]["odds_ratio"]["conf_low"] > 1
    assert result["fisher"]["odds_ratio"]["conf_high"] is None
    assert result["linear_by_linear"]["model"]["estimate"] is None
    assert codes(result) == {"sparse_data", "separation"}


def test_counts_equal_repeated_rows_and_missing_rows_are_listed():
    data = long([[3, 1, 4], [2, 6, 5]])
    rows = {name: [None, *np.repeat(data[name], data["n"])] for name in "rc"}
    repeated, counted = contingency(rows, counts=None), contingency(data)
    assert repeated["dropped_rows"] == [0]
    for part in ("table", "pearson", "fisher", "correspondence"):
        assert repeated[part] == counted[part]


def test_empty_rows_and_columns_are_left_out():
    padded = contingency(long([[8, 0, 12], [0, 0, 0], [15, 0, 9]]))
    assert padded["pearson"] == contingency(long([[8, 12], [15, 9]]))["pearson"]
    assert padded["table"]["rows"] == ["r000", "r002"]
    assert codes(padded) == {"empty_levels"}


def test_counts_that_are_not_whole_have_no_exact_test():
    result = contingency(long([[8.5, 12], [15, 9]]))
    assert result["fisher"] is None
    assert codes(result) == {"non_integer_counts"}


def test_a_table_too_large_to_enumerate_is_simulated_repeatably():
    data = long(np.random.default_rng(1).poisson(40, (6, 6)))
    result = contingency(data, seed=3, replicates=2000)
    fisher = result["fisher"]
    assert (fisher["method"], fisher["seed"], codes(result)) == ("monte_carlo", 3, {"monte_carlo"})
    assert fisher == contingency(data, seed=3, replicates=2000)["fisher"]
    assert abs(fisher["p_value"] - result["pearson"]["p_value"]) < 4 * fisher["p_value_std_error"]


@pytest.mark.parametrize("table", [np.full((2, 2), 1e12), np.ones((101, 101))])
def test_what_is_too_large_to_compute_is_null_and_says_so(table):
    result = contingency(long(table))
    assert result["fisher"] is None
    assert "not_computed" in codes(result)
    assert result["likelihood_ratio"]["statistic"] == pytest.approx(0, abs=1e-9)


def test_paired_categories_are_matched_by_name():
    table = np.array([[20, 9, 6], [14, 30, 12], [11, 5, 25]])
    plain = contingency(long(table, list("abc"), list("abc")))
    turned = contingency(long(table, list("abc"), list("abc")), levels={"c": list("cab")})
    assert turned["table"]["columns"] == list("cab")
    for part in ("symmetry", "marginal_homogeneity", "quasi_symmetry", "quasi_independence"):
        assert_holds(turned[part], plain[part])
    assert contingency(long(table))["symmetry"] is None
    assert contingency(long(table), paired=True)["symmetry"] == plain["symmetry"]
    assert contingency(long(table, list("abc"), list("abc")), paired=False)["symmetry"] is None


def test_a_category_on_one_side_only_is_empty_on_the_other():
    result = contingency(long([[20, 9], [14, 30], [11, 5]], list("abc"), list("ab")))
    assert_holds(result["symmetry"], {"statistic": 25 / 23 + 11 + 5, "df": 3})


def test_perfect_agreement_has_nothing_to_test():
    result = contingency(long(np.diag([9, 8, 7]), list("abc"), list("abc")))
    for part in ("symmetry", "marginal_homogeneity", "quasi_symmetry", "quasi_independence"):
        assert result[part] == {"statistic": 0, "df": 0, "p_value": None}


def test_numeric_levels_are_their_own_scores():
    table = [[30, 10], [22, 18], [12, 25]]
    numeric = contingency(long(table, [0, 1, 10]))["linear_by_linear"]
    named = contingency(long(table, list("abc")), row_scores={"a": 0, "b": 2, "c": 20})
    assert numeric["row_scores"] == [0, 1, 10]
    assert named["linear_by_linear"]["statistic"] == pytest.approx(numeric["statistic"])
    estimate = named["linear_by_linear"]["model"]["estimate"]
    assert 2 * estimate == pytest.approx(numeric["model"]["estimate"])


def test_strata_without_information_change_nothing():
    data = CASES["fourfold_strata"]["data"]
    extra = {"r": ["A", "A", "B"], "c": ["A", "A", "A"], "s": ["X", "Y", "Y"], "n": [1, 4, 6]}
    more = contingency({name: data[name] + extra[name] for name in data}, strata="s")
    for part in ("mantel_haenszel", "breslow_day"):
        assert_holds(more[part], CASES["fourfold_strata"]["expect"][part])


def test_mantel_haenszel_on_matched_pairs_is_mcnemar():
    pairs = [("y", "y")] * 5 + [("y", "n")] * 12 + [("n", "y")] * 4
    data = {"r": ["case", "control"] * 21, "c": np.ravel(pairs), "s": np.repeat(range(21), 2)}
    result = contingency(data, strata="s", counts=None)
    assert result["mantel_haenszel"]["statistic"] == pytest.approx((12 - 4) ** 2 / 16)
    assert result["mantel_haenszel"]["odds_ratio"]["estimate"] == pytest.approx(4 / 12)


@pytest.mark.parametrize(
    ("data", "options", "code", "field"),
    [
        (long([[1, -2], [3, 4]]), {}, "invalid_count", "counts"),
        (long([[0, 0], [0, 0]]), {}, "no_rows", "counts"),
        (long([[1, 2], [0, 0]]), {}, "single_level", "rows"),
        (long(np.ones((2, 1001))), {}, "too_many_levels", "columns"),
        (long(np.ones((2, 2))), {"strata": "r"}, "conflicting_fields", "strata"),
        (long(np.ones((2, 2))), {"rows": "nope"}, "unknown_column", "rows"),
        (long(np.ones((2, 3))), {"paired": True}, "not_square", "paired"),
        (long(np.ones((2, 2))), {"row_scores": {"r000": 1}}, "invalid_scores", "row_scores"),
        (long(np.ones((2, 2))), {"levels": {"r": ["r001"]}}, "invalid_levels", "levels.r"),
        (long(np.ones((2, 2))), {"replicates": 10**9}, "too_many_replicates", "replicates"),
    ],
)
def test_refusals_name_the_field(data, options, code, field):
    error = refusal("contingency", data=data, **{**NAMES, **options})
    assert (error.code, error.field) == (code, field)
