import numpy as np
import pytest

from tests.support import analyse, codes, column, reference, refusal

R = reference("selection")
DATA, SIDE = R["data"], "~ a + b + c + e + g"
MODEL = {"type": "principal_components", "formula": f"y {SIDE}"}


def estimates(data, model):
    return column(analyse("fit", data=data, model=model)["coefficients"], "estimate")


@pytest.mark.parametrize("name", R["components"])
def test_components_match_prcomp(name):
    case = R["components"][name]
    result = analyse("principal-components", data=DATA, formula=SIDE, standardize=name != "raw")
    loadings, expected = column(result["loadings"], "loadings"), np.array(case["loadings"])
    signs = np.sign(expected[np.abs(expected).argmax(axis=0), np.arange(6)])
    np.testing.assert_allclose(loadings, expected * signs, atol=1e-9)
    np.testing.assert_allclose(column(result["components"], "std_dev"), case["std_dev"], 1e-9)
    shares = np.cumsum(np.square(case["std_dev"])) / np.square(case["std_dev"]).sum()
    np.testing.assert_allclose(column(result["components"], "cumulative_share"), shares, 1e-8)
    scores = np.array([result["scores"][f"PC{number}"][:4] for number in range(1, 7)]).T
    np.testing.assert_allclose(scores, case["scores"] * signs, atol=1e-8)
    assert ("unequal_scales" in codes(result)) == (name == "raw")


@pytest.mark.parametrize("name", R["components"])
def test_regression_matches_pcr(name):
    case, model = R["components"][name], MODEL | {"components": 3, "standardize": name != "raw"}
    result = analyse("fit", data=DATA, model=model, include=["predict"])
    np.testing.assert_allclose(column(result["coefficients"], "estimate")[1:], case["slopes"], 1e-8)
    np.testing.assert_allclose(result["predict"]["predictions"]["fit"][:4], case["fitted"], 1e-8)
    regression = result["details"]["regression"]
    np.testing.assert_allclose(column(regression, "r_squared"), case["r_squared"], 1e-8)
    assert np.isnan(column(result["coefficients"], "p_value")).all()


def test_a_share_keeps_the_fewest_components_that_reach_it():
    result = analyse("fit", data=DATA, model=MODEL | {"variance_share": 0.8, "standardize": True})
    shares = column(result["details"]["components"], "cumulative_share")
    count = result["summary"]["n_components"]
    assert shares[count - 2] < 0.8 <= shares[count - 1] == result["summary"]["variance_share"]


@pytest.mark.parametrize("standardize", [False, True])
def test_all_components_give_least_squares_at_any_scale(standardize):
    data = DATA | {"a": np.array(DATA["a"]) * 1e-9, "b": np.array(DATA["b"]) * 1e6 + 1.7e9}
    shared = {"formula": f"y {SIDE}", "weights": "w", "offset": "o"}
    model = MODEL | shared | {"variance_share": 1, "standardize": standardize}
    ours, plain = (analyse("fit", data=data, model=one) for one in (model, shared))
    np.testing.assert_allclose(
        *(column(r["coefficients"], "estimate") for r in (ours, plain)), 1e-8
    )
    for key in ("deviance", "aic", "sigma"):
        assert ours["summary"][key] == pytest.approx(plain["summary"][key])


def test_frequency_weights_repeat_rows():
    repeated = {name: np.repeat(values, DATA["size"]).tolist() for name, values in DATA.items()}
    model, counted = MODEL | {"components": 2, "standardize": True}, {"frequency_weights": "size"}
    np.testing.assert_allclose(estimates(DATA, model | counted), estimates(repeated, model))
    results = (
        analyse("principal-components", data=DATA, formula=SIDE, **counted),
        analyse("principal-components", data=repeated, formula=SIDE, scores=False),
    )
    np.testing.assert_allclose(*(column(result["components"], "std_dev") for result in results))


def test_more_columns_than_rows_give_the_shortest_solution():
    x = np.random.default_rng(0).normal(size=(9, 21))
    data = {f"x{index}": values for index, values in enumerate(x.T[1:])} | {"y": x[:, 0]}
    found = estimates(data, MODEL | {"formula": "y ~ .", "components": 8})
    centred = x - x.mean(axis=0)
    np.testing.assert_allclose(found[1:], np.linalg.pinv(centred[:, 1:], 1e-10) @ centred[:, 0])


def test_constant_and_collinear_columns_add_no_component():
    data = DATA | {"k": [3.0] * 90}
    result = analyse("principal-components", data=data, formula="~ a + twice + k + c")
    assert result["n_components"] == 2
    assert result["loadings"][2] == {"term": "k", "center": 3, "scale": 1, "loadings": [0, 0]}
    assert "constant_column" in codes(result)


def test_tied_components_are_flagged():
    data = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "y": [1, 2, 4, 3]}
    model = MODEL | {"formula": "y ~ a + b", "components": 1}
    assert "tied_components" in codes(analyse("fit", data=data, model=model))


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"components": 7}, "model.components"),
        ({"formula": "y ~ a + twice", "components": 2}, "model.components"),
        ({"components": 2, "variance_share": 0.5}, "model.components"),
        ({"formula": "y ~ 0 + a"}, "model.formula"),
        ({"formula": "y ~ I(0 * a)"}, "model.formula"),
    ],
)
def test_refusals(change, field):
    assert refusal("fit", data=DATA, model=MODEL | change).field == field
