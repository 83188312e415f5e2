"""Beta regression against betareg, and against SciPy's density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import service
from service.engine.families.links import get_link
from service.engine.models.dispersion.beta.density import Shares
from tests.support import codes, column, reference, refusal

R = reference("beta")
FOOD = R["sets"]["food"]


def ask(analysis, formula, data=FOOD, **request):
    return service.analyse(
        analysis, data=data, model={"type": "beta", "formula": formula}, **request
    )


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: "-".join(case["model"].values()))
def test_fits_agree_with_betareg(case):
    request = {"data": R["sets"][case["set"]], "model": {"type": "beta", **case["model"]}}
    result = service.analyse("fit", **request)
    for key in ("estimate", "std_error"):
        assert_allclose(column(result["coefficients"], key), case[key], rtol=1e-6)
    assert result["summary"]["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-8)
    robust = service.analyse("fit", **request, covariance="HC0")
    assert_allclose(column(robust["coefficients"], "std_error"), case["sandwich"], rtol=1e-6)
    if "weights" not in case["model"]:
        found = service.analyse("residuals", **request, kinds=["pearson", "quantile"])
        for kind in ("pearson", "quantile"):
            assert_allclose(found["residuals"][kind], case[kind], atol=1e-6)


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "loglog", "cauchit"])
def test_derivatives_are_those_of_the_density(name):
    link, y = get_link(name), np.array([1e-9, 0.2, 0.5, 0.93])
    at, step = np.array([[-1.5, -1, 0.1, 1], [-1, 1, 6, 3]]), 1e-6
    jet = Shares(y).jet(link, *at)
    mean, precision = link.inverse(at[0]), np.exp(at[1])
    assert_allclose(jet.value, stats.beta.logpdf(y, mean * precision, (1 - mean) * precision))
    for index, move in enumerate(step * np.eye(2)[..., None]):
        up, down = (Shares(y).jet(link, *(at + sign * move)) for sign in (1, -1))
        assert_allclose(jet.first[index], (up.value - down.value) / (2 * step), rtol=1e-6)
        assert_allclose(jet.second[index], (up.first - down.first) / (2 * step), rtol=1e-6)


@pytest.mark.parametrize("precision", [0.05, 2, 500])
def test_the_saturated_density_is_the_highest(precision):
    y = np.array([1e-200, 1e-5, 0.3, 0.5, 1 - 1e-12])

    def highest(one):
        def loss(eta):
            return -stats.beta.logpdf(one, *precision * special.expit([eta, -eta]))

        return -optimize.minimize_scalar(loss, bounds=(-20, 20), options={"xatol": 1e-9}).fun

    found = Shares(y).saturated(np.full(len(y), np.log(precision)))
    assert_allclose(found, [highest(one) for one in y], atol=1e-8)


@pytest.mark.parametrize(("centre", "precision"), [(0, 0.3), (0, 1e12), (-20, 1e10), (9, 1e5)])
def test_extreme_means_and_precisions_are_recovered(centre, precision):
    random = np.random.default_rng(4)
    x = random.uniform(-1, 1, 1000)
    y = random.beta(*precision * special.expit([centre + x, -centre - x])).clip(1e-300, 1 - 1e-16)
    result = ask("fit", "y ~ x", {"x": x, "y": y})
    estimates, errors = (column(result["coefficients"], key) for key in ("estimate", "std_error"))
    assert codes(result) == set()
    assert (abs(np.subtract(estimates, [centre, 1, np.log(precision)])) / errors < 4).all()
    assert result["summary"]["precision"] == pytest.approx(np.exp(estimates[2]))


def test_prediction_intervals_are_the_beta_quantiles_when_rows_are_many():
    y = stats.beta.ppf((np.arange(5000) + 0.5) / 5000, 2, 6)
    found = ask("predict", "y ~ 1", {"y": y}, new_data={"y": [0.5]}, interval="prediction")
    limits = [found["predictions"][key][0] for key in ("conf_low", "conf_high")]
    assert_allclose(limits, stats.beta.ppf([0.025, 0.975], 2, 6), rtol=2e-3)


def test_a_precision_of_one_row_has_no_maximum():
    data = FOOD | {"first": [1] + [0] * (len(FOOD["y"]) - 1)}
    result = ask("fit", "y ~ income + first | first", data)
    assert "boundary" in codes(result)
    assert not result["convergence"]["converged"]


@pytest.mark.parametrize(
    ("y", "code", "words"),
    [
        ([0.2, 0, 0.4, 1], "invalid_response", "2 of the 4 rows are exactly 0 or 1"),
        ([20, 0, 40, 55], "invalid_response", "percentages"),
        ([0.3] * 4, "perfect_fit", "exactly"),
    ],
)
def test_responses_that_no_beta_distribution_gives_are_refused(y, code, words):
    error = refusal("fit", data={"y": y}, model={"type": "beta", "formula": "y ~ 1"})
    assert error.code == code
    assert words in str(error)
