"""The schemes, the acceleration and the nested test, for the types that are not a plain GLM."""

import numpy as np
import pytest
from scipy import stats

from service.analyses.core.catalogue import Call, analyses
from service.engine.base.chunks import run_here
from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.resampling import acceleration
from service.engine.resampling.choices import Choices
from service.engine.resampling.plan import make_plan
from service.engine.resampling.replicates import Replication
from service.engine.resampling.statistics import Coefficients
from tests.support import analyse, column, refusal
from tests.support.model_examples import DATA, MODELS

LINEAR = {"formula": "y ~ x + z"}


def bootstrap(model, data=DATA, **options):
    request = {"seed": 1, "replicates": 30} | options
    return analyse("bootstrap", data=data, model=model, **request)


def replication(model, data=DATA, **choices):
    problem = Call(analyses()["fit"], {"data": data, "model": model}).context.problem
    plan = make_plan(problem, Choices(**choices), DEFAULT_LIMITS)
    start = plan.start(problem.fit())
    statistic = Coefficients(start.names)
    return Replication(plan.build(start, 5), start, statistic, start.coefficients, 2)


@pytest.mark.parametrize(
    ("model", "clustered"),
    [
        (MODELS["ordinal"] | {"weights": "copies"}, False),
        (MODELS["nb1"] | {"frequency_weights": "copies"}, True),
        (MODELS["conditional_logit"], False),
        (MODELS["panel"] | {"effects": "within", "formula": "count ~ x + z"}, False),
    ],
)
def test_scores_give_the_acceleration_that_refits_give(model, clustered, monkeypatch):
    task = replication(model, cluster=np.array(DATA["unit"], np.int32) if clustered else None)
    with np.errstate(all="ignore"):
        scheme = acceleration.Jackknife(task.scheme.population, 1)
        refitted = acceleration.by_jackknife(task, scheme, run_here)
        monkeypatch.delattr(acceleration, "by_jackknife")
        quick = acceleration.acceleration(task, run_here)
    assert np.abs(quick - refitted).max() < 0.3 * np.abs(refitted).max()


@pytest.mark.parametrize(
    "model",
    [
        {"type": "principal_components", "components": 2},
        {"type": "gls"},
        {"type": "gam"},
        {"type": "double_glm"},
        {"penalty": {"lambda": 1e-9}},
    ],
)
def test_residuals_of_what_is_least_squares_give_its_replicates(model):
    shared = LINEAR | {"weights": "copies", "offset": "period"}
    options = {"scheme": "residual", "method": "normal", "include_replicates": True}
    own, plain = (bootstrap(shared | one, **options)["replicate_values"] for one in (model, {}))
    # They differ only in how residuals are inflated, by about p/n. A standard error is 0.15.
    np.testing.assert_allclose(own["x"], plain["x"], atol=0.01)


def test_whitened_residuals_keep_the_autocorrelation():
    random = np.random.default_rng(0)
    errors = np.convolve(random.normal(size=340), 0.7 ** np.arange(41), "valid")
    data = {"x": np.linspace(0, 1, 300), "y": errors}
    model = {"type": "gls", "formula": "y ~ x", "correlation": "ar1"}
    found = bootstrap(model, data, scheme="residual", replicates=150)["intervals"]
    fitted = analyse("fit", data=data, model=model)["coefficients"]
    np.testing.assert_allclose(column(found, "std_error"), column(fitted, "std_error"), 0.2)


def test_a_quantiles_residuals_keep_their_quantile():
    model = LINEAR | {"type": "quantile", "quantile": 0.8, "frequency_weights": "copies"}
    intercept = bootstrap(model, scheme="residual", replicates=60)["intervals"][0]
    assert abs(intercept["bias"]) < 0.6 * intercept["std_error"]


def test_a_gam_without_smooths_has_the_replicates_of_a_glm():
    model = {"formula": "event ~ x + z", "family": "binomial"}
    for options in (
        {"scheme": "smooth", "method": "bca"},
        {"scheme": "parametric", "method": "bca"},
        {"scheme": "parametric", "statistic": "auc"},
    ):
        own, plain = (
            bootstrap(model | {"type": kind}, replicates=12, **options)["intervals"]
            for kind in ("gam", "glm")
        )
        np.testing.assert_allclose(column(own, "conf_low"), column(plain, "conf_low"), 1e-4)


@pytest.mark.parametrize("name", ["ordinal", "hurdle", "panel", "tree"])
def test_types_without_exchangeable_errors_say_so(name):
    error = refusal("bootstrap", data=DATA, model=MODELS[name], scheme="residual")
    assert (error.code, error.field) == ("unsupported", "scheme")


def test_a_trees_marginal_effects_come_from_each_refit():
    model = {"type": "tree", "formula": "y ~ x", "folds": 2}
    (effect,) = bootstrap(model, statistic="effects", method="normal", replicates=8)["intervals"]
    assert 0 < effect["std_error"] < effect["estimate"]


NEW = {"statistic": "predictions", "interval": "prediction"}
NEW_ROWS = {"x": [0, 9, None], "z": [0, 1, 0], "group": ["a", "b", "c"], "copies": [1, 4, 1]}


def test_prediction_limits_of_least_squares_are_near_the_exact_ones():
    request = {"model": LINEAR | {"weights": "copies"}, "new_data": NEW_ROWS}
    found = bootstrap(**request, **NEW, scheme="parametric", replicates=2000)["intervals"]
    exact = analyse("predict", data=DATA, **request, interval="prediction")["predictions"]
    for key in ("conf_low", "conf_high"):
        np.testing.assert_allclose(column(found, key), np.array(exact[key], float), atol=0.3)


def test_prediction_limits_of_a_well_known_poisson_mean_are_its_quantiles():
    data, model = {"y": [8, 12], "n": [1e6, 1e6]}, {"formula": "y ~ 1", "family": "poisson"}
    found = bootstrap(model | {"frequency_weights": "n"}, data, **NEW, level=0.8, replicates=2000)
    first = found["intervals"][0]
    assert (first["conf_low"], first["conf_high"]) == (6, 14)  # qpois(c(0.1, 0.9), 10)


@pytest.mark.parametrize("name", MODELS)
def test_each_type_draws_new_observations_or_says_why_not(name):
    request = {"model": MODELS[name], "replicates": 6, **NEW}
    drawn = ("nb1", "hurdle", "zero_inflated", "double_glm", "beta", "gls", "panel", "absorbed")
    if name not in drawn:
        assert refusal("bootstrap", data=DATA, **request).field == "interval"
        return
    spread = column(bootstrap(**request)["intervals"], "std_error").mean()
    of_mean = bootstrap(**request | {"interval": "confidence"}, method="normal")["intervals"]
    assert spread > 2 * column(of_mean, "std_error").mean()


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"method": "bca"}, "method"),
        ({"scheme": "subsample"}, "scheme"),
        ({"statistic": "coefficients"}, "interval"),
        ({"new_data": NEW_ROWS | {"copies": [1, None, 1]}}, "new_data"),
    ],
)
def test_what_does_not_go_with_a_prediction_interval(options, field):
    model = LINEAR | {"weights": "copies"}
    assert refusal("bootstrap", data=DATA, model=model, **NEW | options).field == field


COUNTS, NOISE = {"formula": "count ~ x"}, {"formula": "y ~ x", "offset": "z"}


@pytest.mark.parametrize(
    ("model", "null"),
    [
        (COUNTS | {"type": "nb1"}, COUNTS | {"family": "poisson"}),
        (NOISE | {"type": "double_glm", "dispersion_formula": "~ period"}, NOISE),
        (NOISE | {"type": "gls", "correlation": "ar1", "method": "ml"}, NOISE),
    ],
)
def test_a_glm_is_tested_within_another_type(model, null):
    test = bootstrap(model, null_model=null, replicates=39)["test"]
    fits = [analyse("fit", data=DATA, model=one)["summary"] for one in (model, null)]
    ratio = 2 * (fits[0]["log_likelihood"] - fits[1]["log_likelihood"])
    assert (test["statistic"], test["df"]) == (pytest.approx(ratio), 1)
    classical = stats.chi2.sf(ratio, 1)
    assert test["p_value"] == pytest.approx(classical, abs=0.03 if classical < 0.001 else 0.1)


def test_a_smooth_is_tested_against_a_line():
    x, error = np.random.default_rng(6).uniform(-2, 2, (2, 80))
    model, options = {"type": "gam", "formula": "y ~ s(x, k = 5)"}, {"replicates": 19}
    bent, straight = (
        bootstrap(model, {"x": x, "y": y}, null_model={"formula": "y ~ x"}, **options)["test"]
        for y in (x**2 + error, x + error)
    )
    assert bent["p_value"] == 1 / 20
    assert straight["p_value"] > 0.1
