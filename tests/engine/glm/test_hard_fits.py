"""Separation, boundaries, aliasing and bad scaling, where answers follow by construction."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

from tests.support import analyse, codes, column

pytestmark = pytest.mark.usefixtures("either_path")


def fit(data, formula, **model):
    return analyse("fit", data=data, model={"formula": formula, **model})


def flagged(result, code):
    return next((item.get("terms") for item in result["warnings"] if item["code"] == code), None)


def estimates(result):
    return column(result["coefficients"], "estimate")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit"])
@pytest.mark.parametrize("rows", [40, 60_000])
def test_a_level_without_events_has_the_only_infinite_estimate(link, rows):
    random = np.random.default_rng(rows)
    x = random.normal(size=rows)
    group = np.array(["a", "b"] * (rows // 2 - 2) + ["rare"] * 4)
    y = (random.random(rows) < 0.5) & (group != "rare")
    result = fit({"x": x, "g": group, "y": y}, "y ~ x + g", family="binomial", link=link)
    assert flagged(result, "separation") == ["grare"]
    assert not result["convergence"]["converged"]
    rest = {"x": x[:-4], "g": group[:-4], "y": y[:-4]}
    limit = fit(rest, "y ~ x + g", family="binomial", link=link)
    assert_allclose(estimates(result)[:3], estimates(limit), atol=1e-5)


@pytest.mark.parametrize("rows", [30, 50_000])
def test_complete_separation_by_a_combination(rows):
    a, b = np.random.default_rng(3).normal(size=(2, rows))
    result = fit({"a": a, "b": b, "y": a + b > 0.3}, "y ~ a + b", family="binomial")
    assert flagged(result, "separation") == ["(Intercept)", "a", "b"]


def test_an_empty_reference_cell_makes_every_contrast_infinite():
    data = {"g": list("aabbcc"), "y": [0, 0, 4e9, 1e9, 2, 5]}
    result = fit(data, "y ~ g", family="quasipoisson")
    assert flagged(result, "separation") == ["(Intercept)", "gb", "gc"]


def test_separation_is_found_exactly_when_a_direct_programme_finds_it():
    random, seen = np.random.default_rng(5), set()
    for _ in range(60):
        x = random.integers(-2, 3, size=(9, 3)) * [1, 1e-4, 1e5]
        y = random.random(9) < 0.5
        signed = np.c_[np.ones(9), x / [1, 1e-4, 1e5]] * np.where(y, 1, -1)[:, None]
        separated = linprog(-signed.sum(axis=0), -signed, np.zeros(9), bounds=(-1, 1)).fun < -1e-7
        data = {"y": y * 1, "a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}
        assert ("separation" in codes(fit(data, "y ~ .", family="binomial"))) == separated
        seen.add(separated)
    assert seen == {True, False}


def test_probabilities_of_0_and_1_alone_are_not_separation():
    data = {"x": [-5000, -2, -1, -0.001, 0.001, 1, 2, 5000], "y": [0, 0, 0, 1, 0, 1, 1, 1]}
    result = fit(data, "y ~ x", family="binomial")
    assert result["convergence"]["converged"]
    assert not codes(result) & {"separation", "not_converged"}


def test_a_maximum_on_the_boundary_is_the_constrained_one():
    x = np.arange(10.0)
    y = np.array([0, 0, 0, 1, 0, 3, 4, 8, 9, 14])
    result = fit({"x": x, "y": y}, "y ~ x", family="poisson", link="identity")
    assert "boundary" in codes(result)
    assert_allclose(estimates(result), [0, y.sum() / x.sum()], atol=1e-7)


def test_log_binomial_at_a_probability_of_one():
    x = np.arange(12.0)
    y = np.array([0, 0, 0, 1, 0, 0, 1, 1, 0, 1, 1, 1])
    result = fit({"x": x, "y": y}, "y ~ x", family="binomial", link="log")

    def deviance(slope):
        eta = slope[0] * (x - 11)
        return -2 * (eta[y == 1].sum() + np.log(-np.expm1(eta[y == 0])).sum())

    best = minimize(deviance, [0.1], bounds=[(1e-3, 2)], tol=1e-14)
    assert "boundary" in codes(result)
    assert result["summary"]["deviance"] == pytest.approx(best.fun, abs=1e-7)


def test_a_start_is_found_without_an_intercept():
    data = {"a": [1, 2, 3, -1, 9], "b": [0.1, 0.1, 0.2, 5, 0.1], "y": [9, 1, 2, 0.001, 0.001]}
    result = fit(data, "y ~ 0 + a + b", family="gamma", link="identity")
    assert result["convergence"]["converged"]
    assert (np.c_[data["a"], data["b"]] @ estimates(result)).min() > 0


def test_too_few_iterations_are_reported():
    data = {"x": [1, 2, 3, 4, 5, 6], "y": [1, 0, 4, 3, 9, 20]}
    result = fit(data, "y ~ x", family="poisson", max_iterations=1)
    assert "not_converged" in codes(result)


@pytest.mark.parametrize("rows", [50, 40_000])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_later_collinear_column_is_dropped(rows, family):
    random = np.random.default_rng(7)
    start = 1.7e9 + random.random(rows) * 1e6
    length = random.random(rows) * 100
    data = {"start": start, "end": start + length, "length": length, "zero": np.zeros(rows)}
    data["y"] = random.poisson(np.exp(length / 100))
    result = fit(data, "y ~ .", family=family)
    assert flagged(result, "aliased") == ["length", "zero"]
    plain = fit(data, "y ~ start + length", family=family)
    assert estimates(result)[2] == pytest.approx(estimates(plain)[2], rel=1e-6)


@pytest.mark.parametrize("rows", [200, 50_000])
def test_calendar_years_cubed_keep_every_column(rows):
    random = np.random.default_rng(9)
    year = random.integers(1995, 2021, rows)
    data = {"year": year, "g": random.choice(list("abc"), rows), "y": random.random(rows) < 0.4}
    raw = fit(data, "y ~ g + year + I(year^2) + I(year^3)", family="binomial")
    centred = fit(data, "y ~ g + poly(year, 3)", family="binomial")
    assert not codes(raw)
    for key in ("statistic", "p_value"):
        assert raw["coefficients"][-1][key] == pytest.approx(centred["coefficients"][-1][key], 1e-6)


def test_least_squares_matches_exact_arithmetic():
    x = list(range(21))
    y = [sum(value**k for k in range(6)) + (-1) ** value * 10**5 * (value % 5) for value in x]
    rows = [
        [Fraction(value**k) for k in range(6)] + [target]
        for value, target in zip(x, y, strict=True)
    ]
    system = [[sum(row[i] * row[j] for row in rows) for j in range(7)] for i in range(6)]
    for i in range(6):
        system[i] = [value / system[i][i] for value in system[i]]
        for j in set(range(6)) - {i}:
            system[j] = [a - system[j][i] * b for a, b in zip(system[j], system[i], strict=True)]
    result = fit({"x": x, "y": y}, "y ~ poly(x, 5, raw = TRUE)")
    assert_allclose(estimates(result), [float(row[6]) for row in system], 1e-11)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "quasipoisson", "inverse_gaussian"])
def test_units_of_the_response_and_weights_do_not_matter(family, scale):
    random = np.random.default_rng(11)
    x, weights = random.random((2, 40))
    y = random.gamma(5, np.exp(x))
    results = [
        fit(
            {"x": x, "y": y * unit, "w": weights / unit},
            "y ~ x",
            family=family,
            link="log",
            weights="w",
        )
        for unit in (1, scale)
    ]
    for key in ("estimate", "std_error"):
        assert_allclose(*(result["coefficients"][1][key] for result in results), 1e-7)


def test_underdispersed_counts_give_the_poisson_fit():
    data = {"x": np.arange(20), "y": [4, 5] * 5 + [6, 7] * 5}
    result = fit(data, "y ~ x", family="negative_binomial")
    assert "boundary" in codes(result)
    assert result["summary"]["theta"] is None
    assert_allclose(estimates(result), estimates(fit(data, "y ~ x", family="poisson")))


def test_observed_information_is_the_curvature_of_the_likelihood():
    random = np.random.default_rng(13)
    x = random.random(30)
    y = random.gamma(2, np.exp(x))
    result = fit({"x": x, "y": y}, "y ~ x", family="gamma", link="log", algorithm="newton")
    design = np.c_[np.ones(30), x]
    curvature = design.T * (y / np.exp(design @ estimates(result))) @ design
    expected = np.linalg.inv(curvature) * result["summary"]["dispersion"]
    assert_allclose(result["covariance_matrix"], expected, 1e-7)
