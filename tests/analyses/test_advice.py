"""A warning comes exactly when it is due, and each remedy that it names works."""

import numpy as np
import pytest
from scipy import special, stats

from service import Fit
from service import analyse as run
from service.analyses.core.catalogue import Call, analyses
from service.engine.numerics.spread import Spread
from service.engine.protocol import variances

N = 400


def _data():
    random = np.random.default_rng(3)
    x, z = random.normal(size=(2, N))
    unit, shared = np.repeat(np.arange(N // 4), 4), random.normal(size=N // 4).repeat(4)
    wide, kept = random.negative_binomial(1.5, 1.5 / 11.5, N), random.random(N) > 0.3
    hits = random.binomial(20, random.beta(3, 3, N))
    plain_hits = random.binomial(20, 0.5, N)
    mixed = np.array([random.multinomial(20, p) for p in random.dirichlet([2, 2, 2], N)])
    even = random.multinomial(20, [0.5, 0.3, 0.2], N)
    survey = random.lognormal(6, 0.7, N)
    return {
        "x": x,
        "z": z,
        "twin": x + z / 50,
        "row": np.arange(N),
        "unit": unit,
        "period": np.arange(N) % 4,
        "arm": random.choice(["a", "b"], N),
        "y": random.normal(size=N),
        "positive": random.gamma(4, size=N),
        "grouped": shared + random.normal(size=N),
        "tied": shared + z,
        "event": random.integers(0, 2, N),
        "chosen": (np.arange(N) % 4 == random.integers(0, 4, N // 4).repeat(4)).astype(int),
        "rare": (np.arange(N) % 30 == 0).astype(int),
        "rare_grade": np.where(np.arange(N) % 60 == 0, 3, 1 + (np.arange(N) % 60 == 1)),
        "grade": random.integers(1, 4, N),
        "fanned": np.digitize(np.exp(x) * random.logistic(size=N), [-1, 1]),
        "count": random.poisson(4, N),
        "gapped": random.poisson(4, N) * kept,
        "wide": wide,
        "wide_gapped": wide * kept,
        "hits": hits,
        "plain_hits": plain_hits,
        "trials": np.full(N, 20),
        **dict(zip("abc", mixed.T, strict=True)),
        **dict(zip("def", even.T, strict=True)),
        "survey": survey,
        "whole": survey.round(),
        "by_unit": survey[unit].round(),
        "few": random.integers(1, 6, N),
    }


DATA = _data()
DATA["exposed"] = np.random.default_rng(4).poisson(DATA["positive"])
POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}
PANEL = {"type": "panel", "entity": "unit", "time": "period"}
RIDGE = {"penalty": {"alpha": 0, "lambda": 0.1}}
CELLS = {"arm": ["A", "B", "A", "B"], "bought": [1, 1, 0, 0], "n": [500, 560, 9500, 9440]}


def said(result):
    return {warning["code"]: warning["message"] for warning in result["warnings"]}


def fit(formula, model, data=DATA, **request):
    return run("fit", data=data, model={"formula": formula, **model}, **request)


# The words of each remedy, and what they change in the model and in the request.
REMEDIES = {
    "quasipoisson": ({"family": "quasipoisson", "theta": None}, {}),
    "negative_binomial": ({"family": "negative_binomial"}, {}),
    "quasibinomial": ({"family": "quasibinomial"}, {}),
    "leaving out 'theta'": ({"theta": None}, {}),
    "'covariance' HC1": ({}, {"covariance": "HC1"}),
    "'cluster'": ({}, {"cluster": "row"}),
    "'multinomial'": ({"type": "multinomial"}, {}),
    "'within'": ({"effects": "within"}, {}),
    "'random'": ({"effects": "random"}, {}),
    "'bias_reduced'": ({"estimator": "bias_reduced"}, {}),
    "ridge 'penalty'": (RIDGE, {}),
}
DOUBTFUL = [
    ("overdispersion", "wide ~ x", POISSON),
    ("overdispersion", "wide ~ s(x)", POISSON),
    ("overdispersion", "wide ~ x", {"family": "negative_binomial", "theta": 20}),
    ("overdispersion", "wide ~ s(x)", {"family": "negative_binomial", "theta": 20}),
    ("overdispersion", "cbind(hits, 20 - hits) ~ x", BINOMIAL),
    ("overdispersion", "I(hits / 20) ~ s(x)", BINOMIAL | {"weights": "trials"}),
    ("overdispersion", "wide_gapped ~ x", {"type": "hurdle"}),
    ("overdispersion", "wide_gapped ~ x | 1", {"type": "zero_inflated"}),
    *[
        ("overdispersion", "cbind(a, b, c) ~ x", {"type": kind})
        for kind in ("multinomial", "ordinal", "sequential")
    ],
    *[
        ("weights_as_counts", formula, model | {"weights": weights})
        for weights in ("survey", "whole")
        for formula, model in [
            ("event ~ x", BINOMIAL),
            ("event ~ arm", BINOMIAL),
            ("count ~ x", POISSON),
            ("wide ~ x", {"family": "negative_binomial"}),
            ("wide ~ x", {"type": "nb1"}),
            ("gapped ~ x", {"type": "hurdle"}),
            ("gapped ~ x", {"type": "zero_inflated"}),
            ("grade ~ arm", {"type": "multinomial"}),
            ("grade ~ x", {"type": "ordinal"}),
            ("grade ~ x", {"type": "sequential"}),
        ]
    ],
    ("weights_as_counts", "event ~ x", BINOMIAL | {"weights": "few"}),
    ("weights_as_counts", "event ~ s(x)", BINOMIAL | {"weights": "whole"}),
    (
        "weights_as_counts",
        "chosen ~ x",
        {"type": "conditional_logit", "strata": "unit", "weights": "by_unit"},
    ),
    ("weights_not_precisions", "y ~ x", {"weights": "survey"}),
    ("weights_not_precisions", "event ~ x", {"family": "quasibinomial", "weights": "whole"}),
    ("unequal_variances", "I(y * exp(x)) ~ x + z", {}),
    ("assumption_rejected", "fanned ~ x + z", {"type": "ordinal"}),
    ("assumption_rejected", "grouped ~ tied", PANEL | {"effects": "random"}),
    ("assumption_rejected", "grouped ~ x", PANEL | {"effects": "pooled"}),
    ("few_events", "rare ~ x + z", BINOMIAL),
    ("few_events", "rare ~ x + z", POISSON),
    ("non_integer_counts", "positive ~ x", POISSON),
    ("non_integer_counts", "positive ~ s(x)", POISSON),
    ("collinearity", "y ~ x + twin", {}),
]


@pytest.mark.parametrize(("code", "formula", "model"), DOUBTFUL)
def test_each_remedy_is_accepted_and_ends_the_warning(code, formula, model):
    advice = said(fit(formula, model))[code].rpartition(". ")[2]
    named = [change for words, change in REMEDIES.items() if words in advice]
    if "'sampling_weights'" in advice:
        named.append(({"weights": None, "sampling_weights": model["weights"]}, {}))
    assert named
    for change, request in named:
        assert code not in said(fit(formula, model | change, **request))


@pytest.mark.parametrize(
    ("code", "formula", "model"),
    [
        ("overdispersion", "wide ~ x", POISSON | RIDGE),
        ("non_integer_counts", "positive ~ x", POISSON | RIDGE),
        ("collinearity", "count ~ x + twin", POISSON | {"estimator": "bias_reduced"}),
        ("few_events", "rare ~ s(x) + z", BINOMIAL),
        ("few_events", "rare_grade ~ x + z", {"type": "ordinal"}),
        ("few_events", "rare_grade ~ x", {"type": "multinomial"}),
        ("few_events", "I(rare * count) ~ x + z", {"type": "hurdle"}),
        ("few_events", "rare ~ x + z", {"type": "conditional_logit", "strata": "unit"}),
    ],
)
def test_a_model_is_not_sent_to_options_that_it_lacks(code, formula, model):
    assert not any(words in said(fit(formula, model))[code] for words in REMEDIES)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("count ~ s(x)", POISSON),
        ("cbind(plain_hits, 20 - plain_hits) ~ x", BINOMIAL),
        ("I(plain_hits / 20) ~ x", BINOMIAL | {"weights": "trials"}),
        ("I(exposed / positive) ~ x", POISSON | {"weights": "positive"}),
        ("gapped ~ x", {"type": "hurdle"}),
        ("gapped ~ x", {"type": "zero_inflated"}),
        ("cbind(d, e, f) ~ x", {"type": "multinomial"}),
        ("grade ~ x", {"type": "ordinal"}),
        ("I(y / sqrt(survey)) ~ x", {"weights": "survey"}),
        ("grouped ~ x", PANEL | {"effects": "random"}),
        ("grouped ~ tied", PANEL | {"effects": "within"}),
    ],
)
def test_a_true_model_has_no_warning(formula, model):
    assert not said(fit(formula, model))


def test_what_a_penalty_leaves_unfitted_is_not_overdispersion():
    data = {"x": DATA["x"], "y": np.random.default_rng(0).poisson(np.exp(2 + DATA["x"]))}
    model = POISSON | {"penalty": {"alpha": 0, "lambda": 50}}
    assert set(said(fit("y ~ x", model, data))) == {"shrunken"}


@pytest.mark.parametrize("size", [150, 1500, 30_000])
@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("event ~ x", BINOMIAL),
        ("event ~ arm", BINOMIAL),
        ("count ~ x", POISSON),
        ("count ~ arm", POISSON),
        ("grade ~ x + arm", {"type": "multinomial"}),
    ],
)
def test_counts_of_cells_are_neither_a_survey_nor_overdispersed(formula, model, size):
    random, response = np.random.default_rng(size), formula.split()[0]
    x, arm, day = (random.integers(0, top, size) for top in (8, 2, 6))
    outcome = {
        "event": random.random(size) < special.expit(x / 4 - 1.5),
        "count": random.poisson(3, size),
        "grade": random.integers(0, 3, size),
    }[response]
    cells, n = np.unique(np.column_stack([x, arm, day, outcome]), axis=0, return_counts=True)
    data = dict(zip(("x", "arm", "day", response), cells.T, strict=True)) | {"n": n}
    assert not said(fit(formula, model | {"weights": "n"}, data))


def test_four_cells_of_an_experiment():
    assert not said(fit("bought ~ arm", BINOMIAL | {"weights": "n"}, CELLS))
    quasi = said(fit("bought ~ arm", {"family": "quasibinomial", "weights": "n"}, CELLS))
    assert "'frequency_weights'" in quasi["weights_not_precisions"]
    model = {"formula": "bought ~ arm", "weights": "n"} | BINOMIAL
    assert not said(run("roc", data=CELLS, model=model))


def test_the_sandwich_gives_survey_weights_the_errors_of_their_rows():
    # The variance of a weighted share p is Σw²(y − p)²/(Σw)², and d logit p = dp/(p(1 − p)).
    w, y = DATA["whole"], DATA["event"]
    p = w @ y / w.sum()
    expected = np.linalg.norm(w * (y - p)) / w.sum() / (p * (1 - p))
    for model in (BINOMIAL, {"type": "multinomial"}):
        found = fit("event ~ 1", model | {"weights": "whole"}, covariance="HC0")
        assert found["coefficients"][0]["std_error"] == pytest.approx(expected)


def test_a_roc_curve_says_how_to_scale_survey_weights():
    model = {"formula": "event ~ x", "family": "quasibinomial", "weights": "whole"}
    w = DATA["whole"]
    assert (
        f"by {w @ w / w.sum():.4g},"
        in said(run("roc", data=DATA, model=model))["weights_as_counts"]
    )
    scaled = run("roc", data=DATA | {"whole": w * w.sum() / (w @ w)}, model=model)
    assert "weights_as_counts" not in said(scaled)
    effective = w.sum() ** 2 / (w @ w)
    assert scaled["auc_std_error"] == pytest.approx((3 * effective) ** -0.5, rel=0.1)


def test_a_sandwich_ends_a_warning_only_where_it_is_used():
    body = {"data": DATA, "model": {"formula": "wide ~ x"} | POISSON, "covariance": "HC1"}
    stored = Fit(Call(analyses()["fit"], body))
    assert not said(stored.result)
    assert not said(stored.analyse("predict"))
    assert not said(stored.analyse("anova", test="wald"))
    assert "does not rest on it" in said(stored.analyse("residuals"))["overdispersion"]
    included = stored.analyse("fit", include=["residuals", "effects"])
    assert [set(said(included[name])) for name in ("residuals", "effects")] == [
        {"overdispersion"},
        set(),
    ]
    (plain,) = stored.analyse("fit", covariance="model")["warnings"]
    assert "'covariance' HC1" in plain["message"]


def test_a_sandwich_over_individuals_does_not_mend_counts_of_classes():
    found = fit("cbind(a, b, c) ~ x", {"type": "multinomial"}, covariance="HC1")
    assert "overdispersion" in said(found)


def test_a_rejection_names_the_terms_at_fault():
    (warning,) = fit("fanned ~ x + z", {"type": "ordinal"})["warnings"]
    assert warning["terms"] == ["x"]


def test_hausmans_noise_is_no_rejection():
    random, reported, warned = np.random.default_rng(0), 0, 0
    for _ in range(120):
        x, noise = random.normal(size=(2, 100))
        data = {"x": x, "y": x + noise + random.normal(size=25).repeat(4)}
        data |= {name: DATA[name][:100] for name in ("unit", "period")}
        found = fit("y ~ x", PANEL | {"effects": "random"}, data)
        reported += found["details"].hausman.p_value < 0.005
        warned += "assumption_rejected" in said(found)
    assert warned <= 2 < reported


def test_large_counts_have_pearsons_test():
    residuals, none = np.random.default_rng(0).normal(size=30) * 1.3, np.zeros(30)
    ratio, p_value = Spread(residuals, none, none, None, 4).test()
    assert ratio == pytest.approx(residuals @ residuals / 26)
    assert p_value == pytest.approx(stats.chi2.sf(residuals @ residuals, 26))


@pytest.mark.parametrize(("mean", "curvature"), [(0.05, 0), (3, 0), (1, -1 / 4), (2, 1)])
def test_the_test_of_spread_keeps_its_size(mean, curvature):
    random, shape = np.random.default_rng(1), (1500, 200)
    if curvature:
        draws = random.binomial(4, 0.25, shape)
        draws = draws if curvature < 0 else random.negative_binomial(1, 1 / 3, shape)
    else:
        draws = random.poisson(mean, shape)
    c = np.full(200, curvature)
    p_values = [
        Spread.of(y, np.full(200, y.mean()), c, None, 1).test()[1] for y in draws if y.any()
    ]
    assert 0.001 < np.mean(np.array(p_values) < 0.01) < 0.022


@pytest.mark.parametrize("repeated", [0, 1])
def test_koenkers_statistic_is_n_times_r_squared(repeated):
    x, noise = np.random.default_rng(5).normal(size=(2, 300))
    squares = noise**2 / np.mean(noise**2)
    design = np.column_stack([np.ones(300), x, *[2 * x] * repeated])
    expected = stats.chi2.sf(300 * np.corrcoef(x, squares)[0, 1] ** 2, 1)
    assert variances._koenker_p(squares, design, np.ones(300)) == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("size", [600, 20_000])
def test_unequal_variances_are_reported_as_the_sandwich_measures_them(size):
    x, noise = np.random.default_rng(4).normal(size=(2, size))
    data = {"x": x, "even": x + noise, "fanned": x + noise * np.exp(x / 2)}
    assert not said(fit("even ~ x", {}, data))
    plain, robust = fit("fanned ~ x", {}, data), fit("fanned ~ x", {}, data, covariance="HC2")
    factor = robust["coefficients"][1]["std_error"] / plain["coefficients"][1]["std_error"]
    reported = float(said(plain)["unequal_variances"].split("up to ")[1].split(". ")[0])
    assert reported == pytest.approx(factor, abs=0.15)
