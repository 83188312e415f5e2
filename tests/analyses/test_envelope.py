import numpy as np
import pytest

from service.engine.resampling import envelope as engine
from tests.analyses.diagnostic_cases import DATA, LOGIT, MODELS, N, assert_same, repeated, rows
from tests.support import analyse, codes, refusal


def envelope(model, data=DATA, **options):
    return analyse("envelope", data=data, model=model, **{"replicates": 39, "seed": 1} | options)


def test_the_points_are_the_ordered_absolute_residuals():
    found = envelope(MODELS["gamma"], kind="studentized")
    points = found["envelope"]
    own = analyse("residuals", data=DATA, model=MODELS["gamma"])["residuals"]["studentized"]
    assert points["residual"] == pytest.approx(np.sort(np.abs(own)))
    assert points["residual"] == pytest.approx(np.abs(own)[points["row"]])
    assert points["median"] == pytest.approx(points["quantile"], rel=0.15, abs=0.05)
    assert found["coverage"] == 0.95


def test_overdispersed_counts_leave_the_poisson_band_only():
    poisson = envelope(MODELS["poisson"])
    right = envelope(MODELS["poisson"] | {"family": "negative_binomial"})
    assert right["outside"] < N / 4 < N / 2 < poisson["outside"]


def test_the_seed_alone_fixes_the_band(monkeypatch):
    first = envelope(LOGIT, seed=None)
    monkeypatch.setattr(engine, "CHUNK_SECONDS", 0.01)
    assert envelope(LOGIT, seed=first["seed"]) == first
    assert envelope(LOGIT, seed=first["seed"] + 1)["envelope"] != first["envelope"]


def test_frequency_weights_are_repeated_rows():
    model = {"formula": "y ~ x"}
    counted = envelope(model | {"frequency_weights": "w"})
    assert_same(counted, envelope(model, repeated()), skip=["row"])


def test_thinning_keeps_the_largest_residual():
    full, thin = (envelope(LOGIT, max_points=most)["envelope"] for most in (N, 20))
    assert len(thin["row"]) <= 20
    assert all(thin[key][-1] == full[key][-1] for key in full)


def test_failed_refits_are_counted():
    data = {"y": [0, 0, 0, 1, 0, 1, 1, 1], "x": list(range(8))}
    found = envelope({"formula": "y ~ x", "family": "binomial"}, data)
    assert 0 < found["replicates"]["failed"] == 39 - found["replicates"]["used"]
    assert {"failed_replicates", "few_replicates"} <= codes(found)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"model": MODELS["quasipoisson"]}, "unsupported"),
        ({"model": LOGIT | {"formula": "I(x > 0) ~ x"}}, "unsupported"),
        ({"model": LOGIT, "replicates": 10**6}, "too_many_replicates"),
        ({"model": {"formula": "y ~ x"}, "data": rows(slice(2))}, "no_residual_df"),
    ],
)
def test_refusals(options, code):
    assert refusal("envelope", **{"data": DATA} | options).code == code
