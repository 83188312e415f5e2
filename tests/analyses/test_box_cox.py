import numpy as np
import pytest
from scipy import special, stats

from tests.analyses.diagnostic_cases import DATA, MODELS, R, assert_same, repeated
from tests.support import analyse, codes, refusal

MODEL = {"formula": "positive ~ x + g"}


def box_cox(model=MODEL, data=DATA, **options):
    return analyse("box-cox", data=data, model=model, **options)


def test_the_estimate_matches_car_and_the_profile_mass():
    found = box_cox(MODEL | {"weights": "w"})
    assert found["lambda"] == pytest.approx(R["box_cox"]["lambda"], abs=1e-4)
    profile = np.array(box_cox(lambdas=[-1, 0, 0.5, 1])["profile"]["log_likelihood"])
    assert profile - profile[3] == pytest.approx(R["box_cox"]["profile"])


def test_the_limits_are_where_the_test_starts_to_reject():
    found = box_cox(level=0.9)
    at_limits = box_cox(lambdas=[found["conf_low"], found["conf_high"]])["profile"]
    drop = found["log_likelihood"] - np.array(at_limits["log_likelihood"])
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.9, 1))


@pytest.mark.parametrize("terms", ["x + I(2 * x)", "0 + g", "0 + z"])
def test_the_profile_is_the_likelihood_of_the_transformed_model(terms):
    y, model = DATA["y"], {"formula": f"y ~ {terms}", "weights": "w"}
    bent = analyse("fit", data=DATA | {"y": special.boxcox(y, 0.4)}, model=model)["summary"]
    found = box_cox(model, lambdas=[0.4])["profile"]["log_likelihood"]
    assert found == pytest.approx([bent["log_likelihood"] - 0.6 * np.log(y).sum()])


def test_frequency_weights_are_repeated_rows_and_units_do_not_matter():
    assert_same(box_cox(MODEL | {"frequency_weights": "w"}), box_cox(data=repeated()), rel=1e-4)
    huge = box_cox(data=DATA | {"positive": DATA["positive"] * 1e80})
    assert huge["lambda"] == pytest.approx(box_cox()["lambda"], abs=1e-6)


def test_a_flat_likelihood_gives_no_estimate():
    found = box_cox({"formula": "I(1e6 + y) ~ x"})
    assert found["lambda"] is None
    assert "boundary" in codes(found)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (MODELS["gamma"], "least squares"),
        ({"formula": "x ~ z"}, "positive"),
        ({"formula": "y ~ offset(z)"}, "offset"),
    ],
)
def test_refusals(model, words):
    assert words in refusal("box-cox", data=DATA, model=model).detail
