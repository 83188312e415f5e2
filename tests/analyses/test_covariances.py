"""Clusters in several ways, and Newey and West's covariance."""

import numpy as np
import pytest

from service.engine.frame.table import Numeric
from service.engine.numerics import cluster_df, sandwich
from service.engine.numerics.matrix import Indicators, Matrix
from tests.analyses.test_clusters import OneModel
from tests.support import analyse, codes, column, reference, refusal

R = reference("covariances")
DATA = R["data"]
MODELS = {"linear": {"formula": "y ~ x"}, "logit": {"formula": "b ~ x", "family": "binomial"}}


def fit(model=MODELS["linear"], data=DATA, **options):
    return analyse("fit", data=data, model=model, **options)


def errors(result):
    return column(result["coefficients"], "std_error")


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("name", MODELS)
def test_two_ways(name, kind):
    found = fit(MODELS[name], covariance=kind, cluster=["firm", "year"])
    assert errors(found) == pytest.approx(R["two_ways"][name][kind], rel=1e-6)
    df = column(found["coefficients"], "df")
    assert (df < 15).all() if kind == "HC2" else (df == 15).all()


def test_three_ways():
    found = fit(covariance="HC1", cluster=["firm", "year", "area"])
    assert errors(found) == pytest.approx(R["three_ways"], rel=1e-6)


def test_a_nested_way_adds_nothing():
    model = {"type": "ordinal", "formula": "k ~ x"}
    both, outer = (fit(model, cluster=ways) for ways in (["firm", "region"], "region"))
    assert errors(both) == pytest.approx(errors(outer))


def test_a_negative_variance_is_not_made_zero():
    a, b = np.indices((6, 6)).reshape(2, -1)
    data = {"a": a, "b": b, "y": (-1.0) ** (a + b) + a / 10}
    found = fit({"formula": "y ~ 1"}, data, cluster=["a", "b"])
    assert "indefinite_covariance" in codes(found)
    assert errors(found) == pytest.approx(errors(fit({"formula": "y ~ 1"}, data, cluster="a")))


def test_sums_in_one_pass_equal_those_of_sorted_rows(monkeypatch):
    random, n = np.random.default_rng(1), 30_000
    factor = Indicators(random.integers(4, size=n, dtype=np.int32), 3, random.normal(size=n))
    matrix = Matrix(n, [np.ones(n), factor, random.normal(size=n)])
    basis, (weights, copies) = random.normal(size=(5, 5)), random.uniform(1, 2, (2, n))
    rows = sandwich.RowScores(basis, matrix, basis, random.normal(size=n), copies, n, n, weights)
    clusters = random.integers(40, size=n, dtype=np.int32)
    quick = sandwich.cluster_meat(rows, clusters), cluster_df.effective_clusters(rows, clusters)
    assert rows.leverage_bound() >= (rows.leverages() * copies).max()
    assert (cluster_df.fewest_clusters(rows, clusters) <= quick[1]).all()
    for module in (sandwich, cluster_df):
        monkeypatch.setattr(module, "are_few", lambda *_: False)
    assert quick[0] == pytest.approx(sandwich.cluster_meat(rows, clusters), rel=1e-9)
    assert quick[1] == pytest.approx(cluster_df.effective_clusters(rows, clusters), rel=1e-9)


@pytest.mark.parametrize("informed", [5, 3000])
def test_on_many_rows_a_column_that_few_clusters_inform_is_still_warned_of(informed):
    random, n = np.random.default_rng(3), 60_000
    x, y = random.normal(size=(2, n))
    g = np.arange(n) % 3000
    found = fit(
        {"formula": "y ~ x + z"},
        {"y": y, "x": x, "z": 1.0 * (g < informed) * x[::-1], "g": g},
        cluster="g",
    )
    named = [one["terms"] for one in found["warnings"] if one["code"] == "few_clusters"]
    assert [list(terms) for terms in named] == [["z"]] * (informed == 5)


@pytest.mark.parametrize("scale", [1, 0.5, 1e6, np.nan])
def test_counted_labels_equal_sorted_ones(scale):
    values = np.random.default_rng(2).integers(-40, 40, 2000) * 3.0
    values[::7] *= scale
    found = Numeric(values).categorical()
    labels = np.array([*map(float, found.levels), np.nan])
    np.testing.assert_array_equal(labels[found.codes], values)
    np.testing.assert_array_equal(labels[:-1], np.unique(values[~np.isnan(values)]))


SERIES = {
    "rows": {"lag": 3},
    "days": {"lag": 5, "time": "day"},
    "automatic": {"time": "day"},
    "years": {"lag": 2, "time": "year"},
}


@pytest.mark.parametrize("case", SERIES)
@pytest.mark.parametrize("name", MODELS)
def test_newey_west(name, case):
    found = fit(MODELS[name], covariance="HAC", **SERIES[case])
    assert errors(found) == pytest.approx(R["newey_west"][name][case], rel=1e-6)
    if case in ("rows", "years"):
        assert ("small_sample" in codes(found)) == (case == "years")


def test_time_may_be_dates_but_no_other_text():
    dates = [(np.datetime64("2020-01-01") + day).item().strftime("%d/%m/%Y") for day in DATA["day"]]
    found = fit(data=DATA | {"date": dates}, covariance="HAC", lag=5, time="date")
    assert errors(found) == pytest.approx(R["newey_west"]["linear"]["days"], rel=1e-6)
    assert not codes(found) & {"column_type"}
    error = refusal("fit", data=DATA, model=MODELS["linear"], covariance="HAC", time="f")
    assert error.field == "time"


@pytest.mark.parametrize("kind", ["multinomial", "gam"])
def test_no_lag_is_hc0(kind):
    model = {"type": kind, "formula": "y ~ s(x)" if kind == "gam" else "k ~ x"}
    serial, plain = fit(model, covariance="HAC", lag=0), fit(model, covariance="HC0")
    assert errors(serial) == pytest.approx(errors(plain))


@pytest.mark.parametrize(
    ("model", "options", "field"),
    [
        ({}, {"lag": 2}, "lag"),
        ({}, {"covariance": "HC1", "time": "day"}, "time"),
        ({}, {"covariance": "HAC", "lag": 160}, "lag"),
        ({}, {"covariance": "HAC", "cluster": "firm"}, "covariance"),
        ({}, {"covariance": "HAC", "time": "gappy"}, "time"),
        ({"frequency_weights": "k"}, {"covariance": "HAC"}, "time"),
        ({}, {"cluster": ["firm", "none"]}, "cluster"),
    ],
)
def test_refusals(model, options, field):
    assert refusal("fit", data=DATA, model=MODELS["linear"] | model, **options).field == field


@pytest.mark.parametrize("options", [{"cluster": ["g", "wave"]}, {"covariance": "HAC", "lag": 4}])
def test_a_stored_model_keeps_to_it(options):
    stored = OneModel(**options)
    assert stored.run("anova")["test"] == "wald"
    assert errors(stored.run("fit")) == pytest.approx(errors(stored.run("fit", **options)))
    assert "clusters_ignored" in codes(stored.run("bootstrap", replicates=20, seed=1))
    assert "clusters_ignored" in codes(stored.run("diagnostics"))
