import numpy as np
import pytest

from tests.support import analyse, codes, column, reference, refusal

R = reference("selection")
DATA, MODEL = R["data"], {"type": "lda", "formula": "class ~ a + b + c + g"}


def posterior(data, model):
    return analyse("predict", data=data, model=model)["predictions"]["fit"]


def by_class(fit):
    return np.array(list(fit.values())).T


@pytest.mark.parametrize("name", R["discriminants"])
def test_matches_mass(name):
    case = R["discriminants"][name]
    model = MODEL | {"formula": case["formula"]}
    if name == "priors":
        model["priors"] = {"k2": 0.3, "k1": 0.6, "k3": 0.1}
    details = analyse("fit", data=DATA, model=model)["details"]
    np.testing.assert_allclose(column(details["levels"], "prior"), case["prior"], 1e-9)
    np.testing.assert_array_equal(column(details["levels"], "predicted"), case["confusion"])
    np.testing.assert_allclose(column(details["columns"], "means").T, case["means"], 1e-9)
    scaling, expected = column(details["columns"], "scaling"), np.array(case["scaling"])
    np.testing.assert_allclose(scaling, expected * np.sign(scaling[0] * expected[0]), 1e-8)
    values = np.array(case["svd"])
    np.testing.assert_allclose(column(details["discriminants"], "singular_value"), values, 1e-9)
    shares = column(details["discriminants"], "proportion_of_trace")
    np.testing.assert_allclose(shares, values**2 / (values @ values), 1e-8)
    np.testing.assert_allclose(by_class(posterior(DATA, model))[:6], case["posterior"], 1e-8)


def test_frequency_weights_repeat_rows():
    repeated = {name: np.repeat(values, DATA["size"]).tolist() for name, values in DATA.items()}
    counted = analyse("fit", data=DATA, model=MODEL | {"frequency_weights": "size"})
    written = analyse("fit", data=repeated, model=MODEL)
    assert counted["summary"] == pytest.approx(written["summary"])
    np.testing.assert_allclose(*(column(r["coefficients"], "estimate") for r in (counted, written)))


def test_aliased_constant_and_badly_scaled_columns_change_no_probability():
    data = DATA | {"k": [2] * 90, "b": np.array(DATA["b"]) * 10 + 1.7e9}
    data["c"] = np.array(DATA["c"]) * 1e-100
    model = MODEL | {"formula": "class ~ a + twice + k + b + c + g"}
    result = analyse("fit", data=data, model=model)
    assert "aliased" in codes(result)
    absent = [row["term"] for row in result["coefficients"] if row["estimate"] is None]
    assert absent == ["k2:twice", "k2:k", "k3:twice", "k3:k"]
    expected = by_class(posterior(DATA, MODEL))
    np.testing.assert_allclose(by_class(posterior(data, model)), expected, atol=1e-7)


def test_a_column_that_is_constant_within_classes_is_named():
    data = DATA | {"leak": [0.1 * int(name[1]) for name in DATA["class"]]}
    error = refusal("fit", data=data, model=MODEL | {"formula": "class ~ a + leak + b"})
    assert error.code == "separation"
    assert "'leak'" in error.detail


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"weights": "w"}, "model.weights"),
        ({"offset": "o"}, "model.offset"),
        ({"formula": "class ~ 1"}, "model.formula"),
        ({"formula": "class ~ factor(b) + factor(a)"}, "data"),
        ({"priors": {"k1": 0.5, "k2": 0.5}}, "model.priors"),
        ({"priors": {"k1": 0.5, "k2": 0.5, "k3": 0.5}}, "model.priors"),
    ],
)
def test_refusals(change, field):
    assert refusal("fit", data=DATA, model=MODEL | change).field == field
