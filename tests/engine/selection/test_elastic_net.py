import numpy as np
import pytest
from scipy.special import expit

from tests.support import analyse, codes, column, reference, refusal

R = reference("selection")
DATA = R["data"]


def estimates(data, **model):
    return column(analyse("fit", data=data, model=model)["coefficients"], "estimate")


@pytest.mark.parametrize("name", R["fits"])
def test_fit_matches_glmnet(name):
    case = R["fits"][name]
    result = analyse("fit", data=DATA, model=case["model"])
    found = column(result["coefficients"], "estimate")
    np.testing.assert_allclose(found, case["estimate"], rtol=1e-6, atol=1e-7)
    np.testing.assert_array_equal(found == 0, np.array(case["estimate"]) == 0)
    assert result["summary"]["deviance_explained"] == pytest.approx(
        case["deviance_explained"], abs=1e-7
    )
    assert "shrunken" in codes(result)
    for key in ("std_error", "p_value", "conf_low"):
        assert np.isnan(column(result["coefficients"], key)).all()


def simulated(n_rows, width, family, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(n_rows, width)) + 2 * random.normal(size=(n_rows, 1))
    eta = (x[:, :4] @ [1, -1, 0.5, -0.5]) * 0.7
    y = {
        "gaussian": eta + random.normal(size=n_rows),
        "binomial": random.binomial(1, expit(eta)),
        "poisson": random.poisson(np.exp(eta)),
    }[family]
    return x * 10.0 ** random.integers(-3, 4, width), y.astype(float)


def as_data(x, y):
    return {f"x{index}": values for index, values in enumerate(x.T)} | {"y": y}


def worst_breach(x, y, family, alpha, strength, beta):
    """Of the Karush-Kuhn-Tucker conditions, on the standardised scale."""
    inverse = {"gaussian": np.positive, "binomial": expit, "poisson": np.exp}[family]
    residual = y - inverse(beta[0] + x @ beta[1:])
    slopes, spread = beta[1:] * x.std(axis=0), y.std() if family == "gaussian" else 1
    pull = residual @ x / len(y) / x.std(axis=0) - strength * (1 - alpha) * slopes / spread
    free = np.abs(pull - strength * alpha * np.sign(slopes))
    return max(abs(residual.mean()), *np.where(slopes, free, np.abs(pull) - strength * alpha))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("shape", [(120, 15), (25, 70), (30, 30)])
@pytest.mark.parametrize(("alpha", "strength"), [(1, 0.05), (1, 1e-5), (0.3, 0.01), (0, 0.1)])
def test_optimality_conditions(family, shape, alpha, strength):
    x, y = simulated(*shape, family)
    model = {"formula": "y ~ .", "family": family, "penalty": {"alpha": alpha, "lambda": strength}}
    result = analyse("fit", data=as_data(x, y), model=model)
    beta = column(result["coefficients"], "estimate")
    assert result["convergence"]["converged"]
    assert worst_breach(x, y, family, alpha, strength, beta) < 1e-9
    if alpha == 1:
        assert result["summary"]["n_nonzero"] < len(y)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.usefixtures("either_path")
def test_every_point_of_a_wide_path_is_optimal(family):
    x, y = simulated(30, 50, family, seed=1)
    model = {"formula": "y ~ .", "family": family}
    request = {"method": "path", "folds": 3, "seed": 1, "n_lambdas": 20}
    path = analyse("select", data=as_data(x, y), model=model, **request)["path"]
    assert path["lambda"][1] / path["lambda"][0] == pytest.approx(0.01 ** (1 / 19))
    assert path["n_nonzero"][0] == 0 < path["n_nonzero"][1]
    betas = np.array(list(path["coefficients"].values())).T
    for strength, beta in zip(path["lambda"], betas, strict=True):
        assert worst_breach(x, y, family, 1, strength, beta) < 1e-8


@pytest.mark.parametrize("name", R["paths"])
def test_path_matches_cv_glmnet(name):
    case = R["paths"][name]
    result = analyse("select", data=DATA, model=case["model"], fold_column="fold")
    path = result["path"] | {"a": result["path"]["coefficients"]["a"]}
    assert len(path["lambda"]) == case["length"]
    for key in ("lambda", "n_nonzero", "deviance_explained", "a", "cv_deviance", "cv_std_error"):
        np.testing.assert_allclose(
            np.array(path[key])[case["at"]], case[key], 1e-5, 1e-8, err_msg=key
        )
    for key in ("lambda_min", "lambda_1se"):
        assert result[key] == pytest.approx(case[key], rel=1e-6)
    assert result["lambda"] == result["lambda_1se"]
    refit = estimates(DATA, **result["model"])
    np.testing.assert_allclose(refit, column(result["coefficients"], "estimate"), 1e-7, 1e-9)


def test_the_curve_is_that_of_cross_validation():
    model = {"formula": "event ~ a + b + c + g", "family": "binomial", "frequency_weights": "size"}
    folds = {"folds": 4, "seed": 5}
    request = {"method": "path", "lambdas": [0.01, 0.2, 0.08], "rule": "min"}
    result = analyse("select", data=DATA, model=model, **request, **folds)
    assert result["path"]["lambda"] == [0.2, 0.08, 0.01]
    validated = analyse("cross-validation", data=DATA, model=result["model"], **folds)
    assert validated["metrics"]["mean_deviance"] == pytest.approx(
        min(result["path"]["cv_deviance"])
    )


def test_terms_are_those_with_a_coefficient():
    model = {"formula": "y ~ a + w + g + offset(o)", "penalty": {"lambda": 9}}
    result = analyse("select", data=DATA, model=model, lambdas=[0.4], seed=1)
    assert (result["terms"], result["formula"]) == (["a", "g"], "y ~ a + g + offset(o)")
    assert "replaced_lambda" in codes(result)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_frequency_weights_repeat_rows(response, family):
    penalty = {"alpha": 0.5, "lambda": 0.1}
    model = {"formula": f"{response} ~ a * g + b", "family": family, "penalty": penalty}
    repeated = {name: np.repeat(values, DATA["size"]).tolist() for name, values in DATA.items()}
    counted = analyse("fit", data=DATA, model=model | {"frequency_weights": "size"})
    written = analyse("fit", data=repeated, model=model)
    assert counted["summary"] == pytest.approx(written["summary"])
    np.testing.assert_allclose(*(column(r["coefficients"], "estimate") for r in (counted, written)))


def test_units_and_origins_do_not_matter():
    model = {"formula": "event ~ a + b + e", "family": "binomial"}
    model["penalty"] = {"alpha": 0.5, "lambda": 0.01}
    moved = DATA | {"a": np.array(DATA["a"]) * 1e-170, "b": np.array(DATA["b"]) * 10 + 1.7e9}
    found = estimates(moved, **model)[1:] * [1e-170, 10, 1]
    np.testing.assert_allclose(found, estimates(DATA, **model)[1:], rtol=1e-8)


def test_ridge_degrees_of_freedom_are_the_trace_of_its_hat_matrix():
    x, y = simulated(40, 6, "gaussian")
    model = {"formula": "y ~ .", "penalty": {"alpha": 0, "lambda": 0.7}}
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    hat = z @ np.linalg.solve(z.T @ z + 40 * 0.7 / y.std() * np.eye(6), z.T)
    summary = analyse("fit", data=as_data(x, y), model=model)["summary"]
    assert summary["df_effective"] == pytest.approx(1 + hat.trace())


def test_constant_and_duplicated_columns_are_named():
    data = DATA | {"k": [0.1] * 90}
    model = {"formula": "y ~ a + twice + b + k", "penalty": {"lambda": 0.1}}
    result = analyse("fit", data=data, model=model)
    named = {warning["code"]: warning.get("terms") for warning in result["warnings"]}
    assert (named["aliased"], named["constant_column"]) == (["a", "twice"], ["k"])
    _, a, twice, b, k = column(result["coefficients"], "estimate")
    single = estimates(DATA, formula="y ~ a + b", penalty={"lambda": 0.1})
    np.testing.assert_allclose([a + 2 * twice, b, k], [*single[1:], 0])


def test_a_penalty_mends_separation_and_zero_is_the_plain_fit():
    data = {"x": [1, 2, 3, 4, 5, 6], "y": [0, 0, 0, 1, 1, 1]}
    model = {"formula": "y ~ x", "family": "binomial"}
    mended = analyse("fit", data=data, model=model | {"penalty": {"lambda": 1e-8}})
    assert mended["convergence"]["converged"]
    assert "separation" in codes(
        analyse("fit", data=data, model=model | {"penalty": {"lambda": 0}})
    )
    plain = estimates(DATA, formula="y ~ a + g")
    np.testing.assert_allclose(estimates(DATA, formula="y ~ a + g", penalty={"lambda": 0}), plain)


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"link": "identity", "formula": "event ~ a - 1"}, "model.link"),
        ({"family": "gaussian", "link": "log", "formula": "I(event - 2) ~ a"}, "model.link"),
        ({"family": "negative_binomial", "formula": "count ~ a * b * c * g"}, "model.theta"),
        ({"estimator": "bias_reduced"}, "model.estimator"),
        ({"penalty": {"alpha": 1}}, "model.penalty.lambda"),
        ({"formula": "event ~ 1"}, "model.formula"),
        ({"formula": "I(0 * event) ~ a"}, "model.formula"),
    ],
)
def test_refused_models(change, field):
    model = {"formula": "event ~ a", "family": "binomial", "penalty": {"lambda": 0.1}} | change
    assert refusal("fit", data=DATA, model=model).field == field


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"direction": "both"}, "direction"),
        ({"lambdas": [1], "n_lambdas": 5}, "n_lambdas"),
        ({"fold_column": "fold", "folds": 3}, "folds"),
        ({"folds": 91}, "folds"),
        ({"model": {"formula": "I(0 * y) ~ a"}}, "model.formula"),
        ({"model": {"formula": "y ~ a", "type": "mars"}}, "model.type"),
        (
            {"model": {"formula": "event ~ a", "family": "binomial"}, "fold_column": "event"},
            "folds",
        ),
    ],
)
def test_refused_paths(change, field):
    request = {"data": DATA, "model": {"formula": "y ~ a"}, "method": "path"} | change
    assert refusal("select", **request).field == field
