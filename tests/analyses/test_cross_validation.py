import numpy as np
import pytest

from tests.support import analyse, codes, column, reference, refusal

KNOWN = reference("resampling")
DATA = KNOWN["data"]
LINEAR = {"formula": "y ~ x + z"}
LOGIT = {"formula": "event ~ x + z", "family": "binomial"}


def validate(model=None, data=DATA, **options):
    return analyse("cross-validation", data=data, model=model, **{"seed": 1} | options)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("gaussian", {"formula": "y ~ x + g"}),
        ("logit", LOGIT),
        ("gamma", {"formula": "y ~ x + g", "family": "gamma", "link": "log"}),
        ("spline", {"formula": "count ~ ns(x, df = 3)", "family": "poisson"}),
    ],
)
def test_held_out_predictions_are_those_of_refits_in_r(name, model):
    options = {"fold_column": "fold"} if name == "spline" else {"method": "leave_one_out"}
    result = validate(model | {"weights": "w"}, **options)
    assert result["predictions"]["row"] == list(range(60))
    assert result["predictions"]["fit"] == pytest.approx(KNOWN["held_out"][name], rel=1e-6)
    assert result["seed"] is None


def test_binary_metrics_count_trials():
    result = validate(LOGIT | {"weights": "w"}, method="leave_one_out")
    known = KNOWN["logit_metrics"]
    assert result["metrics"] == pytest.approx(known | {"mse": known["brier"]}, rel=1e-6)


def test_folds_add_up_to_the_pooled_metrics():
    result = validate(LOGIT, folds=7, repeats=3, stratified=True)
    folds, held = result["folds"], {k: np.array(v) for k, v in result["predictions"].items()}
    assert [(fold["repeat"], fold["fold"]) for fold in folds] == list(np.ndindex(3, 7))
    assert held["row"].tolist() == list(range(60)) * 3
    pooled = np.average(column(folds, "log_loss"), weights=column(folds, "n_test"))
    assert result["metrics"]["log_loss"] == pytest.approx(pooled)
    assert np.ptp(np.bincount(held["repeat"] * 7 + held["fold"], held["observed"])) <= 1


@pytest.mark.parametrize("method", ["k_fold", "holdout", "leave_one_out"])
def test_groups_are_held_out_whole(method):
    held = validate(LINEAR, method=method, group="site")["predictions"]
    sites = np.array(DATA["site"])[held["row"]]
    assert len(set(zip(sites, held["fold"], strict=True))) * 3 == len(sites)


def test_a_holdout_set_is_predicted_by_a_fit_to_the_rest():
    result = validate(LINEAR, method="holdout", test_fraction=0.3)
    test = np.isin(np.arange(60), result["predictions"]["row"])
    rest, held = ({name: np.array(v)[rows] for name, v in DATA.items()} for rows in (~test, test))
    expected = analyse("predict", data=rest, model=LINEAR, new_data=held)["predictions"]["fit"]
    assert test.sum() == 18
    assert result["predictions"]["fit"] == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ ns(x, df = 2) + w"])
@pytest.mark.parametrize(
    "options",
    [
        {"stratified": True},
        {"method": "leave_one_out"},
        {"method": "bootstrap", "replicates": 20},
        {"fold_column": "fold"},
    ],
)
def test_frequency_weights_are_repeated_rows(formula, options):
    repeated = {name: np.repeat(values, DATA["w"]) for name, values in DATA.items()}
    weighted = validate({"formula": formula, "frequency_weights": "w"}, **options)
    plain = validate({"formula": formula}, repeated, **options)
    assert weighted["metrics"] == pytest.approx(plain["metrics"], rel=1e-6)


@pytest.mark.parametrize("method", ["k_fold", "holdout", "leave_one_out", "bootstrap"])
def test_with_billions_of_copies_nothing_is_overfitted(method):
    data = DATA | {"many": [1e9] * 60}
    result = validate(LINEAR | {"frequency_weights": "many"}, data, method=method)
    deviance = analyse("fit", data=DATA, model=LINEAR)["summary"]["deviance"]
    assert result["metrics"]["mse"] == pytest.approx(deviance / 60, rel=1e-3)


def test_the_optimism_of_a_mean_is_twice_its_variance():
    result = validate({"formula": "z ~ 1"}, method="bootstrap", replicates=600)
    variance = np.var(DATA["z"])
    assert result["apparent"]["mse"] == pytest.approx(variance)
    assert result["optimism"]["mse"] == pytest.approx(-2 * variance / 60, rel=0.5)
    assert result["metrics"]["mse"] == pytest.approx(variance - result["optimism"]["mse"])


@pytest.mark.parametrize(
    "formula", ["y ~ x + rare", "y ~ ns(x, df = 2) + rare", "y ~ poly(x, 2) + C(code)"]
)
def test_a_level_unseen_in_training_is_reported(formula):
    data = DATA | {"rare": ["r", *DATA["g"][1:]], "code": [9, *DATA["w"][1:]]}
    result = validate({"formula": formula}, data, fold_column="fold")
    assert [fit is None for fit in result["predictions"]["fit"]] == [True] + [False] * 59
    assert result["n_not_predicted"] == result["folds"][0]["n_not_predicted"] == 1
    assert "not_predicted" in codes(result)
    assert result["metrics"]["mse"] == pytest.approx(np.mean(result["predictions"]["deviance"][1:]))


def test_a_separated_fold_is_reported_and_still_scored():
    data = {"x": list(range(10)), "event": [0, 0, 0, 0, 1, 0, 1, 1, 1, 1]}
    result = validate({"formula": "event ~ x", "family": "binomial"}, data, method="leave_one_out")
    assert [at for at, fold in enumerate(result["folds"]) if fold["status"] != "ok"] == [4, 5]
    assert "separated_folds" in codes(result)
    assert result["metrics"]["accuracy"] == 0.8


def test_a_fold_that_cannot_be_fitted_is_reported_with_the_reason():
    data = DATA | {"few": [row % 3 if row % 4 == 0 else 0 for row in range(60)]}
    result = validate({"formula": "y ~ poly(few, 2)"}, data, fold_column="fold")
    assert [fold["status"] for fold in result["folds"]] == ["failed", "ok", "ok", "ok"]
    assert result["n_not_predicted"] == 15
    assert any("poly" in one["message"] for one in result["warnings"])


def test_models_are_compared_on_the_same_rows_and_folds():
    data = DATA | {"z": [None, *DATA["z"][1:]]}
    models = [{"formula": "y ~ x"}, LINEAR, {"formula": "y ~ x", "family": "gamma", "link": "log"}]
    result = validate(models=models, data=data, folds=5)
    first, second, third = result["models"]
    assert result["dropped_rows"] == [0]
    assert second["metrics"] == validate(LINEAR, data, folds=5)["metrics"]
    gaps = column(second["folds"], "mse") - column(first["folds"], "mse")
    gap = second["metrics"]["mse"] - first["metrics"]["mse"]
    assert second["difference"]["mse"] == pytest.approx(gap)
    assert second["difference_std_error"]["mse"] == pytest.approx(gaps.std(ddof=1) / np.sqrt(5))
    assert third["difference"]["mean_deviance"] is None
    assert result["predictions"]["model"] == np.repeat([0, 1, 2], 59).tolist()


def test_two_classes_are_scored_as_a_logit_is():
    data = DATA | {"event": ["ny"[event] for event in DATA["event"]]}
    classes = {"type": "multinomial", "formula": "event ~ x + z"}
    result = validate(models=[LOGIT, classes], data=data, folds=3)
    assert result["models"][1]["metrics"] == pytest.approx(result["metrics"], rel=1e-6)


def test_classes_keep_their_columns_when_a_training_set_lacks_one():
    data = DATA | {"g": ["A", *DATA["g"][1:]]}
    result = validate({"type": "multinomial", "formula": "g ~ 1"}, data, fold_column="fold")
    held = result["predictions"]
    assert [held["fit"][name][4] for name in "Aabc"] == pytest.approx(np.array([0, 22, 14, 9]) / 45)
    assert result["n_not_predicted"] == 1
    own = np.array([held["fit"][held["observed"][row]][row] for row in range(1, 60)])
    assert result["metrics"]["log_loss"] == pytest.approx(-np.log(own).mean())
    assert result["metrics"]["accuracy"] == pytest.approx(29 / 59)


def test_a_panel_holds_out_entities_and_a_series_needs_blocks():
    panel = {"type": "panel", "formula": "y ~ x + z", "entity": "site", "effects": "pooled"}
    assert validate(panel)["metrics"] == pytest.approx(validate(LINEAR, group="site")["metrics"])
    series = {"type": "gls", "formula": "y ~ x", "correlation": "ar1"}
    assert refusal("cross-validation", data=DATA, model=series).field == "method"
    assert [fold["label"] for fold in validate(series, fold_column="g")["folds"]] == list("abc")


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"folds": 61}, "folds"),
        ({"folds": 4, "group": "g"}, "folds"),
        ({"folds": 3, "fold_column": "fold"}, "folds"),
        ({"method": "leave_one_out", "repeats": 2}, "repeats"),
        ({"test_fraction": 0.2}, "test_fraction"),
        ({"repeats": 10**8}, "repeats"),
        ({"fold_column": "nowhere"}, "fold_column"),
        ({"model": None, "models": [LINEAR, {"formula": "count ~ x"}]}, "models.1"),
        ({"model": None, "models": [LINEAR, {"formula": "log(y) ~ x"}]}, "models.1"),
        ({"model": None, "models": [LINEAR, {"formula": "y ~ nothing"}]}, "models.1.formula"),
    ],
)
def test_what_does_not_apply_is_refused(options, field):
    assert refusal("cross-validation", **{"data": DATA, "model": LINEAR} | options).field == field
