import numpy as np
import pytest

from tests.support import analyse, codes, column, reference, refusal
from tests.support.model_examples import EXAMPLES

DATA, KNOWN = reference("selection")["data"], reference("p_values")
WITHOUT_TESTS = ("lda", "mars", "tree", "random_forest", "principal_components", "penalised")


def select(model, data=DATA, **options):
    return analyse("select", data=data, model=model, criterion="p_value", **options)


def moves(steps):
    return [(step["action"], set(step["term"].split(":")), step["df"]) for step in steps]


@pytest.mark.parametrize("name", KNOWN)
def test_steps_are_those_of_drop1_and_add1(name):
    result, known = select(**KNOWN[name]["request"]), KNOWN[name]["steps"]
    steps = result["steps"][1:]
    assert moves(steps) == moves(known)
    tolerance = 1e-4 if name.startswith(("ordinal", "reml", "score")) else 1e-6
    for key in ("statistic", "p_value"):
        np.testing.assert_allclose(column(steps, key), column(known, key), tolerance)
    assert "selected_terms" in codes(result)


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_type_with_tests_eliminates_by_its_own_table(name):
    data, model = EXAMPLES[name]
    data = data | {"noise": np.random.default_rng(3).normal(size=len(data["x"])).tolist()}
    model = model | {"formula": model["formula"].replace("group", "group + noise")}
    if name in WITHOUT_TESTS:
        request = {"data": data, "model": model, "method": "stepwise", "criterion": "p_value"}
        assert refusal("select", **request).field in ("model.type", "method")
        return
    result = select(model, data, direction="backward")
    table = analyse("anova", data=data, model=model, type="II")
    weakest = max(table["table"], key=lambda row: row["p_value"])
    assert (result["test"], result["steps"][1]["term"]) == (table["test"], weakest["term"])
    assert result["steps"][1]["p_value"] == pytest.approx(weakest["p_value"], rel=1e-5)


def test_a_term_that_others_make_needless_leaves_again():
    random = np.random.default_rng(1)
    a, b, noise, error = random.normal(size=(4, 600))
    data = {"a": a, "b": b, "proxy": a + b + noise / 2, "y": a + b + error / 4}
    steps = select({"formula": "y ~ ."}, data, start=[], p_to_remove=0.001)["steps"]
    assert (steps[1]["action"], steps[1]["term"]) == ("add", "proxy")
    assert (steps[-1]["action"], steps[-1]["term"]) == ("drop", "proxy")


def test_forward_selection_needs_no_fit_of_the_empty_model():
    data, model = EXAMPLES["panel"]
    result = select(model | {"effects": "within"}, data, direction="forward")
    assert result["steps"][1]["term"] == "x"


def test_an_aliased_term_goes_first_and_a_kept_one_stays():
    result = select({"formula": "y ~ a + twice + c + o"}, keep=["o"], p_to_remove=0.001)
    first = result["steps"][1]
    assert (first["term"], first["df"], first["p_value"]) == ("twice", 0, None)
    assert result["terms"] == ["a", "o"]
    assert "step_limit" in codes(select({"formula": "y ~ a + twice + c + o"}, max_steps=1))


def test_frequency_weights_repeat_rows():
    model = {"formula": "event ~ a * g + c + holed + offset(o)", "family": "binomial"}
    repeated = {name: np.repeat(values, DATA["size"]).tolist() for name, values in DATA.items()}
    counted = select(model | {"frequency_weights": "size"}, p_to_remove=1e-4)["steps"][1:]
    written = select(model, repeated, p_to_remove=1e-4)["steps"][1:]
    assert len(written) > 1
    np.testing.assert_allclose(column(counted, "p_value"), column(written, "p_value"), 1e-6)


@pytest.mark.parametrize("criterion", ["bic", "p_value"])
def test_smooths_and_dispersion_terms_are_chosen_on_request(criterion):
    random = np.random.default_rng(4)
    x, z, u, error = random.uniform(-2, 2, size=(4, 200))
    data = {"x": x, "z": z, "u": u, "wave": np.sin(2 * x) + error / 4, "y": x + error * np.exp(z)}
    data["g"] = ["p", "q"] * 100
    request = {"data": data, "criterion": criterion, "direction": "backward"}
    gam = {"type": "gam", "formula": "wave ~ s(x, k = 8) + s(z, k = 4, by = g) + u"}
    assert "s(z" in analyse("select", model=gam, **request)["formula"]
    chosen = analyse("select", model=gam, **request, all_terms=True)
    assert (chosen["terms"], chosen["formula"]) == (["s(x)"], "wave ~ s(x, k = 8)")
    double = {"type": "double_glm", "formula": "y ~ x + u", "dispersion_formula": "~ z + u"}
    chosen = analyse("select", model=double, **request, all_terms=True)
    assert chosen["terms"] == ["x", "dispersion_z"]
    assert chosen["model"]["dispersion_formula"] == "~ z"


@pytest.mark.parametrize("seed", range(4))
def test_a_penalised_model_drops_a_term_by_its_row_in_the_table_of_terms(seed):
    x, u, error = np.random.default_rng(seed).uniform(-2, 2, size=(3, 80))
    data = {"x": x, "u": u, "y": np.sin(2 * x) + error}
    model = {"formula": "y ~ s(x, k = 8) + u"}
    options = {"test": "lr", "direction": "backward", "p_to_remove": 1e-6}
    step = select(model, data, **options)["steps"][1]
    table = analyse("anova", data=data, model=model, type="II", test="lr")["table"]
    (row,) = (row for row in table if row["term"] == "u")
    assert (step["term"], step["p_value"]) == ("u", pytest.approx(row["p_value"], rel=1e-9))


@pytest.mark.parametrize(
    ("model", "options", "field"),
    [
        ({}, {"criterion": "aic", "p_to_remove": 0.1}, "p_to_remove"),
        ({}, {"p_to_enter": 0.2, "p_to_remove": 0.1}, "p_to_enter"),
        ({}, {"p_to_enter": 0.2, "direction": "backward"}, "p_to_enter"),
        ({}, {"p_to_remove": 1}, "p_to_remove"),
        ({"type": "gls"}, {"test": "lr"}, "test"),
        ({"formula": "twice ~ a + b"}, {}, "direction"),
    ],
)
def test_refusals(model, options, field):
    request = {"model": {"formula": "y ~ a + b"} | model, "criterion": "p_value"} | options
    assert refusal("select", data=DATA, **request).field == field
