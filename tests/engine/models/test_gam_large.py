"""What makes a large GAM fast, against the plain way to the same result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.engine.models.additive.gam import bases, estimation, smoothness
from service.engine.models.additive.gam.penalised_fit import PenalisedFit
from service.engine.models.additive.gam.working import NoWorkingModel, WorkingFit
from service.engine.numerics import kernel
from tests.support import analyse, codes, column

ROWS = smoothness.MANY_ROWS
CURVES = "g + s(x, k = 8) + s(z, k = 6, bs = 'cr')"


def simulated(rows, seed=1):
    random = np.random.default_rng(seed)
    x, z, u, noise = random.standard_normal((4, rows))
    eta = np.sin(2 * x) + 0.5 * np.abs(z) - 0.5
    mean, weights = np.exp(eta), random.uniform(0.5, 3, rows)
    return {
        "x": x,
        "z": z,
        "u": u,
        "w": weights,
        "g": random.choice(["a", "b", "c"], rows),
        "y": eta + noise,
        "event": (eta + random.logistic(size=rows) > 0) * 1.0,
        "count": random.negative_binomial(3, 3 / (3 + mean)),
        "size": random.gamma(2 * weights, mean / (2 * weights)),
        "copies": 1 + np.arange(rows) % 3,
        "outside": (np.abs(x) > 1) * 1.0,
    }


DATA = simulated(ROWS)


def fit(formula, data=DATA, **model):
    return analyse("fit", data=data, model={"type": "gam", "formula": formula, **model})


def plain_fit(formula, **model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(smoothness, "MANY_ROWS", np.inf)
        patch.setattr(estimation, "SOUND_INFLATION", 0)
        return fit(formula, **model)


def assert_same_fit(found, expected):
    errors = np.array(column(expected["coefficients"], "std_error"))
    estimates = [column(each["coefficients"], "estimate") / errors for each in (found, expected)]
    assert_allclose(*estimates, rtol=0, atol=1e-4)
    assert_allclose(column(found["coefficients"], "std_error"), errors, 1e-4)
    assert found["summary"].get("theta") == pytest.approx(expected["summary"].get("theta"))
    assert codes(found) == codes(expected)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        (f"event ~ {CURVES}", {"family": "binomial"}),
        (f"event ~ {CURVES}", {"family": "binomial", "link": "probit", "smoothness": "gcv"}),
        (f"count ~ {CURVES}", {"family": "negative_binomial"}),
        (f"size ~ {CURVES}", {"family": "gamma", "link": "log", "weights": "w"}),
        (f"y ~ {CURVES}", {"smoothness": "gcv", "frequency_weights": "copies"}),
        ("count ~ te(x, z, k = 4) + offset(log(w))", {"family": "quasipoisson"}),
    ],
)
def test_searching_the_sums_ends_where_searching_the_rows_does(formula, model, monkeypatch):
    expected = plain_fit(formula, **model)
    monkeypatch.delattr(smoothness.Search, "_search_rows")
    assert_same_fit(fit(formula, **model), expected)


@pytest.mark.parametrize("failure", ["no working model", "unsettled"])
def test_the_rows_are_searched_when_the_sums_do_not_serve(failure, monkeypatch):
    def refuse(*_):
        raise NoWorkingModel

    if failure == "unsettled":
        monkeypatch.setattr(smoothness.Search, "_approach", lambda _, start, bounds: start)
        monkeypatch.setattr(smoothness, "MAX_ROUNDS", 1)
    else:
        monkeypatch.setattr(WorkingFit, "near", refuse)
    formula = f"event ~ {CURVES}"
    assert_same_fit(fit(formula, family="binomial"), plain_fit(formula, family="binomial"))


def test_a_large_fit_reads_the_rows_for_few_trials(monkeypatch):
    trials, drift = [], PenalisedFit._drift
    monkeypatch.setattr(PenalisedFit, "_drift", lambda *given: trials.append(1) or drift(*given))
    fit(f"event ~ {CURVES}", family="binomial")
    assert 1 <= len(trials) <= 3


@pytest.mark.parametrize(("seed", "theta"), [(0, 3.598695), (2, 5.212618)])
def test_theta_is_not_lost_at_the_poisson_limit(seed, theta):
    """The first step of the search goes there. The values are mgcv's, with `nb()` and REML."""
    data = simulated(500, seed)
    mean = np.exp(np.sin(2 * data["x"]) - 0.5)
    data["count"] = np.random.default_rng(seed).negative_binomial(3, 3 / (3 + mean))
    result = fit("count ~ s(x) + s(z)", data, family="negative_binomial")
    assert result["summary"]["theta"] == pytest.approx(theta, rel=1e-4)


def test_a_large_separated_fit_says_so():
    assert "separation" in codes(fit("outside ~ s(x)", family="binomial"))


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize(("kind", "size"), [("tp", 10), ("cr", 3), ("cr", 17)])
def test_the_kernel_evaluates_splines_as_scipy_does(kind, size, monkeypatch):
    distinct = bases.distinct_points(np.exp(DATA["x"][:333, None]))
    basis = bases.BUILDERS[kind](distinct, size)[0]
    beyond = [[-1e200], [-3.0], [1e3], [np.nan]]
    points = np.vstack([distinct, np.exp(DATA["z"][:500, None]), beyond])
    monkeypatch.setattr(bases, "SHARED_CELLS", 1000)
    found = basis.evaluate(points)
    monkeypatch.setattr(kernel, "enabled", False)
    assert_allclose(found, basis.evaluate(points), 1e-11, 1e-14)


def test_running_sums_multiply_by_the_cubed_distances():
    x, weights = 1e6 + np.sort(np.exp(3 * DATA["x"][:300])), DATA["z"][:300]
    cubes = np.abs(x[:, None] - x) ** 3
    error = bases._cubed_distance_sums(x, weights) - cubes @ weights
    assert np.abs(error / (cubes @ np.abs(weights))).max() < 1e-14
