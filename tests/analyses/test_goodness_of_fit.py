import numpy as np
import pytest
from scipy import stats

from tests.analyses.diagnostic_cases import (
    DATA,
    LOGIT,
    MODELS,
    N,
    R,
    assert_same,
    repeated,
    trial_by_trial,
)
from tests.support import analyse, codes, column, refusal

NEGATIVE_BINOMIAL = MODELS["poisson"] | {"family": "negative_binomial"}


def goodness(model, data=DATA, **options):
    return analyse("goodness-of-fit", data=data, model=model, **options)


@pytest.mark.parametrize("binning", ["quantile", "fixed"])
def test_hosmer_lemeshow_under_ties(binning):
    found = goodness(LOGIT | {"formula": "event ~ grade + g"}, binning=binning)["hosmer_lemeshow"]
    events = column(found["table"], "events").tolist()
    assert_same(found | {"events": events}, R["hosmer_lemeshow"][binning])


def test_stukel_and_osius_rojek_match_their_recipes_in_r():
    found = goodness(LOGIT | {"formula": "event ~ x + z + w + m"})
    assert found["stukel"]["statistic"] == pytest.approx(R["stukel"], rel=1e-6)
    assert found["stukel"]["df"] == 2
    assert found["osius_rojek"]["statistic"] == pytest.approx(R["osius_rojek"], rel=1e-6)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negative_binomial"])
def test_overdispersion_is_tested_on_the_poisson_fit(family):
    found = goodness(MODELS["poisson"] | {"family": family})
    assert found["overdispersion"]["statistic"] == pytest.approx(R["overdispersion"])
    ratio = found["overdispersion_lr"]
    assert ratio["statistic"] == pytest.approx(R["overdispersion_lr"])
    assert ratio["p_value"] == pytest.approx(stats.chi2.sf(ratio["statistic"], 1) / 2, abs=0)


def test_underdispersed_counts_give_no_evidence():
    found = goodness({"formula": "w ~ x", "family": "poisson"})["overdispersion_lr"]
    assert (found["statistic"], found["p_value"], found["theta"]) == (0, 1, None)


def test_the_negative_binomial_null_model_has_its_own_theta():
    found = goodness(NEGATIVE_BINOMIAL)
    assert found["pseudo_r2"]["mcfadden"] == pytest.approx(R["mcfadden_nb"])
    assert found["deviance"]["p_value"] is None
    assert "theta_estimated" in codes(found)


@pytest.mark.parametrize("model", [LOGIT, MODELS["grouped"], MODELS["poisson"], NEGATIVE_BINOMIAL])
def test_frequency_weights_are_repeated_rows(model):
    counted = goodness(model | {"frequency_weights": "w"})
    assert_same(counted, goodness(model, repeated()), rel=1e-6)


def test_grouping_the_trials_changes_only_the_tests_against_the_saturated_model():
    grouped = goodness({"formula": "cbind(k, m - k) ~ x + g", "family": "binomial"})
    singly = goodness({"formula": "k ~ x + g", "family": "binomial"}, trial_by_trial())
    assert_same(grouped, singly, skip=["deviance", "pearson", "deviance_explained", "warnings"])


def test_chi_square_p_values_need_large_expected_counts():
    random = np.random.default_rng(0)
    data = {"x": DATA["x"], "many": random.poisson(30, N), "few": random.poisson(0.4, N)}
    many, few = (
        goodness({"formula": f"{y} ~ x", "family": "poisson"}, data) for y in data if y != "x"
    )
    for test in ("deviance", "pearson"):
        assert many[test]["p_value"] == pytest.approx(stats.chi2.sf(many[test]["statistic"], N - 2))
        assert few[test]["p_value"] is None
    assert "sparse_data" in codes(few) - codes(many)


def test_weighted_single_trials_are_still_sparse():
    found = goodness(LOGIT | {"weights": "many"}, DATA | {"many": 100 * DATA["w"]})
    assert found["deviance"]["p_value"] is found["pearson"]["p_value"] is None


def test_least_squares_has_only_its_r_squared():
    found = goodness(MODELS["least_squares"])
    r_squared = analyse("fit", data=DATA, model=MODELS["least_squares"])["summary"]["r_squared"]
    assert found.pop("deviance_explained") == pytest.approx(r_squared)
    expected = {"mcfadden": None, "cox_snell": pytest.approx(r_squared), "nagelkerke": None}
    assert found.pop("pseudo_r2") == expected
    assert not any(found.values())


@pytest.mark.parametrize("formula", ["event ~ 1", "event ~ g", "I(x > 0) ~ x"])
def test_saturated_and_separated_models_have_no_p_values(formula):
    found = goodness(LOGIT | {"formula": formula})
    assert found["osius_rojek"] is found["stukel"] is found["hosmer_lemeshow"]["p_value"] is None


def test_groups_are_refused_where_there_are_none():
    assert (
        refusal("goodness-of-fit", data=DATA, model=MODELS["poisson"], groups=5).field == "groups"
    )
