"""Marginal effects against derivatives by hand, and against differences of the predictions."""

import numpy as np
import pytest
from scipy import special

from service.analyses.core.catalogue import Call, analyses
from service.engine.frame.table import Numeric
from tests.support import analyse, codes, column, refusal
from tests.support.model_examples import DATA, MODELS

CURVED = "x * z + I(x^2):group"
SMOOTHS = [
    "s(x, k = 5, bs = 'cr') + z",
    "s(exp(x / 2), k = 5, by = group) + group",
    "s(z, k = 5, by = x)",
    "s(x, k = 5, by = I(x * z))",
    "s(z, x, k = 12)",
    "te(z, x, k = 4)",
    "s(x, k = 5) + ti(x, z, k = 3)",
]
PANEL = MODELS["panel"] | {"formula": f"y ~ {CURVED}"}
CASES = {
    **{
        name: model | {"formula": model["formula"].replace("x + z + group", CURVED)}
        for name, model in MODELS.items()
        if name not in ("conditional_logit", "tree", "random_forest")
    },
    **{text: {"formula": f"count ~ {text}", "family": "poisson"} for text in SMOOTHS},
    "offset": {
        "formula": "count ~ x + offset(x^2 / 9)",
        "family": "poisson",
        "offset": "x * z / 5",
    },
    "both parts": {"type": "hurdle", "formula": "count ~ x | x * z", "zero_link": "probit"},
    "excess zeros": {"type": "zero_inflated", "formula": "count ~ x | x", "zero_link": "cloglog"},
    "ordered probit": MODELS["ordinal"] | {"link": "probit", "offset": "x^2 / 4"},
    "hazards": MODELS["sequential"] | {"link": "cloglog"},
    "quantiles": MODELS["quantile"] | {"quantile": [0.3, 0.6]},
    "two-way": PANEL | {"effects": "within", "time_effects": True},
    "differences": PANEL | {"effects": "first_difference"},
}


@pytest.mark.parametrize("name", CASES)
def test_a_slope_and_its_error_are_those_of_differenced_predictions(name):
    call = Call(analyses()["effects"], {"data": DATA, "model": CASES[name], "term": "x"})
    rows, model, table = (
        call.run()["effects"],
        call.context.model,
        call.context.problem.sample.table,
    )
    step = 1e-4
    low, high = (
        model.mean_function(table.with_column("x", Numeric(table.numbers("x") + move)))
        for move in (-step, step)
    )

    def effect(coefficients):
        return np.atleast_1d((high(coefficients) - low(coefficients)).mean(axis=0) / (2 * step))

    centre = model.known_coefficients
    np.testing.assert_allclose(column(rows, "estimate"), effect(centre), 1e-5, 1e-8)
    if model.covariance_root is not None and name != "absorbed":  # whose effects add variance
        moves = model.covariance_root.T * 1e-3
        spread = [(effect(centre + move) - effect(centre - move)) / 2e-3 for move in moves]
        np.testing.assert_allclose(column(rows, "std_error"), np.linalg.norm(spread, axis=0), 1e-4)


def test_one_far_value_adds_nothing_to_the_sum_of_slopes():
    model, size = {"formula": "event ~ x", "family": "binomial"}, len(DATA["x"])
    far = {"x": [*DATA["x"], 1e7], "event": [*DATA["event"], 1]}
    a, b = column(analyse("fit", data=DATA, model=model)["coefficients"], "estimate")
    (near,), (row,) = (analyse("effects", data=one, model=model)["effects"] for one in (DATA, far))
    shares = special.expit(a + b * np.array(DATA["x"]))
    assert row["estimate"] == pytest.approx((b * shares * (1 - shares)).sum() / (size + 1), 1e-6)
    assert row["std_error"] == pytest.approx(near["std_error"] * size / (size + 1), 1e-5)


def test_a_cubic_in_calendar_years_has_the_effect_of_the_centred_one():
    model = {"formula": "count ~ year + I(year^2) + I(year^3)", "family": "poisson"}
    centred, calendar = (
        analyse("effects", data={**DATA, "year": np.add(DATA["period"], start)}, model=model)
        for start in (0, 2020)
    )
    for key in ("estimate", "std_error"):
        assert calendar["effects"][0][key] == pytest.approx(centred["effects"][0][key], 1e-3)


def test_a_column_of_0_and_1_changes_on_request_and_is_flagged_otherwise():
    data = {"treated": [0, 1], "bought": [18, 50], "left": [882, 50]}
    model = {"formula": "cbind(bought, left) ~ treated", "family": "binomial"}
    change = analyse("effects", data=data, model=model, binary="change")
    error = np.sqrt(0.02 * 0.98 / 900 + 0.25 / 100)
    assert [change["effects"][0][key] for key in ("estimate", "std_error")] == pytest.approx(
        [0.48, error]
    )
    assert "binary_slope" not in codes(change)
    assert "binary_slope" in codes(analyse("effects", data=data, model=model))
    assert "binary_slope" not in codes(analyse("effects", data=data, model=model, binary="slope"))
    assert not codes(analyse("effects", data=DATA, model={"formula": "y ~ event"}))
    assert (
        refusal("effects", data=data, model=model, kind="ratio", binary="change").field == "binary"
    )


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("cut(x, 3)", {"undefined_effect"}),
        ("floor(x)", {"undefined_effect"}),
        ("ifelse(x > 0, z, 0)", {"undefined_effect"}),
        ("I(2 * x %/% 1)", {"undefined_effect"}),
        ("x + round(x)", {"steps_ignored"}),
        ("I(x - mean(x))", set()),
        ("pmax(x, 0)", set()),
    ],
)
def test_steps_are_told_from_slopes(terms, expected):
    result = analyse("effects", data=DATA, model={"formula": f"y ~ {terms}"}, term="x")
    assert codes(result) == expected
    assert (result["effects"][0]["estimate"] is None) == ("undefined_effect" in expected)


def test_with_own_degrees_of_freedom_an_effect_is_tested_as_its_coefficient():
    body = {
        "data": DATA,
        "model": {"formula": "y ~ x + group"},
        "cluster": "unit",
        "covariance": "HC2",
    }
    expected = column(analyse("fit", **body)["coefficients"][1:], "conf_low")
    np.testing.assert_allclose(column(analyse("effects", **body)["effects"], "conf_low"), expected)
    means = analyse("means", **body, by="group", contrast="reference", adjust="none")
    np.testing.assert_allclose(column(means["contrasts"], "conf_low"), expected[1:])
