import itertools
import math

import numpy as np
import pytest
from scipy import stats

from service.engine.inference.multiplicity import maximum_tail, range_tail
from tests.support import analyse, codes, column, model_examples, reference, refusal

R = reference("means")
DATA = R["data"]
LINEAR = {"formula": "y ~ a + x"}
CROSSED = {"formula": "y ~ a * b"}
LOGIT = {"formula": "event ~ a * b + x", "family": "binomial"}
NO_MEANS = {"penalised", "conditional_logit", "principal_components", "lda", "mars", "tree"}
TYPES = sorted(model_examples.MODELS.keys() - NO_MEANS - {"random_forest"})


def means(model, data=DATA, **options):
    return analyse("means", data=data, model=model, **options)


def same(first, second, rtol=1e-7):
    for table, key in itertools.product(("means", "contrasts"), ("estimate", "std_error")):
        np.testing.assert_allclose(column(first[table], key), column(second[table], key), rtol)


@pytest.mark.parametrize("name", R["cases"])
def test_means_and_contrasts_agree_with_emmeans(name):
    case = R["cases"][name]
    result = analyse("means", data=DATA, **case["request"])
    for table in ("means", "contrasts"):
        for key, expected in case[table].items():
            found, expected = column(result[table], key), np.array(expected, dtype=float)
            np.testing.assert_allclose(found, expected, 2e-4, 2e-6, err_msg=f"{table} {key}")


def test_dunnett_agrees_with_mvtnorm_and_is_repeatable():
    result = means(LINEAR, by="a", contrast="reference")
    rows = result["contrasts"]
    assert result["adjust"] == "dunnett"
    assert [row["term"] for row in rows] == ["q - p", "r - p", "s - p"]
    np.testing.assert_allclose(column(rows, "p_value"), R["dunnett"]["p_value"], 2e-3)
    critical = (column(rows, "conf_high") - column(rows, "estimate")) / column(rows, "std_error")
    np.testing.assert_allclose(critical, R["dunnett"]["critical"], 3e-4)
    assert result == means(LINEAR, by="a", contrast="reference")


@pytest.mark.parametrize("df", [1, 3, 20, 1000, 1e8, math.inf])
def test_the_range_agrees_with_scipy_and_for_two_means_with_t(df):
    for size, t in [(3, 0.3), (5, 2.5), (60, 3.5)]:
        expected = stats.studentized_range.sf(math.sqrt(2) * t, size, df)
        assert range_tail(size, df)(t) == pytest.approx(expected, rel=2e-6)
    for t in (0.01, 2, 30):
        assert range_tail(2, df)(t) == pytest.approx(2 * stats.t.sf(t, df), rel=1e-6, abs=0)


@pytest.mark.parametrize("df", [5, math.inf])
def test_the_largest_of_all_pairs_is_the_range_far_into_the_tail(df):
    roots = np.array([b - a for a, b in itertools.combinations(np.eye(5), 2)])
    largest, of_range = maximum_tail(roots, df), range_tail(5, df)
    for t in (1, 3, 12):
        assert largest(t) == pytest.approx(of_range(t), rel=5e-3, abs=0)


@pytest.mark.parametrize("name", TYPES)
def test_over_the_rows_a_difference_is_the_marginal_effect(name):
    body = {"data": model_examples.DATA, "model": model_examples.MODELS[name]}
    found = analyse("means", **body, by="group", over="rows", contrast="reference", adjust="none")
    effects = analyse("effects", **body, term="group")["effects"]
    for key in ("estimate", "std_error", "p_value", "conf_low"):
        np.testing.assert_allclose(column(found["contrasts"], key), column(effects, key), 1e-8)
    assert all(row["conf_low"] < row["estimate"] < row["conf_high"] for row in found["means"])


@pytest.mark.parametrize("name", [name for name in TYPES if name != "absorbed"])
def test_with_every_column_given_a_mean_is_the_prediction(name):
    body = {"data": model_examples.DATA, "model": model_examples.MODELS[name]}
    rows = analyse("means", **body, by="group", at={"x": 0.5, "z": -1})["means"]
    new = {"x": [0.5] * 3, "z": [-1] * 3, "group": list("abc"), "unit": [-1] * 3}
    predicted = analyse("predict", **body, new_data=new)["predictions"]["fit"]
    expected = list(predicted.values()) if isinstance(predicted, dict) else np.transpose(predicted)
    np.testing.assert_allclose(column(rows, "estimate"), np.ravel(expected), 1e-8)


def test_thirty_factors_need_no_full_grid():
    random = np.random.default_rng(1)
    data = {f"f{at}": random.choice(list("abc"), 600) for at in range(30)}
    terms = " + ".join([*data, *(f"f{at}:f{at + 1}" for at in range(1, 29))])
    data["y"] = random.poisson(3, 600)
    model = {"formula": f"y ~ {terms}", "contrasts": {f"f{at}": "sum" for at in range(30)}}
    intercept = analyse("fit", data=data, model=model)["coefficients"][0]
    (overall,) = means({"formula": model["formula"]}, data)["means"]
    for key in ("estimate", "std_error"):
        assert overall[key] == pytest.approx(intercept[key], rel=1e-9)
    two_parts = {"type": "hurdle", "formula": f"y ~ {' + '.join(list(data)[:30])} | 1"}
    error = refusal("means", data=data, model=two_parts, by="f0")
    assert (error.code, error.field) == ("too_many_cells", "over")


@pytest.mark.parametrize("over", ["grid", "rows"])
def test_frequency_weights_repeat_rows(over):
    repeated = {name: np.repeat(values, DATA["w"]) for name, values in DATA.items()}
    counted = means({**LOGIT, "frequency_weights": "w"}, by="a", over=over)
    same(counted, means(LOGIT, repeated, by="a", over=over), 1e-6)


def test_an_ab_test_has_its_rates_and_their_lift():
    data = {"treated": [0, 1], "bought": [18, 50], "left": [882, 50]}
    model = {"formula": "cbind(bought, left) ~ treated", "family": "binomial"}
    result = means(model, data, by="treated", measure="lift")
    assert [row["at"] for row in result["means"]] == [{"treated": 0}, {"treated": 1}]
    np.testing.assert_allclose(column(result["means"], "estimate"), [0.02, 0.5])
    (row,) = result["contrasts"]
    katz = 1.959964 * math.sqrt(1 / 18 - 1 / 900 + 1 / 50 - 1 / 100)
    assert (row["term"], row["pair"]) == ("1 / 0", [1, 0])
    assert (row["estimate"], row["conf_low"]) == pytest.approx((24, 25 * math.exp(-katz) - 1))


def test_the_formula_says_which_level_is_the_reference_and_what_is_a_factor():
    moved = means({"formula": "y ~ relevel(factor(a), 'r')"}, by="a", contrast="reference")
    assert [row["term"] for row in moved["contrasts"]] == ["p - r", "q - r", "s - r"]
    crossed = (
        means({"formula": f"y ~ {terms}"}, by="b")
        for terms in ("interaction(k, b)", "factor(k) * b")
    )
    same(*crossed)


def test_each_quantile_has_its_own_means():
    model = {"type": "quantile", "formula": "y ~ a + x"}
    both = means({**model, "quantile": [0.33, 0.71]}, by="a")
    last = {"means": both["means"][4:], "contrasts": both["contrasts"][6:]}
    assert len({row["output"] for row in last["means"] + last["contrasts"]}) == 1
    same(last, means({**model, "quantile": 0.71}, by="a"))


def test_an_unbalanced_panel_has_the_means_of_its_dummies():
    data = {name: np.delete(values, [0, 1, 7, 33, 90]) for name, values in DATA.items()}
    data["steady"] = data["unit"] % 7
    panel = {"type": "panel", "formula": "y ~ a + x + steady", "entity": "unit", "time": "period"}
    dummies = means(
        {"formula": "y ~ a + x + factor(unit) + factor(period)"}, data, by="a", over="rows"
    )
    same(means({**panel, "effects": "within", "time_effects": True}, data, by="a"), dummies)


@pytest.mark.parametrize("kind", ["glm", "ordinal", "hurdle"])
def test_a_redundant_column_changes_nothing(kind):
    left = {"glm": "y", "ordinal": "grade", "hurdle": "count"}[kind]
    plain, redundant = (
        means({"type": kind, "formula": f"{left} ~ b + x{more}"}, by="b")
        for more in ("", " + I(2 * x + 1)")
    )
    same(plain, redundant, 1e-5)


def test_a_contrast_can_be_estimable_where_its_means_are_not():
    result = means({"formula": "y ~ k + a * gap"}, by="k", at={"k": [2, 3]})
    slope = analyse("fit", data=DATA, model={"formula": "y ~ k + a * gap"})["coefficients"][1]
    assert [row["estimate"] for row in result["means"]] == [None, None]
    assert result["contrasts"][0]["p_value"] == pytest.approx(slope["p_value"])
    assert "not_estimable" in codes(result)


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (CROSSED, {}, {"averaged_interaction"}),
        (CROSSED, {"within": "b"}, set()),
        (CROSSED, {"at": {"b": "u"}}, set()),
        (CROSSED, {"over": "rows"}, set()),
        (LINEAR, {"at": {"x": 40}}, {"extrapolation"}),
        ({"formula": "sqrt(y) ~ a"}, {}, {"transformed_response"}),
        ({"formula": "sqrt(y) ~ a"}, {"scale": "link"}, set()),
        ({"formula": "I(y - 1.2) ~ a"}, {"measure": "ratio"}, {"undefined_ratio"}),
    ],
)
def test_warnings(model, options, expected):
    assert codes(means(model, by="a", **options)) == expected


@pytest.mark.parametrize(
    ("options", "code", "field"),
    [
        ({"by": "nothing"}, "unknown_column", "by"),
        ({"by": "x"}, "missing_field", "at"),
        ({"within": "a"}, "missing_field", "by"),
        ({"by": "a", "within": "a"}, "conflicting_fields", "within"),
        ({"by": "a", "at": {"a": ["p", "z"]}}, "new_level", "at.a"),
        ({"by": "a", "at": {"x": [1, 2]}, "over": "rows"}, "conflicting_fields", "at.x"),
        ({"by": "a", "measure": "odds_ratio"}, "unsupported", "measure"),
        ({"by": "a", "measure": "lift", "scale": "link"}, "conflicting_fields", "measure"),
        ({"by": "x", "at": {"x": list(range(200))}}, "too_many_contrasts", "contrast"),
        ({"by": ["x", "a"], "at": {"x": list(range(600))}}, "too_many_cells", "by"),
    ],
)
def test_refusals(options, code, field):
    error = refusal("means", data=DATA, model=LINEAR, **options)
    assert (error.code, error.field) == (code, field)
