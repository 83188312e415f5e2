import numpy as np
import pytest
from scipy import optimize

from service.engine.families.families import get_family
from service.engine.families.links import get_link
from service.engine.models.glm import elastic_net
from service.engine.models.glm.net_loss import Loss
from tests.support import analyse, codes, column, reference

R = reference("insurance")
DATA = R["data"]


def estimates(result):
    return column(result["coefficients"], "estimate")


@pytest.mark.parametrize("name", R["nets"])
def test_fit_matches_glmnet_with_a_family_object(name):
    case = R["nets"][name]
    found = estimates(analyse("fit", data=DATA, model=case["model"]))
    np.testing.assert_allclose(found, case["estimate"], rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(found == 0, np.array(case["estimate"]) == 0)


@pytest.mark.parametrize("name", R["paths"])
def test_path_matches_cv_glmnet(name):
    case = R["paths"][name]
    request = {"method": "path", "n_lambdas": 12, "fold_column": "fold"}
    path = analyse("select", data=DATA, model=case["model"], **request)["path"]
    for key in ("lambda", "cv_deviance", "cv_std_error"):
        np.testing.assert_allclose(path[key], case[key], rtol=1e-5)


@pytest.mark.parametrize("shape", [(80, 6), (20, 30)])
@pytest.mark.parametrize(
    ("family", "link"),
    [("gamma", "identity"), ("gamma", "log"), ("inverse_gaussian", "inverse_squared")],
)
def test_every_point_of_a_path_is_optimal(family, link, shape):
    random = np.random.default_rng(3)
    x = random.normal(size=shape)
    y = random.gamma(4, np.exp(x[:, 0] / 3)) * 1e6
    data = {f"x{at}": values for at, values in enumerate(x.T)} | {"y": y}
    model = {"formula": "y ~ .", "family": family, "link": link}
    result = analyse("select", data=data, model=model, method="path", folds=2, seed=1, n_lambdas=8)
    path = result["path"]
    assert "not_converged" not in codes(result)
    for strength, *beta in zip(path["lambda"], *path["coefficients"].values(), strict=True):
        score = get_family(family).row_terms(get_link(link), y, beta[0] + x @ beta[1:]).score
        pull = score @ x / len(y) / x.std(axis=0) / strength
        assert np.where(beta[1:], np.abs(pull - np.sign(beta[1:])), np.abs(pull) - 1).max() < 1e-6


def test_a_minimum_at_the_edge_matches_a_constrained_optimiser():
    x = np.arange(12.0)
    y = np.array([0, 0, 0, 0, 1, 0, 2, 3, 5, 4, 8, 9.0])
    model = {"formula": "y ~ x", "family": "poisson", "link": "identity"}
    result = analyse("fit", data={"x": x, "y": y}, model=model | {"penalty": {"lambda": 0.05}})

    def objective(beta):
        mean = beta[0] + beta[1] * x
        return (mean.sum() - y[4:] @ np.log(mean[4:])) / 12 + 0.05 * x.std() * beta[1]

    best = optimize.minimize(objective, [1, 1], bounds=[(0, 9), (0.01, 9)], tol=1e-14).x
    np.testing.assert_allclose(estimates(result), best, atol=1e-6)
    assert result["convergence"]["converged"]
    assert "boundary" in codes(result)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        ({"formula": "count ~ x + g", "family": "negative_binomial"}, "theta"),
        (
            {"formula": "cost ~ x + g", "family": "tweedie", "variance_power": "estimate"},
            "variance_power",
        ),
    ],
)
def test_theta_and_the_power_come_from_the_plain_fit(model, name):
    given = {name: analyse("fit", data=DATA, model=model)["summary"][name]}
    path, held = (
        analyse("select", data=DATA, model=one, method="path", n_lambdas=6, fold_column="fold")
        for one in (model, model | given)
    )
    np.testing.assert_allclose(path["path"]["cv_deviance"], held["path"]["cv_deviance"])
    fit = analyse("fit", data=DATA, model=path["model"])
    assert fit["summary"][name] == pytest.approx(given[name])
    np.testing.assert_allclose(estimates(fit), estimates(held), atol=1e-8)


def test_effective_df_is_the_trace_of_the_hat_matrix():
    model = {"formula": "size ~ x + z", "family": "gamma", "link": "log"}
    result = analyse("fit", data=DATA, model=model | {"penalty": {"alpha": 0, "lambda": 0.5}})
    values = np.linalg.eigvalsh(np.corrcoef(DATA["x"], DATA["z"]))
    assert result["summary"]["df_effective"] == pytest.approx(1 + (values / (values + 0.5)).sum())


@pytest.mark.system
def test_a_strength_that_predicts_out_of_range_is_not_chosen():
    model = {"formula": "event ~ x + z + g", "family": "binomial", "link": "log"}
    result = analyse(
        "select", data=DATA, model=model, method="path", fold_column="fold", n_lambdas=4
    )
    path = result["path"]
    assert path["cv_deviance"][-1] is None
    assert path["cv_deviance"][path["lambda"].index(result["lambda_min"])] is not None
    assert "out_of_range" in codes(result)


@pytest.mark.parametrize(("family", "response"), [("binomial", "event"), ("poisson", "count")])
def test_foreseen_starts_and_bounded_last_steps_change_nothing(family, response, monkeypatch):
    def coefficients():
        model = {"formula": f"{response} ~ x * g + z", "family": family}
        path = analyse(
            "select", data=DATA, model=model, method="path", folds=2, seed=1, n_lambdas=40
        )["path"]
        return list(path["coefficients"].values())

    fast = coefficients()
    monkeypatch.setattr(Loss, "extrapolated", lambda *_: None)
    monkeypatch.setattr(Loss, "remainder", lambda *_: np.inf)
    monkeypatch.setattr(elastic_net, "TOLERANCE", 1e-22)
    np.testing.assert_allclose(fast, coefficients(), atol=1e-9, rtol=0)
