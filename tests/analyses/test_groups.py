"""`fit` with `group_by`: each group's result is that of its rows alone."""

import json

import numpy as np
import pytest

import service
from service.analyses import fit_batch, fit_groups
from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.analyses.core.include import includable
from service.analyses.core.results import to_json
from service.engine.base.limits import Limits
from tests.support.model_examples import DATA, MODELS

KEYS = np.array(DATA["unit"]) % 2
ROW_FIELDS = ("row", "rows", "dropped_rows")


def fit(**body):
    return json.loads(to_json(service.analyse("fit", **body)))


def assert_same(got, wanted, skip=(), where=""):
    if isinstance(wanted, dict):
        assert list(got) == list(wanted), where
        for key in wanted.keys() - set(skip):
            assert_same(got[key], wanted[key], skip, f"{where}.{key}")
    elif isinstance(wanted, list):
        assert len(got) == len(wanted), (where, got, wanted)
        for one, other in zip(got, wanted, strict=True):
            assert_same(one, other, skip, where)
    elif isinstance(wanted, float):
        assert got == pytest.approx(wanted, rel=2e-6, abs=1e-9), where
    else:
        assert got == wanted, where


def assert_as_alone(skip=(), **body):
    groups = fit(data=DATA | {"key": KEYS}, group_by=["key"], **body)["groups"]
    assert [group.pop("at") for group in groups] == [{"key": 0}, {"key": 1}]
    for key, group in enumerate(groups):
        alone = {name: np.array(values)[key == KEYS].tolist() for name, values in DATA.items()}
        assert_same(group, fit(data=alone, **body), ("iterations", *skip))
    return groups


@pytest.mark.parametrize("name", MODELS)
def test_every_type(name):
    assert_as_alone(model=MODELS[name])


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "HC3", "exponentiate": True, "level": 0.9},
        {"cluster": "unit"},
        {"trace": True},
        {"model": {"formula": "y ~ ns(x, 3) + poly(z, 2)"}},
        {"model": {"formula": "y ~ x", "subset": "z > median(z)"}},
        {"model": {"formula": "y ~ x", "weights": "period / mean(x^2)"}},
        {"model": {"formula": "scale(y) ~ I(x - mean(x))"}},
    ],
)
def test_options_and_what_is_learnt_from_the_rows(options):
    assert_as_alone(**{"model": MODELS["glm"], **options})


INCLUDED = {
    "bootstrap": {"replicates": 50, "seed": 1},
    "cross_validation": {"seed": 1},
    "envelope": {"replicates": 19, "seed": 1},
    "hypothesis": {"hypotheses": ["x = 0"]},
    "means": {"by": ["group"]},
    "predict": {"keep": ["unit"], "on_row_error": "null"},
    "roc": {"versus": {"model": {"formula": "event ~ x", "family": "binomial"}}},
    "validate": {"new_data": DATA},
}


@pytest.mark.parametrize("name", includable())
def test_every_included_analysis(name):
    model = {"formula": "exp(y) ~ x"} if name == "box_cox" else MODELS["glm"]
    include = {name: INCLUDED.get(name, {})}
    groups = assert_as_alone((*ROW_FIELDS, "message"), model=model, include=include)
    if name == "residuals":
        assert groups[1][name]["residuals"]["row"] == np.flatnonzero(KEYS).tolist()


def awkward_groups():
    """Of 3 to 200 rows, shuffled. The first ones each have a fault."""
    random = np.random.default_rng(3)
    key = random.permutation(
        np.repeat(np.arange(24), [*[90] * 11, 3, *random.integers(8, 200, 12)])
    )
    x, z, noise = random.normal(size=(3, len(key)))
    level = random.choice(["a", "b", "c"], len(key))
    level[(key == 0) & (level == "a")] = "b"
    z = np.select([key == 1, key == 2, key == 3], [2 * x, x + z / 10, z + 1e6], z)
    trials = random.integers(1, 9, len(key))
    chance = 1 / (1 + np.exp(-0.6 * x - np.where(key == 4, 2 * noise, 0) + 3 * (key == 5)))
    events = random.binomial(trials, chance)
    columns = {
        "key": key,
        "z": np.where((key == 6) & (noise > 1) | (key == 10), np.nan, z),
        "x": x,
        "level": level.tolist(),
        "y": np.where(key == 7, 1 + x, x + noise),
        "event": np.where(key == 7, x > 0, random.random(len(key)) < chance) * (key != 8),
        "count": random.poisson(8 * chance) * ((key != 7) | (level != "c")),
        "positive": random.gamma(3, np.exp(x / 4)) * 10.0 ** (key % 5),
        "trials": trials,
        "events": events,
        "share": np.where(key == 9, events > 1, events / trials),
        "survey": np.where(noise > 2, 0, random.uniform(20, 90, len(key))),
    }
    return columns | {"word": np.where(columns["event"], "yes", "no").tolist()}


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + z + level", "gaussian", {}),
        ("positive ~ x + z", "gaussian", {}),
        ("count ~ level", "gaussian", {}),
        ("y ~ 0 + x + offset(z)", "gaussian", {"weights": "survey"}),
        ("y ~ x * level + I(x^2)", "gaussian", {"subset": "key != 13 & x < 2"}),
        ("y ~ x + factor(trials)", "quasi", {}),
        ("event ~ x + z + level", "binomial", {}),
        ("word ~ x + z", "binomial", {"link": "probit"}),
        ("event ~ x", "binomial", {"weights": "survey", "link": "cloglog"}),
        ("event ~ x + z", "quasibinomial", {"frequency_weights": "trials"}),
        ("cbind(events, trials - events) ~ x + z", "binomial", {}),
        ("share ~ x", "binomial", {"weights": "trials"}),
        ("count ~ x + z + level", "poisson", {"contrasts": {"level": "sum"}}),
        ("count ~ x", "poisson", {"offset": "log(trials)"}),
        ("positive ~ x", "poisson", {}),
        ("count ~ x + z", "quasipoisson", {}),
        ("count ~ x", "negative_binomial", {"theta": 30}),
        ("count ~ x", "tweedie", {"variance_power": 1.5}),
        ("positive ~ x + z", "gamma", {"link": "log"}),
        ("positive ~ x", "gamma", {}),
    ],
)
def test_the_shortcut_agrees_with_the_plain_path(formula, family, options, monkeypatch):
    model = {"formula": formula, "family": family, **options}
    body = {"data": awkward_groups(), "model": model, "group_by": ["key"], "level": 0.9}
    body["exponentiate"] = family == "poisson"
    alone, calls = fit_groups._alone, []
    monkeypatch.setattr(fit_groups, "_alone", lambda *given: calls.append(1) or alone(*given))
    quick = fit(**body)
    assert len(calls) <= 12
    monkeypatch.setattr(fit_batch, "shortcut", lambda *_: None)
    assert_same(quick, fit(**body), ("iterations",))


SMALL = {
    "shop": ["b", "a", "b", None, "a", "b", "a", "b", "a", "c", "c"],
    "x": [1, 1, 2, 9, 2, 3, 3, 4, None, 1, 2],
    "y": [2, 1, 3, 9, 4, 7, 4, 8, 5, 1, -1],
}


def test_a_failure_and_missing_values_stay_in_their_group():
    result = fit(data=SMALL, model={"formula": "y ~ .", "family": "poisson"}, group_by=["shop"])
    a, b, c = result["groups"]
    assert [row["term"] for row in a["coefficients"]] == ["(Intercept)", "x"]
    assert (a["dropped_rows"], b["dropped_rows"], result["dropped_rows"]) == ([8], [], [3])
    assert c.keys() == {"at", "error"}
    assert c["error"]["code"] == "invalid_response"
    assert "row 10" in c["error"]["detail"]
    warnings = {warning["code"]: warning["message"] for warning in result["warnings"]}
    assert warnings.keys() == {"dropped_rows", "groups_failed", "group_warnings"}
    assert warnings["groups_failed"].startswith("1 of 3 groups (c)")
    assert result["summary"]["n_obs"] == 7
    assert not result["convergence"]["converged"]


def test_several_keys_keep_their_types():
    data = {"n": [10, 2.5] * 6, "flag": [True] * 6 + [False] * 6, "id": ["007"] * 12}
    data["y"] = list(range(12))
    groups = fit(data=data, model={"formula": "y ~ ."}, group_by=["n", "flag", "id"])["groups"]
    found = [[*group["at"].values(), group["coefficients"][0]["estimate"]] for group in groups]
    wanted = [[2.5, False, "007", 9.0], [2.5, True, "007", 3.0], [10, False, "007", 8.0]]
    assert_same(found, [*wanted, [10, True, "007", 2.0]])
    assert found[0][1] is False


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"group_by": ["shpo"]}, "unknown_column"),
        ({"group_by": ["shop", "shop"]}, "invalid_field"),
        ({"group_by": ["shop", "x"]}, "too_many_groups"),
        ({"data": SMALL | {"shop": [None] * 11}}, "no_rows"),
        ({"model": {"formula": "y ~ w"}}, "unknown_column"),
        ({"model": {"formula": "y ~ x", "theta": 2}}, "conflicting_fields"),
        ({"cluster": "nothing"}, "unknown_column"),
        ({"include": ["nothing"]}, "invalid_field"),
        ({"include": ["roc"]}, "unsupported"),
        ({"data": None, "model": None, "model_id": "m"}, "conflicting_fields"),
    ],
)
def test_a_fault_of_the_request_refuses_it(change, code):
    body = {"data": SMALL, "model": {"formula": "y ~ x"}, "group_by": ["shop"], **change}
    with pytest.raises(service.InputError) as refusal:
        Call(analyses()["fit"], body, Environment(Limits(replicates=5))).check()
    assert refusal.value.code == code


def test_chunks_change_nothing(monkeypatch):
    body = {"data": awkward_groups(), "model": {"formula": "y ~ x + level"}, "group_by": ["key"]}
    whole = fit(**body)
    monkeypatch.setattr(fit_groups, "BATCH_ROWS", 190)
    assert_same(fit(**body), whole, ("iterations",))
