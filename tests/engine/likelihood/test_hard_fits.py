import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.engine.numerics import newton
from tests.engine.likelihood.problems import DATA, MODELS, prepare
from tests.support import analyse, codes, column, refusal

X, G = np.array(DATA["x"]), np.array(DATA["g"])
GRADE, COUNT = np.array(DATA["grade"]), np.array(DATA["count"])


def warned(result, code):
    (warning,) = (each for each in result["warnings"] if each["code"] == code)
    return warning.get("terms", [])


def fit(name, changes, **fields):
    return analyse("fit", data={**DATA, **changes}, model={**MODELS[name], **fields})


@pytest.mark.parametrize(
    ("name", "changes", "terms"),
    [
        ("multinomial", {"grade": np.where((G == "c") & (GRADE == 3), 2, GRADE)}, ["3:gc"]),
        ("multinomial", {"grade": np.where(G == "c", 2, GRADE)}, ["2:gc", "3:gc", "4:gc"]),
        ("ordinal", {"grade": np.where(G == "c", 4, GRADE)}, ["gc"]),
        ("ordinal cloglog", {"grade": np.where(G == "c", 4, GRADE)}, ["gc"]),
        ("ordinal cloglog", {"grade": np.where(G == "c", 1, GRADE)}, ["gc"]),
        ("ordinal", {"grade": np.digitize(X, [-0.5, 0.5])}, ["x", "gb", "gc", "0|1", "1|2"]),
        ("sequential", {"grade": np.where((G == "c") & (GRADE == 2), 3, GRADE)}, ["2:gc"]),
        ("conditional", {"event": np.where(G == "c", 0, DATA["event"])}, ["gc"]),
        ("conditional", {"event": (X > 0) * 1}, ["x", "gb", "gc"]),
        ("nb1", {"count": COUNT * (G != "c")}, ["gc"]),
        ("hurdle", {"count": np.where(G == "c", COUNT > 0, COUNT)}, ["count_gc"]),
        ("hurdle nb", {"count": np.where(G == "c", COUNT > 0, COUNT)}, ["count_gc"]),
        ("inflated", {"count": COUNT * (G != "c")}, ["count_gc"]),
        ("inflated nb", {"count": COUNT * (G != "c")}, ["count_gc"]),
    ],
)
def test_separation_names_its_terms(name, changes, terms):
    result = fit(name, changes)
    assert warned(result, "separation") == terms
    assert not result["convergence"]["converged"]


@pytest.mark.parametrize("name", ["hurdle", "inflated", "inflated nb"])
@pytest.mark.parametrize("count", [COUNT * (G != "c"), COUNT + (G == "c")])
def test_separation_in_the_zero_part(name, count):
    result = fit(name, {"count": count}, formula="count ~ x | g")
    assert warned(result, "separation") == ["zero_gc"]


def test_a_level_of_zeros_may_be_separated_in_both_parts_at_once():
    changes = {"count": COUNT * (G != "c"), "f": np.where(G == "c", 1, 1000)}
    result = fit("inflated", changes, formula="count ~ g | g", frequency_weights="f")
    assert warned(result, "separation") == ["count_gc", "zero_gc"]


@pytest.mark.parametrize("name", ["multinomial", "ordinal", "ordinal cloglog", "conditional"])
def test_a_far_out_row_is_not_separation(name):
    far = (GRADE == 4) & (np.array(DATA["event"]) == 1)
    result = fit(name, {"x": np.where(np.arange(len(X)) == far.argmax(), 1e5, X)})
    assert result["convergence"]["converged"]
    assert "separation" not in codes(result)


@pytest.mark.parametrize("name", ["nb1", "hurdle nb", "inflated nb"])
def test_underdispersed_counts_give_the_poisson_fit(name):
    counts = np.random.default_rng(2).binomial(8, 0.5, len(X))
    changes = {"count": counts if name == "nb1" else counts * (COUNT > 0)}
    result = fit(name, changes)
    poisson = fit(name, changes, family="poisson", **({"type": "glm"} if name == "nb1" else {}))
    assert codes(result) == {"boundary"}
    assert result["summary"].get("theta") is None
    assert result["summary"]["aic"] == pytest.approx(poisson["summary"]["aic"] + 2)
    for key in ("estimate", "std_error"):
        found, wanted = (column(each["coefficients"], key) for each in (result, poisson))
        assert_allclose(found, wanted, rtol=1e-6)


def test_too_few_zeros_put_the_inflation_on_its_boundary():
    changes = {"count": np.random.default_rng(2).binomial(3, 0.5, len(X))}
    result = fit("inflated", changes, formula="count ~ x | 1")
    poisson = analyse(
        "fit", data=DATA | changes, model={"formula": "count ~ x", "family": "poisson"}
    )
    assert codes(result) == {"boundary"}
    assert warned(result, "boundary") == ["zero_(Intercept)"]
    for key in ("estimate", "std_error"):
        found, wanted = (column(each["coefficients"], key) for each in (result, poisson))
        assert_allclose(found[:2], wanted, rtol=1e-5)


def test_a_hurdle_theta_may_run_to_zero():
    counts = np.random.default_rng(2).zipf(2.2, len(X)) * (COUNT > 0)
    result = fit("hurdle nb", {"count": counts}, formula="count ~ 1 | z")
    assert codes(result) == {"boundary"}
    assert result["summary"]["theta"] < 1e-6


def test_a_group_fitted_exactly_has_no_dispersion():
    result = fit("double", {"g": ["d", *G[1:]]}, dispersion_formula="~ g")
    assert warned(result, "boundary") == ["dispersion_gd"]
    assert not result["convergence"]["converged"]


@pytest.mark.parametrize("name", ["nb1", "hurdle", "hurdle nb", "inflated", "inflated nb"])
def test_huge_counts_converge(name):
    result = fit(name, {"count": COUNT * 10**10})
    assert result["convergence"]["converged"]
    assert codes(result) == ({"overdispersion"} if name in ("hurdle", "inflated") else set())


def test_the_convergence_of_huge_counts_is_no_luck_of_rounding():
    for times in range(1, 10):
        assert fit("nb1", {"count": COUNT * times * 10**13})["convergence"]["converged"]


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_measurement_do_not_matter(unit):
    plain, scaled = (fit("double", {"y": np.array(DATA["y"]) * by}) for by in (1, unit))
    found, wanted = (column(each["coefficients"], "statistic") for each in (scaled, plain))
    assert_allclose(np.delete(found, 4), np.delete(wanted, 4), rtol=1e-7)


@pytest.mark.parametrize("name", ["multinomial", "ordinal", "conditional", "inflated", "double"])
def test_too_few_iterations_are_reported(name, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    result = fit(name, {})
    assert "not_converged" in codes(result)
    assert not result["convergence"]["converged"]


@pytest.mark.parametrize("name", ["multinomial", "ordinal", "sequential"])
@pytest.mark.parametrize("lost", [[1], [2], [4], [2, 3, 4]])
def test_a_refit_may_lose_classes(name, lost):
    problem = prepare(MODELS[name])
    refit = problem.fit(1.0 * ~np.isin(GRADE, lost), problem.fit())
    assert refit.notices
    assert np.isnan(refit.coefficients).any() or not refit.trustworthy
    if refit.converged:
        chances = refit.expected(problem.sample.table)
        assert_allclose(chances.sum(axis=1), 1)
        assert not chances[:, np.array(lost) - 1].any()


@pytest.mark.parametrize("name", ["nb1", "hurdle nb", "inflated nb"])
def test_a_refit_may_lose_every_positive_count(name):
    problem = prepare(MODELS[name])
    assert not problem.fit(1.0 * (COUNT == 0), problem.fit()).trustworthy


def test_the_order_of_classes():
    words = {"grade": np.array(["none", "mild", "bad", "worst"])[GRADE - 1]}
    assert codes(fit("ordinal", words)) == {"level_order", "assumption_rejected"}
    given = fit("ordinal", words, levels={"grade": ["none", "mild", "bad", "worst"]})
    backwards = fit("ordinal", {}, levels={"grade": [4, 3, 2, 1]})
    assert not given["warnings"]
    assert given["coefficients"][-1]["term"] == "bad|worst"
    found, wanted = (column(each["coefficients"], "estimate")[:3] for each in (given, backwards))
    assert_allclose(found, -wanted)


@pytest.mark.parametrize(
    ("name", "changes", "fields", "words"),
    [
        ("multinomial", {}, {"offset": "o"}, "takes no offset"),
        ("multinomial", {"grade": GRADE * 0}, {}, "two classes"),
        ("multinomial", {}, {"formula": "cbind(grade, o) ~ x"}, "whole number"),
        ("multinomial", {}, {"formula": "factor(site) ~ factor(x)"}, "coefficients, and the limit"),
        ("ordinal", {}, {"formula": "y ~ x"}, "the limit is 200"),
        ("conditional", {"set": range(len(X))}, {}, "No stratum of 'set'"),
        ("conditional", {}, {"weights": "w"}, "whole stratum"),
        ("conditional", {}, {"formula": "o ~ x"}, "one event or non-event"),
        ("nb1", {}, {"formula": "amount ~ x"}, "in row 0"),
        ("nb1", {"count": COUNT * 0}, {}, "0 in every"),
        ("hurdle", {"count": COUNT + 1}, {}, "never 0"),
        ("inflated", {}, {"formula": "count ~ x | z | g"}, "at most 2 parts"),
        ("double", {}, {"dispersion_formula": "~ y"}, "its own dispersion"),
        ("double", {"y": 2 * X}, {}, "exactly"),
        ("double gamma", {"amount": X}, {}, "positive"),
    ],
)
def test_refusals(name, changes, fields, words):
    data = {**DATA, **{key: np.array(values) for key, values in changes.items()}}
    assert words in refusal("fit", data=data, model={**MODELS[name], **fields}).detail


def test_sandwiches_that_do_not_apply():
    request = {"data": DATA, "model": MODELS["conditional"]}
    assert "HC0 or HC1" in refusal("fit", **request, covariance="HC3").detail
    assert "splits a stratum" in refusal("fit", **request, cluster="site").detail
