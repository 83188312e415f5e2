import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import service
from service.analyses.core.catalogue import analyses
from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT
from service.engine.models.glm.problem import GlmProblem
from tests.support import analyse, codes, refusal

DATA = {"y": [0, 1, 0, 1, 1, 0], "dose": [1, 2, 3, 4, 5, 6], "g": list("abcabc")}


def test_challenger():
    """Dalal, Fowlkes and Hoadley (1989) print 15.043 and -0.2322."""
    intercept, slope = analyse("fit", **CHALLENGER_FIT)["coefficients"]
    assert intercept["estimate"] == pytest.approx(15.0429, abs=5e-5)
    assert slope["estimate"] == pytest.approx(-0.23216, abs=5e-6)


@pytest.mark.parametrize("name", analyses())
def test_every_example_works(name):
    assert "warnings" in analyse(name, **analyses()[name].example)


def test_a_gaussian_response_may_have_the_logit_link():
    """R: coef(glm(y ~ x, gaussian(make.link("logit")), epsilon = 1e-15))"""
    data = {"y": [0.1, 0.5, 0.3, 0.6, 0.7, 0.9], "x": [1, 2, 3, 4, 5, 6]}
    table = analyse("fit", data=data, model={"formula": "y ~ x", "link": "logit"})["coefficients"]
    assert [row["estimate"] for row in table] == pytest.approx([-2.103731, 0.620157], abs=1e-6)


def test_two_requests_fit_at_the_same_time(monkeypatch):
    both, fit = threading.Barrier(2), GlmProblem.fit

    def meeting(problem):
        both.wait(30)
        return fit(problem)

    monkeypatch.setattr(GlmProblem, "fit", meeting)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: analyse("fit", **CHALLENGER_FIT), range(2))
    assert first == second


def test_exponentiate_maps_estimates_and_limits():
    plain = analyse("fit", **CHALLENGER_FIT)["coefficients"][1]
    ratio = analyse("fit", **CHALLENGER_FIT, exponentiate=True)["coefficients"][1]
    for key in ("estimate", "conf_low", "conf_high"):
        assert ratio[key] == pytest.approx(np.exp(plain[key]))
    assert ratio["p_value"] == plain["p_value"]


def test_include_gives_what_the_separate_call_gives():
    options = {"new_data": {"temperature": [31]}}
    together = analyse("fit", **CHALLENGER_FIT, level=0.8, include={"predict": options})
    alone = analyse("predict", **CHALLENGER_FIT, level=0.8, **options)
    assert together["predict"]["predictions"] == alone["predictions"]


def test_rows_keep_their_numbers_when_others_are_absent_or_dropped():
    data = {"y": [1, None, 3, 2, 9, None], "x": [1, 2, 3, 4, 5, 6], "w": [1, 1, 0, 1, 1, 0]}
    result = analyse("predict", data=data, model={"formula": "y ~ x", "weights": "w"})
    assert result["predictions"]["row"] == [0, 3, 4]
    assert result["dropped_rows"] == [1]


def test_new_rows_that_cannot_be_predicted_are_null_and_flagged():
    data = {"a": list("ppqqpp"), "b": list("uuuuvv"), "y": [1, 2, 4, 6, 8, 9]}
    new = {"a": ["q", "q", None], "b": ["u", "v", "u"]}
    result = analyse("predict", data=data, model={"formula": "y ~ a * b"}, new_data=new)
    assert result["predictions"]["fit"] == [pytest.approx(5), None, None]
    assert {"not_estimable", "missing_values"} <= codes(result)


def test_an_interval_is_not_carried_across_the_pole_of_the_inverse_link():
    data = {"x": [1, 2, 3, 4, 5], "y": [1.0, 2.5, 1.2, 4.0, 3.0]}
    model = {"formula": "y ~ x", "family": "gamma"}
    limits = analyse("predict", data=data, model=model, new_data={"x": [6]})["predictions"]
    assert 0 < limits["conf_low"][0] < limits["fit"][0]
    assert limits["conf_high"] == [None]


@pytest.mark.parametrize(
    ("code", "model"),
    [
        (None, {"formula": "count ~ x + z", "family": "poisson"}),
        (None, {"formula": "noise ~ x * z + I(x^2) + I(x^3)"}),
        ("overdispersion", {"formula": "spread ~ x", "family": "poisson"}),
        ("few_events", {"formula": "rare ~ x + z", "family": "binomial"}),
        ("collinearity", {"formula": "noise ~ x + z + twin"}),
        ("perfect_fit", {"formula": "I(2 * x) ~ x"}),
        ("non_integer_counts", {"formula": "I(count + 0.5) ~ x", "family": "poisson"}),
    ],
)
def test_advice(code, model):
    random = np.random.default_rng(1)
    x, z, noise = random.uniform(5, 6, size=(3, 300))
    data = {"x": x, "z": z, "noise": noise, "twin": x + random.normal(size=300) / 50}
    data |= {"count": random.poisson(x), "spread": random.poisson(x * random.gamma(1, size=300))}
    data["rare"] = np.arange(300) < 8
    assert codes(analyse("fit", data=data, model=model)) == ({code} if code else set())


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        ({"model": {"formula": "y ~ dose", "weigths": "dose"}}, "model.weigths", "mean 'weights'"),
        ({"model": {"formula": "y ~ dose", "family": "binomal"}}, "model.family", "binomial"),
        ({"model": {"formula": "y ~ dose", "type": "other"}}, "model", "'type'"),
        ({"model": {"formula": "y ~ dose", "theta": 2}}, "model.theta", "negative_binomial"),
        ({"model": {"formula": "y ~ dose", "family": "tweedie"}}, "model.variance_power", "1.5"),
        ({"model": {"formula": "dose ~ y", "link": "logit"}}, "model.link", "3.5"),
        ({"model": {"formula": "y ~ dose", "weights": "w"}}, "model.weights", "no column 'w'"),
        ({"model": {"formula": "y ~ g", "levels": {"G": ["a"]}}}, "model.levels", "mean 'g'"),
        ({"model": {"formula": "dose ~ y", "family": "binomial"}}, "model.formula", "2 in row 1"),
        ({"model": {"formula": "y ~ dose", "family": "gamma"}}, "model.formula", "0 in row 0"),
        ({"model": {"formula": "g ~ dose", "family": "binomial"}}, "model.formula", "multinomial"),
        ({"model": {"formula": "y ~ dose"}, "level": 95}, "level", "95"),
        ({"model": {"formula": "y ~ dose"}, "include": ["predit"]}, "include", "mean 'predict'"),
        ({"model": {"formula": "y ~ dose"}, "dataset_id": "a"}, "dataset_id", "not both"),
        ({}, "model", "model_id"),
    ],
)
def test_refusals_name_the_field(body, field, words):
    error = refusal("fit", data=DATA, **body)
    assert error.field == field
    assert words in error.detail


def test_the_python_interface_fits_a_data_frame_once():
    with pytest.warns(service.FitWarning, match="few_events"):
        fit = service.fit(pd.DataFrame(CHALLENGER), "failure ~ temperature", family="binomial")
    intercept, slope = (row["estimate"] for row in fit.result["coefficients"])
    predicted = fit.analyse("predict", new_data={"temperature": [31]}, scale="link")
    assert predicted["predictions"]["fit"][0] == pytest.approx(intercept + 31 * slope)
    with pytest.raises(service.InputError, match="Did you mean 'fit'"):
        service.analyse("fitt")


def test_the_python_interface_loads_no_web_layer():
    script = (
        "import sys, service; service.fit({'x': [1, 2, 4], 'y': [1, 3, 4]}, 'y ~ x');"
        "print({'fastapi', 'starlette', 'sqlalchemy', 'pandas', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
