"""Absorbed factors, against fixest and against their plain twin, the GLM with dummies."""

import numpy as np
import pytest

from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.numerics import kernel
from service.engine.numerics.absorption import reduced
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.absorption.projection import Projection
from service.engine.numerics.absorption.pruning import uninformative_rows
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.separation import separated_rows
from tests.support import analyse, column, reference, refusal

R = reference("absorbed")


def _data():
    random, size = np.random.default_rng(1), 200
    a, b, c = (random.integers(count, size=size) for count in (12, 5, 3))
    x, z = random.normal(size=size) + a / 10, random.normal(size=size)
    eta = 0.4 * x - 0.3 * z + np.sin(a) / 3 + b / 9
    counts = random.negative_binomial(3, 3 / (3 + np.exp(eta + 0.5)))
    amount = random.gamma(4, np.exp(eta) / 4)
    return {
        "a": a,
        "b": b,
        "c": c,
        "x": x,
        "z": z,
        "count": counts,
        "amount": amount,
        "g": random.choice(["u", "v"], size),
        "w": random.uniform(0.5, 2, size),
        "copies": random.integers(1, 4, size),
        "y": eta + random.normal(size=size),
        "events": random.binomial(5, 1 / (1 + np.exp(0.5 - eta))),
        "claims": amount * (counts > 1),
    }


DATA = _data()
NEW = {name: values[:5] for name, values in DATA.items()}
FAMILIES = {
    "gaussian": ("y", {"weights": "w", "frequency_weights": "copies", "offset": "w"}),
    "poisson": ("count", {"offset": "log(w)"}),
    "negative_binomial": ("count", {}),
    "binomial": ("cbind(events, 5 - events)", {"link": "probit"}),
    "gamma": ("amount", {"weights": "w"}),
    "tweedie": ("claims", {"variance_power": "estimate"}),
}


def pair(family, absorb="ab", terms="x + z + g"):
    response, options = FAMILIES[family]
    dummies = " + ".join(f"factor({name})" for name in absorb)
    model = {"family": family, **options}
    return (
        model | {"formula": f"{response} ~ {terms}", "absorb": list(absorb)},
        model | {"formula": f"{response} ~ {dummies} + {terms}"},
    )


def agree(name, models, table, keys, **options):
    ours, twin = (analyse(name, data=DATA, model=model, **options) for model in models)
    for key in keys.split():
        got, wanted = (
            one[table][key] if isinstance(one[table], dict) else column(one[table], key)
            for one in (ours, twin)
        )
        got, wanted = np.atleast_1d(got, wanted)
        np.testing.assert_allclose(got, wanted[-len(got) :], 1e-6, 1e-9, err_msg=key)


def codes(result):
    return [one["code"] for one in result["warnings"]]


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["model"]["family"])
def test_clustered_fits_are_fixests(case):
    body = {"model": case["model"], "cluster": case["cluster"], "covariance": "HC1"}
    fit = analyse("fit", data=R["data"], **body)
    for key in ("estimate", "std_error"):
        np.testing.assert_allclose(column(fit["coefficients"], key), case[key], 1e-5)
    assert fit["summary"]["deviance"] == pytest.approx(case["deviance"], 1e-9)
    assert fit["summary"]["n_obs"] == case["n_obs"]
    assert len(fit["details"]["uninformative_rows"]) == 200 - case["n_obs"] > 0
    assert "uninformative_groups" in codes(fit)


@pytest.mark.parametrize("absorb", [pytest.param("a", marks=pytest.mark.system), "cab"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_is_that_with_dummies(family, absorb):
    models = pair(family, absorb)
    agree("fit", models, "coefficients", "estimate std_error p_value")
    agree("fit", models, "summary", "deviance null_deviance df_residual aic")


@pytest.mark.system
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    ("name", "table", "keys", "options"),
    [
        ("fit", "coefficients", "std_error", {"covariance": "HC1"}),
        ("fit", "coefficients", "std_error", {"covariance": "HC3"}),
        ("fit", "coefficients", "std_error", {"cluster": "a", "covariance": "HC0"}),
        ("fit", "coefficients", "std_error", {"covariance": "HAC", "lag": 2, "time": "z"}),
        ("anova", "table", "statistic df", {"type": "II", "test": "lr"}),
        ("anova", "table", "statistic", {"type": "II", "test": "score"}),
        ("intervals", "intervals", "conf_low conf_high", {"method": "profile"}),
        ("effects", "effects", "estimate std_error", {}),
        ("means", "means", "estimate std_error", {"by": "g", "over": "rows"}),
        ("predict", "predictions", "fit conf_low", {"new_data": NEW}),
        ("residuals", "residuals", "leverage studentized", {"kinds": ["leverage", "studentized"]}),
        ("bootstrap", "intervals", "std_error", {"replicates": 5, "seed": 1, "method": "normal"}),
    ],
)
def test_analyses_are_those_with_dummies(family, name, table, keys, options):
    agree(name, pair(family), table, keys, **options)


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
@pytest.mark.parametrize("family", ["gamma", "poisson"])
def test_a_clusters_own_dummy_cancels_under_unequal_weights(family, kind):
    agree("fit", pair(family, "a"), "coefficients", "std_error", cluster="a", covariance=kind)


def test_hc2_with_nested_and_crossing_factors_and_a_survey():
    models = [
        {"formula": "y ~ x", "absorb": ["a", "b"]},
        {"formula": "y ~ factor(a) + factor(b) + x"},
    ]
    agree("fit", models, "coefficients", "std_error df", cluster="a", covariance="HC2")
    sampled = [model | {"sampling_weights": "w"} for model in models]
    agree("fit", sampled, "coefficients", "estimate std_error", strata="c")


@pytest.mark.parametrize("options", [{}, {"covariance": "HC0"}, {"cluster": "c"}])
@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "cauchit"), ("gamma", "identity"), ("gamma", "log")]
)
def test_newtons_errors_hold_where_some_rows_have_negative_information(family, link, options):
    terms = "g" if link == "identity" else "x + z + g"
    models = [one | {"link": link, "algorithm": "newton"} for one in pair(family, terms=terms)]
    agree("fit", models, "coefficients", "estimate std_error", **options)


def test_listed_effects_are_the_dummies_coefficients():
    ours, twin = pair("poisson")
    a, b = analyse("fit", data=DATA, model=ours | {"list_effects": True})["details"]["absorbed"]
    wanted = column(analyse("fit", data=DATA, model=twin)["coefficients"], "estimate")
    np.testing.assert_allclose(column(a["effects"], "estimate"), wanted[0] + np.r_[0, wanted[1:12]])
    np.testing.assert_allclose(column(b["effects"], "estimate"), np.r_[0, wanted[12:16]], 0, 1e-9)


def test_the_effects_are_tested_against_fewer_factors():
    tables = [
        analyse("compare", data=DATA, models=[one | {"formula": "count ~ x", "absorb": []}, *rest])
        for one, *rest in zip(*(pair("poisson", own) for own in ("a", "a", "ab")), strict=True)
    ]
    np.testing.assert_allclose(*(column(one["table"], "p_value")[1:] for one in tables), 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_explained_columns_are_aliased_and_rows_that_break_them_not_predicted(family):
    data = DATA | {"u": 1e6 + DATA["a"] / 10 + DATA["b"] ** 0.5, "v": 3 * DATA["x"] + DATA["b"]}
    new = {name: values[[0, 0, 0, 0]].astype(float) for name, values in data.items() if name != "g"}
    new["u"][1], new["v"][2], new["a"][3] = 0, 0, 99
    body = {"data": data, "model": pair(family, terms="x + u + v")[0]}
    estimates = column(analyse("fit", **body)["coefficients"], "estimate")
    assert np.isnan(estimates).tolist() == [False, True, True]
    predicted = analyse("predict", **body, new_data=new)["predictions"]["fit"]
    assert [one is None for one in predicted] == [False, True, True, True]


@pytest.mark.parametrize("absorb", ["ab", "abc"])
def test_unlinked_levels_cost_fewer_df_and_are_not_predicted_together(absorb):
    data = DATA | {"b": DATA["b"] + 5 * (DATA["a"] > 5)}
    ours, twin = (analyse("fit", data=data, model=one) for one in pair("poisson", absorb))
    assert ours["summary"]["df_residual"] == twin["summary"]["df_residual"]
    assert ours["details"]["linked_sets"] == 2
    new = NEW | {"a": [0, 0, 9, 9, 9], "b": [0, 5, 0, 5, 6]}
    found = analyse("predict", data=data, model=pair("poisson", absorb)[0], new_data=new)
    assert [one is None for one in found["predictions"]["fit"]] == [False, True, True, False, False]


def test_separation_and_bias_are_warned_of():
    model = {"formula": "count ~ x + I(count == 0 & z > 0)", "family": "poisson", "absorb": ["a"]}
    (warning, *_) = analyse("fit", data=DATA, model=model)["warnings"]
    assert (warning["code"], len(warning["terms"])) == ("separation", 1)
    model = {"formula": "I(y > 0.5) ~ x", "family": "binomial", "absorb": ["a:b"]}
    assert "incidental_parameters" in codes(analyse("fit", data=DATA, model=model))


def test_collinearity_is_judged_within_the_levels():
    data = DATA | {"v": DATA["x"] + 10 * DATA["a"] + DATA["w"] / 10}
    for terms, warned in (("x + v + z", True), ("x + z + w", False)):
        fit = analyse("fit", data=data, model={"formula": f"y ~ {terms}", "absorb": ["a"]})
        assert ("collinearity" in codes(fit)) == warned


def test_an_absorbed_column_has_no_effect_of_its_own():
    model = pair("poisson", terms="x * a")[0]
    found = analyse("effects", data=DATA, model=model, kind="ratio", at={"a": 1})["effects"]
    assert [row["term"] for row in found] == ["x"]
    assert refusal("effects", data=DATA, model=model, term="a").field == "term"
    wild = {"scheme": "wild", "statistic": "effects"}
    assert refusal("bootstrap", data=DATA, model=model, **wild).field == "statistic"


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"absorb": ["a:"]}, "absorb"),
        ({"absorb": ["a:b", "b:a"]}, "absorb"),
        ({"absorb": ["nothing"]}, "absorb"),
        ({"absorb": ["w"]}, "absorb"),
        ({"absorb": [], "list_effects": True}, "list_effects"),
        ({"penalty": {"lambda": 1}}, "penalty"),
        ({"estimator": "bias_reduced"}, "estimator"),
    ],
)
def test_refusals(fields, field):
    assert refusal("fit", data=DATA, model=pair("poisson")[0] | fields).field == f"model.{field}"


def test_a_huge_factor_is_pointed_here():
    data = {"y": np.sin(np.arange(12_000)), "id": np.arange(12_000) // 2}
    assert "'absorb'" in str(refusal("fit", data=data, model={"formula": "y ~ factor(id)"}))
    fit = analyse("fit", data=data, model={"formula": "y ~ 1", "absorb": ["id"]})
    assert fit["summary"]["df_residual"] == 6000


@pytest.mark.parametrize(("compiled", "banded"), [(True, True), (True, False), (False, True)])
def test_a_long_chain_of_firms_is_projected_out(monkeypatch, compiled, banded):
    monkeypatch.setattr(kernel, "enabled", kernel.enabled and compiled)
    monkeypatch.setattr(reduced, "MOST_BAND_CELLS", reduced.MOST_BAND_CELLS * banded)
    random, row = np.random.default_rng(2), np.arange(6000)
    worker, firm = row // 4, (row + 1) // 20  # one worker in five moves, to the next firm
    weights = random.uniform(0.2, 5, 6000)
    left = random.normal(size=6000)
    left[row % 4 == 3] = 0
    stay = weights * (row % 4 < 3)
    left -= (np.bincount(worker, weights * left) / np.bincount(worker, stay))[worker] * (stay > 0)
    effects = random.normal(size=1500)[worker] + firm**1.5
    projection = Projection(Factors.of([worker, firm], [1500, 301]), weights, DEFAULT_LIMITS)
    within, found = projection.within(Matrix(6000, [left + effects, effects]))
    np.testing.assert_allclose(within.column(0), left, 0, 1e-5)
    assert found.converged
    assert found.explained.tolist() == [False, True]


@pytest.mark.parametrize("choices", [(-1.0, 1.0), (-1.0, -1.0, 0.0)])
def test_the_rows_that_two_factors_separate_are_those_of_the_linear_programme(choices):
    random = np.random.default_rng(3)
    for _ in range(8):
        factors = Factors.of(random.integers(9, size=(2, 36)), [9, 9])
        signs, dense = random.choice(choices, 36), factors.matrix.dense()
        basis = np.linalg.svd(dense, full_matrices=False)[0][:, : np.linalg.matrix_rank(dense)]
        gone, _ = uninformative_rows(factors, signs, np.full(36, 2.0))
        assert gone.tolist() == separated_rows(Matrix.from_dense(basis), signs).tolist()


def test_a_poisson_model_of_three_thinly_linked_factors_is_that_with_dummies():
    random, row = np.random.default_rng(5), np.arange(600)
    worker, firm, job = row // 6, (row + 1) // 30, (row + 14) // 100  # few workers ever move
    x = random.normal(size=600) + firm / 10
    count = 1 + random.poisson(np.exp(0.3 * x + random.normal(size=100)[worker]))
    data = {"count": count, "x": x, "worker": worker, "firm": firm, "job": job}
    models = (
        {"formula": "count ~ x", "absorb": ["worker", "firm", "job"]},
        {"formula": "count ~ factor(worker) + factor(firm) + factor(job) + x"},
    )
    ours, twin = (analyse("fit", data=data, model=one | {"family": "poisson"}) for one in models)
    for key in ("estimate", "std_error"):
        assert ours["coefficients"][0][key] == pytest.approx(twin["coefficients"][-1][key], 1e-7)
    for key in ("deviance", "df_residual"):
        assert ours["summary"][key] == pytest.approx(twin["summary"][key], 1e-9)


def test_rows_that_only_three_factors_together_separate_do_not_move_the_slope():
    """With a, b and c in {0, 1}, 2 − a − b − c is 0 in three cells, and 2 in the one of zeros."""
    random = np.random.default_rng(6)
    cells = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]]).repeat([40, 40, 40, 10], axis=0)
    x = random.normal(size=130)
    count = random.poisson(np.exp(1 + 0.4 * x)) * cells.any(axis=1)
    data = dict(zip("abc", cells.T, strict=True)) | {"x": x, "count": count}
    model = {"formula": "count ~ x", "family": "poisson", "absorb": list("abc")}
    whole, rest = (
        analyse("fit", data={name: values[:size] for name, values in data.items()}, model=model)
        for size in (130, 120)
    )
    assert "infinite_effects" in codes(whole)
    assert "infinite_effects" not in codes(rest)
    for key in ("estimate", "std_error"):
        assert whole["coefficients"][0][key] == pytest.approx(rest["coefficients"][0][key], 1e-6)
