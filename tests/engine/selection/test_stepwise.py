import numpy as np
import pytest

from service.analyses.select import stepwise
from service.engine.selection.trials import FormulaTrials
from tests.support import analyse, codes, column, reference, refusal

R = reference("selection")
DATA = R["data"]


@pytest.fixture(params=["columns", "formulas"])
def either_kind_of_trial(request, monkeypatch):
    if request.param == "formulas":
        monkeypatch.setattr(stepwise, "trials_for", FormulaTrials)


@pytest.mark.parametrize("name", R["steps"])
@pytest.mark.usefixtures("either_kind_of_trial")
def test_steps_match_r(name):
    case = R["steps"][name]
    result = analyse("select", data=DATA, **case["request"])
    steps, signs = result["steps"], {"add": "+", "drop": "-"}
    moves = [(signs[step["action"]], set(step["term"].split(":"))) for step in steps[1:]]
    assert moves == [(text[0], set(text[2:].split(":"))) for text in case["step"][1:]]
    for key in ("df", "deviance", "df_residual", "residual_deviance"):
        np.testing.assert_allclose(column(steps, key), np.array(case[key], float), 1e-6, 1e-7)
    # R's step charges 2 for an estimated dispersion whatever the criterion; its BIC() does not.
    shift = (np.log(90) - 2) * (name == "forward")
    np.testing.assert_allclose(column(steps, result["criterion"]) - shift, case["score"], 1e-8)
    assert "selected_terms" in codes(result)
    assert ("more_rows" in codes(result)) == (name == "missing")
    if name != "missing":
        refit = analyse("fit", data=DATA, model=result["model"])
        assert refit["summary"]["aic"] == pytest.approx(steps[-1]["aic"])


@pytest.mark.parametrize("name", R["others"])
def test_other_likelihoods_match_r(name):
    counts = name == "negative_binomial"
    formula = f"{'count' if counts else 'class'} ~ a * h + b + c + e + g"
    model = {"formula": formula, "family" if counts else "type": name}
    result = analyse("select", data=DATA, model=model, direction="backward")
    assert set(result["terms"]) == set(R["others"][name]["terms"])
    assert result["steps"][-1]["aic"] == pytest.approx(R["others"][name]["aic"], rel=1e-6)


def test_each_part_of_a_hurdle_has_its_own_terms():
    model = {"type": "hurdle", "formula": "count ~ a + b + c"}
    result = analyse("select", data=DATA, model=model, keep=["zero_c"])
    zero = {"formula": "I(count > 0) ~ a + b + c", "family": "binomial"}
    alone = analyse("select", data=DATA, model=zero, keep=["c"])["terms"]
    assert [term[5:] for term in result["terms"] if term.startswith("zero_")] == alone
    assert "count_a" in result["terms"]
    refit = analyse("fit", data=DATA, model=result["model"])
    assert refit["summary"]["aic"] == pytest.approx(result["steps"][-1]["aic"])


def test_keeping_an_interaction_keeps_its_margins():
    model = {"formula": "y ~ c * w + o"}
    result = analyse("select", data=DATA, model=model, keep=["w : c"], direction="forward")
    assert result["terms"] == ["c", "w", "c:w"]


def test_without_an_intercept_the_next_factor_takes_its_place():
    data = DATA | {"noise": ["s", "t"] * 45}
    result = analyse("select", data=data, model={"formula": "y ~ 0 + noise + g"}, criterion="bic")
    assert result["formula"] == "y ~ g - 1"
    assert result["steps"][-1]["df_residual"] == 87


def test_frequency_weights_repeat_rows():
    model = {"formula": "y ~ a * g + c + o + w"}
    repeated = {name: np.repeat(values, DATA["size"]).tolist() for name, values in DATA.items()}
    counted = analyse(
        "select", data=DATA, model=model | {"frequency_weights": "size"}, criterion="bic"
    )
    written = analyse("select", data=repeated, model=model, criterion="bic")
    assert len(written["steps"]) > 1
    np.testing.assert_allclose(column(counted["steps"], "bic"), column(written["steps"], "bic"))


def test_more_terms_than_rows_go_forward_only():
    random = np.random.default_rng(0)
    data = {f"x{index}": random.normal(size=8) for index in range(12)}
    data["y"] = 9 * data["x5"] + random.normal(size=8)
    request = {"data": data, "model": {"formula": "y ~ ."}}
    assert refusal("select", **request).code == "no_valid_fit"
    result = analyse("select", **request, direction="forward")
    assert result["steps"][1]["term"] == "x5"
    assert result["steps"][-1]["df_residual"] >= 1
    assert "step_limit" in codes(analyse("select", **request, direction="forward", max_steps=1))


def test_an_exact_fit_keeps_only_what_it_needs():
    result = analyse("select", data=DATA, model={"formula": "twice ~ a + b + c + e + g"})
    assert result["terms"] == ["a"]


@pytest.mark.parametrize(
    ("model", "options", "field"),
    [
        ({}, {"keep": ["c"]}, "keep"),
        ({}, {"start": ["a +"]}, "start"),
        ({}, {"folds": 5}, "folds"),
        ({"penalty": {"lambda": 1}}, {"method": "stepwise"}, "method"),
        ({"family": "quasipoisson"}, {}, "model.family"),
        ({"type": "gls"}, {}, "model.method"),
        ({"type": "mars"}, {}, "model.type"),
    ],
)
def test_refusals(model, options, field):
    model = {"formula": "count ~ a + b"} | model
    assert refusal("select", data=DATA, model=model, **options).field == field
