"""The data and models of tests/reference/diagnostics.R, and comparisons that its tests share."""

import numpy as np
import pytest

from tests.support import reference

R = reference("diagnostics")
DATA = {name: np.array(values) for name, values in R["data"].items()}
N = len(DATA["x"])

MODELS = {
    "least_squares": {"formula": "y ~ x + g + z", "weights": "w"},
    "no_intercept": {"formula": "y ~ 0 + x + z"},
    "aliased": {"formula": "event ~ x + I(2 * x) + g", "family": "binomial"},
    "grouped": {"formula": "cbind(k, m - k) ~ x * g", "family": "binomial", "link": "cloglog"},
    "poisson": {"formula": "count ~ x + g + offset(log(z))", "family": "poisson"},
    "quasipoisson": {"formula": "count ~ x + poly(z, 2)", "family": "quasipoisson"},
    "gamma": {"formula": "positive ~ x + g", "family": "gamma", "link": "log", "weights": "w"},
    "inverse_gaussian": {
        "formula": "positive ~ x + g",
        "family": "inverse_gaussian",
        "link": "log",
    },
    "tweedie": {"formula": "amount ~ x", "family": "tweedie", "variance_power": 1.5},
}
LOGIT = {"formula": "event ~ x + z", "family": "binomial"}


def rows(chosen, data=DATA):
    return {name: values[chosen] for name, values in data.items()}


def repeated(data=DATA):
    """Each row as often as its `w` says."""
    return rows(np.repeat(np.arange(len(data["w"])), data["w"]), data)


def trial_by_trial():
    """The grouped counts `k` of `m` as one row for each trial, with the outcome in `k`."""
    data = rows(np.repeat(np.arange(N), DATA["m"]))
    outcomes = [np.arange(m) < k for k, m in zip(DATA["k"], DATA["m"], strict=True)]
    return data | {"k": np.concatenate(outcomes).astype(int)}


def assert_same(found, expected, skip=("warnings",), rel=1e-7):
    """Nested results agree, apart from the keys in `skip`."""
    if isinstance(expected, dict):
        for key in expected.keys() - set(skip):
            assert_same(found[key], expected[key], skip, rel)
    elif isinstance(expected, list) and expected and isinstance(expected[0], dict):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, skip, rel)
    elif isinstance(expected, list):
        assert np.array(found, float) == pytest.approx(np.array(expected, float), rel, 1e-9, True)
    elif expected is None or isinstance(expected, str):
        assert found == expected
    else:
        assert found == pytest.approx(expected, rel=rel, abs=1e-9)
