import numpy as np
import pytest
from scipy import special, stats

from service.engine.families import tweedie
from tests.support import analyse, codes, column, reference, refusal

R = reference("insurance")
DATA, POWERS = R["data"], R["powers"]
MODEL = {"formula": "cost ~ x + g", "family": "tweedie", "variance_power": "estimate"}


def fit(data=DATA, **model):
    return analyse("fit", data=data, model=MODEL | model)


@pytest.mark.parametrize(
    ("name", "model"), [("plain", {}), ("weighted", {"weights": "w", "offset": "o"})]
)
def test_the_estimate_matches_a_profile_in_r(name, model):
    result, expected = fit(**model), POWERS[name]
    for key, value in expected["summary"].items():
        assert result["summary"][key] == pytest.approx(value, rel=1e-4 if "error" in key else 1e-6)
    found = [column(result["coefficients"], key) for key in ("estimate", "std_error")]
    np.testing.assert_allclose(np.transpose(found), expected["coefficients"], rtol=1e-5)


def test_aic_counts_the_power_and_the_dispersion():
    assert fit()["summary"]["aic"] == pytest.approx(POWERS["glmmTMB_aic"], abs=1e-5)


def test_a_given_power_still_has_no_likelihood():
    summary = fit(variance_power=1.5)["summary"]
    assert summary["aic"] is None
    assert "variance_power" not in summary


def test_the_limits_follow_the_level():
    summary = analyse("fit", data=DATA, model=MODEL, level=0.5)["summary"]
    margin = stats.norm.ppf(0.75) * summary["variance_power_std_error"]
    limits = [summary[f"variance_power_conf_{end}"] for end in ("low", "high")]
    assert limits == pytest.approx(
        summary["variance_power"] + np.array([-margin, margin]), abs=1e-3
    )


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.99])
def test_the_series_is_the_whole_sum_and_has_its_derivatives(power):
    logs = np.linspace(-12, 8, 60)
    amounts, rates, shape = np.arange(1, 4000)[:, None], np.exp(logs), (2 - power) / (power - 1)
    terms = stats.poisson.logpmf(amounts, rates)
    terms += stats.gamma.logpdf(1, amounts * shape, scale=1 / (rates * shape))
    value, slope, bend, _ = tweedie.series(logs, power)
    np.testing.assert_allclose(value, special.logsumexp(terms, axis=0), rtol=1e-9, atol=1e-9)
    change = (tweedie.series(logs + 1e-6, power) - tweedie.series(logs - 1e-6, power)) / 2e-6
    np.testing.assert_allclose([slope, bend], change[:2], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("power", [1.01, 1.3, 1.9])
def test_the_grid_gives_the_sums_of_the_rows(power):
    random = np.random.default_rng(0)
    logs, weights = random.uniform(-0.5, 1.5, 6000), random.uniform(size=(2, 6000))
    nodes, spread = tweedie.condensed(logs, weights, (power - 1) / tweedie.NODES_PER_BEND)
    assert len(nodes) < len(logs)
    found, plain = tweedie.series(nodes, power) @ spread.T, tweedie.series(logs, power) @ weights.T
    np.testing.assert_allclose(found, plain, rtol=1e-9)


def test_units_and_frequency_weights_do_not_move_the_power():
    copies = np.arange(150) % 3
    repeated = {name: np.repeat(values, copies) for name, values in DATA.items()}
    plain = fit(repeated)["summary"]
    counted = fit(DATA | {"n": copies}, frequency_weights="n")["summary"]
    assert counted == pytest.approx(plain, rel=1e-6)
    scaled = fit(repeated, formula="I(cost * 1e9) ~ x + g")["summary"]
    assert scaled["variance_power"] == pytest.approx(plain["variance_power"], abs=1e-8)


@pytest.mark.parametrize(
    ("smaller", "likelihood", "df"),
    [
        ({"formula": "cost ~ 1"}, POWERS["null"]["summary"]["log_likelihood"], 3),
        ({"variance_power": 1.5}, POWERS["plain"]["at_half"], 1),
    ],
)
def test_compare_takes_the_ratio_of_likelihoods(smaller, likelihood, df):
    row = analyse("compare", data=DATA, models=[MODEL | smaller, MODEL])["table"][1]
    statistic = 2 * (POWERS["plain"]["summary"]["log_likelihood"] - likelihood)
    assert row["statistic"] == pytest.approx(statistic, rel=1e-6)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(statistic, df), rel=1e-5)


def test_a_likelihood_with_zeros_is_not_ranked_against_a_density():
    models = [MODEL, {"formula": "cost ~ x + g"}]
    assert "not_comparable" in codes(analyse("compare", data=DATA, models=models))


@pytest.mark.parametrize("name", ["residuals", "anova", "intervals"])
def test_analyses_hold_the_power_at_its_estimate(name):
    given = MODEL | {"variance_power": fit()["summary"]["variance_power"]}
    options = {"seed": 1, "kinds": ["quantile"]} if name == "residuals" else {}
    key, field = {"anova": ("table", "p_value"), "intervals": ("intervals", "conf_low")}.get(
        name, ("residuals", None)
    )
    ours, theirs = (analyse(name, data=DATA, model=one, **options)[key] for one in (MODEL, given))
    ours, theirs = (column(one, field) if field else one["quantile"] for one in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize(("response", "end"), [("I(size^4)", 1.99), ("event", 1.01)])
def test_an_end_of_the_range_is_a_boundary(response, end):
    result = fit(formula=f"{response} ~ x")
    assert result["summary"]["variance_power"] == end
    assert result["summary"]["variance_power_conf_low"] is None
    assert "boundary" in codes(result)


def test_few_amounts_are_warned():
    assert "small_sample" in codes(fit(subset="fold == 1"))
    assert "small_sample" not in codes(fit())


@pytest.mark.parametrize(
    "model",
    [
        {"family": "quasi"},
        {"type": "gam", "formula": "cost ~ s(x)"},
        {"formula": "I(0 * cost) ~ x"},
        {"formula": "exp(x) ~ x"},
    ],
)
def test_refusals(model):
    assert refusal("fit", data=DATA, model=MODEL | model).field == "model.variance_power"
