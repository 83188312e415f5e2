"""Generalized estimating equations against geepack, and against their dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import service
from service.data import from_python
from service.engine.models.grouped.gee import GeeSpec
from tests.support import codes, column, reference, refusal

R = reference("gee")
DATA = {name: np.array(values) for name, values in R["data"].items()}
CORRELATED = ["exchangeable", "ar1", "unstructured"]


def model(correlation="exchangeable", formula="y ~ x + g", **fields):
    shared = {"type": "gee", "entity": "id", "time": "t"}
    return shared | {"correlation": correlation, "formula": formula} | fields


def fit(model, data=DATA, **request):
    return service.analyse("fit", data=data, model=model, **request)


def table(result):
    return np.array([column(result["coefficients"], key) for key in ("estimate", "std_error")])


def rows(at, data=DATA):
    return {name: values[at] for name, values in data.items()}


def prepare(spec, data):
    dataset = from_python(data)
    return spec.prepare(dataset.table(spec.data_needs(dataset.names), {}, {})[0])


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: "-".join(case["model"].values()))
def test_shuffled_rows_with_gaps_agree_with_geepack(case):
    shuffled = rows(np.random.default_rng(1).permutation(len(DATA["y"])))
    result = fit(model(**case["model"]), shuffled)
    details = result["details"]
    assert_allclose(table(result), [case["estimate"], case["std_error"]], atol=1e-7)
    assert_allclose(details.working_std_errors, case["working"], rtol=1e-6)
    assert details.scale == pytest.approx(case["scale"])
    alpha = [] if details.correlation is None else [details.correlation]
    if details.correlations is not None:
        alpha = np.array(details.correlations)[np.triu_indices(5, 1)]
    assert_allclose(alpha, case["alpha"], atol=1e-7)


def test_weighted_independence_agrees_with_geepack():
    case = R["weighted"]
    result = fit(model(**case["model"]))
    assert_allclose(table(result), [case["estimate"], case["std_error"]], atol=1e-8)


def dense(result):
    """For each entity of an AR(1) fit with precisions: X, the inverse of V, and the residuals."""
    x = np.column_stack([np.ones(len(DATA["x"])), DATA["x"], DATA["g"] == "b", DATA["g"] == "c"])
    residuals = DATA["y"] - x @ table(result)[0]
    for entity in np.unique(DATA["id"]):
        own = DATA["id"] == entity
        lags, root = abs(DATA["t"][own] - DATA["t"][own, None]), np.sqrt(DATA["w"][own])
        inverse = np.linalg.inv(result["details"].correlation ** lags) * root * root[:, None]
        yield x[own], inverse, residuals[own]


def test_hc3_and_influence_follow_from_the_step_without_each_entity():
    spec = model("ar1", weights="w")
    result = fit(spec, covariance="HC3")
    parts = [(x.T @ inverse @ x, x.T @ inverse @ left) for x, inverse, left in dense(result)]
    information = sum(own for own, _ in parts)
    assert_allclose(sum(score for _, score in parts), 0, atol=1e-5)
    steps = np.array([np.linalg.solve(information - own, score) for own, score in parts])
    assert_allclose(table(result)[1], np.sqrt((steps**2).sum(axis=0)), rtol=1e-8)
    found = service.analyse("residuals", data=DATA, model=spec, kinds=["cooks_distance"])
    cook = np.einsum("ep,pq,eq->e", steps, information, steps) / 4 / result["details"].scale
    entities = np.unique(DATA["id"], return_inverse=True)[1]
    assert_allclose(found["residuals"]["cooks_distance"], cook[entities], rtol=1e-7)


@pytest.mark.parametrize("covariance", ["HC0", "HC1", "HC2", "HC3"])
def test_independence_is_the_clustered_glm(covariance):
    fields = {"formula": "y ~ x + g"}
    ours = fit(model("independence", **fields), covariance=covariance)
    theirs = fit(fields, covariance=covariance, cluster="id")
    assert_allclose(table(ours), table(theirs), rtol=1e-6)
    assert_allclose(*(column(one["coefficients"], "df") for one in (ours, theirs)), rtol=1e-6)


@pytest.mark.parametrize("correlation", CORRELATED)
def test_counts_are_copies_of_entities(correlation):
    spec = GeeSpec(**model(correlation, "count ~ x + g", family="quasipoisson"))
    counts = np.random.default_rng(2).integers(0, 4, 46)[DATA["id"]]
    at = np.repeat(np.arange(len(counts)), counts)
    copy = np.arange(len(at)) - np.searchsorted(at, at)
    copied = prepare(spec, rows(at) | {"id": DATA["id"][at] + 100 * copy}).fit()
    problem = prepare(spec, DATA)
    counted = problem.fit(counts * 1.0, problem.fit())
    assert_allclose(counted.coefficients, copied.coefficients, atol=1e-7)
    assert_allclose(counted.std_errors, copied.std_errors, rtol=1e-6)
    assert counted.wald_df == copied.wald_df


def test_times_are_ordered_by_the_calendar_or_else_by_row():
    dates = np.array(["", "30/11/2023", "31/12/2023", "31/01/2024", "29/02/2024", "31/03/2024"])
    dated = fit(model("ar1"), DATA | {"t": dates[DATA["t"]]})
    assert_allclose(table(dated), table(fit(model("ar1"))))
    closed = DATA | {"t": np.arange(len(DATA["id"])) - np.searchsorted(DATA["id"], DATA["id"])}
    interleaved = rows(np.argsort(closed["t"], kind="stable"))
    assert_allclose(
        table(fit(model("ar1", time=None), interleaved)), table(fit(model("ar1"), closed))
    )


@pytest.mark.parametrize("correlation", CORRELATED)
def test_units_and_aliased_columns_change_nothing(correlation):
    data = DATA | {"big": 1e8 + 1e3 * DATA["y"], "year": 2000 + DATA["x"] / 100}
    result = fit(model(correlation, "big ~ year + g + x"), data)
    assert "aliased" in codes(result)
    assert result["convergence"]["converged"]
    assert_allclose(table(result)[:, 1], 1e5 * table(fit(model(correlation)))[:, 1], rtol=1e-5)


@pytest.mark.parametrize("correlation", CORRELATED)
def test_correlations_of_no_valid_matrix_are_moved_and_reported(correlation):
    """The entities that have two rows vary far more than the others."""
    random = np.random.default_rng(3)
    entity = np.append(np.repeat(np.arange(30), 2), np.arange(30, 130))
    y = np.where(entity < 30, 5 * random.normal(size=130)[entity], 0) + random.normal(size=160)
    result = fit(model(correlation, "y ~ 1", time=None), {"id": entity, "y": y})
    details = result["details"]
    assert (details.correlation or details.correlations[0][1]) == pytest.approx(0.95)
    assert "boundary" in codes(result)


def test_few_entities_are_warned_of_until_the_sandwich_allows_for_them():
    few, spec = rows(DATA["id"] <= 12), model(formula="y ~ x")
    assert codes(fit(spec, few)) == {"few_clusters"}
    assert codes(fit(spec, few, covariance="HC2")) == set()


def test_the_sandwich_leaves_no_doubt_about_spread_or_weights():
    data = DATA | {"many": 10 * DATA["count"], "survey": 1000 * DATA["w"]}
    result = fit(model(formula="many ~ x", family="poisson", weights="survey"), data)
    assert codes(result) == set()


def test_later_analyses_allow_for_the_entities():
    fields = {"formula": "event ~ x + g", "family": "binomial"}
    ours = service.analyse("roc", data=DATA, model=model("independence", **fields))
    theirs = fit(fields, cluster="id", include=["roc"])["roc"]
    assert ours["auc_std_error"] == pytest.approx(theirs["auc_std_error"])
    assert "clusters_ignored" in codes(service.analyse("diagnostics", data=DATA, model=model()))
    found = service.analyse("select", data=DATA, model=model(), criterion="p_value")
    assert "clusters_ignored" not in codes(found)


def test_separation_and_exact_fits_are_reported():
    data = DATA | {"sure": 1 * (DATA["x"] > 0), "line": 2 * DATA["x"]}
    assert "separation" in codes(fit(model(formula="sure ~ x", family="binomial"), data))
    assert codes(fit(model(formula="line ~ x"), data)) == {"perfect_fit"}


@pytest.mark.parametrize(
    ("fields", "options", "code", "field"),
    [
        ({"entity": "one"}, {}, "single_level", "model.entity"),
        ({"time": "id"}, {}, "conflicting_fields", "model.time"),
        ({"correlation": "ar1", "time": "one"}, {}, "duplicate_time", "model.time"),
        (
            {"correlation": "unstructured", "time": "n"},
            {},
            "too_many_levels",
            "model.correlation",
        ),
        ({"formula": "y ~ 0"}, {}, "empty_model", "model.formula"),
        ({}, {"cluster": "t"}, "invalid_cluster", "cluster"),
    ],
)
def test_refusals(fields, options, code, field):
    data = DATA | {"one": 0 * DATA["t"], "n": np.arange(len(DATA["t"]))}
    error = refusal("fit", data=data, model=model(**fields), **options)
    assert (error.code, error.field) == (code, field)
