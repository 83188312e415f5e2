"""A fit to data in parts gives what the same fit gives in memory."""

import pickle
from dataclasses import asdict

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.data import from_python
from service.data.parted import split
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.streaming import problem, summaries

N = 1500
TIGHT = Limits(memory_bytes=100_000)
"""Less than the rows need, so that a fit streams; it leaves room for a sample of about 100."""


def columns(seed=0):
    random = np.random.default_rng(seed)
    x, z, u = random.normal(size=N), random.normal(size=N), random.uniform(1, 3, N)
    g = random.choice(["b", "c", "d"], N).astype(object)
    g[-12:] = "a"  # the reference level is seen only at the end
    eta = 0.5 * x - 0.3 * z + 0.4 * (g == "c")
    gappy = np.where(random.random(N) < 0.1, np.nan, z)
    gappy[:40] = np.nan
    trials = random.integers(0, 6, N)
    events = random.binomial(trials, 1 / (1 + np.exp(-eta - random.normal(size=N))))
    y = 1.0 * (random.random(N) < 1 / (1 + np.exp(-eta)))
    y[-2:] = 0, 1
    return {
        "x": x,
        "z": z,
        "u": u,
        "g": g.tolist(),
        "k": random.choice([2, 10, 33], N),
        "gappy": gappy,
        "twice": 2 * x,
        "year": 2000 + 5 * u,
        "y": y,
        "word": np.where(y > 0, "yes", "no").tolist(),
        "apart": np.where(g == "a", 0, y),
        "sign": 1.0 * (x > 0),
        "normal": eta + random.normal(size=N),
        "fanned": eta + random.normal(size=N) * np.exp(x),
        "positive": random.gamma(3, np.exp(eta / 4) / 3),
        "count": random.poisson(u * np.exp(eta)),
        "wild": random.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "even": random.binomial(4, 0.5, N),
        "events": events,
        "others": trials - events,
        "times": random.integers(0, 4, N),
        "firm": random.integers(0, 30, N),
        "day": np.arange(N) // 25,
    }


DATA = from_python(columns())


def sizes(seed):
    random = np.random.default_rng(seed)
    cuts = np.union1d(random.integers(1, N, random.integers(0, 4)), [30, N - 12])
    return np.diff([0, *cuts, N]).tolist()


def streamed(body, seed=0, name="fit", limits=TIGHT, **environment):
    body = body | {"data": split(DATA, sizes(seed))}
    call = Call(analyses()[name], body, Environment(limits, **environment))
    result = call.run()
    assert call.context.streamed is not None
    return result


def in_memory(body, name="fit"):
    return Call(analyses()[name], body | {"data": DATA}).run()


def assert_same(found, expected, path="", tolerance=1e-9):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        # Tails magnify an error, and the passes start from another point.
        for key in expected.keys() - {"iterations", "p_value", "f_p_value"}:
            assert_same(found[key], expected[key], f"{path}.{key}", tolerance)
    elif isinstance(expected, list):
        assert len(found) == len(expected), (path, found, expected)
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, path, tolerance)
    elif isinstance(expected, float | np.ndarray):
        scale = np.nanmax(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), initial=0)
        slack = tolerance * (scale if np.ndim(expected) else 1 - 0.999 * ("std_error" in path))
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=slack, err_msg=path)
    else:
        assert found == expected, path


@pytest.fixture(autouse=True)
def _roomy_parts(monkeypatch):
    """The tight limit only chooses the way; it would refuse even these small parts."""
    monkeypatch.setattr(Limits, "require_memory", lambda *_: None)


def binomial(formula, **more):
    return {"formula": formula, "family": "binomial", **more}


MODELS = [
    binomial("y ~ x + z * g"),
    binomial("word ~ x + gappy + factor(k)", link="probit", algorithm="newton"),
    binomial("y ~ poly(x, 3) + scale(gappy) + ns(u, 3)", subset="z > mean(z) - 1 & g != 'd'"),
    binomial("y ~ x + twice + z", frequency_weights="times", prevalence=0.1),
    binomial("cbind(events, others) ~ scale(x) + g"),
    binomial("I(u / 3) ~ x"),
    binomial("y ~ relevel(factor(g), 'c') + cut(x, quantile(x)) + I(z > median(z))"),
    binomial("y ~ x + g + k", levels={"g": ["d", "a", "b", "c"]}, contrasts={"k": "sum"}),
    {"formula": "normal ~ bs(gappy, 5) + interaction(g, k > 5)", "weights": "1 / u"},
    {"formula": "scale(normal) ~ 0 + x + I((z - mean(z))^2 / sd(I(x - max(x))))"},
    {"formula": "normal ~ ifelse(is.na(gappy), 0, gappy) + as.numeric(g) + I(g == 'a')"},
    {"formula": "count ~ x + g + offset(log(u))", "family": "poisson"},
    {"formula": "wild ~ x + z", "family": "poisson"},
    {"formula": "wild ~ x + g", "family": "negative_binomial", "offset": "log(u)"},
    {"formula": "even ~ x", "family": "negative_binomial"},
    {"formula": "positive ~ x + g", "family": "gamma", "weights": "u"},
    {"formula": "positive ~ x", "family": "inverse_gaussian", "link": "log"},
    {"formula": "count ~ x", "family": "tweedie", "variance_power": 1.5},
]


@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_any_split_gives_the_fit_in_memory(seed):
    body = {"model": MODELS[seed]}
    found, expected = streamed(body, seed), in_memory(body)
    assert_same(found, expected, tolerance=1e-9)


COVARIANCES = [
    *({"covariance": kind} for kind in ("HC0", "HC1", "HC2", "HC3")),
    *({"covariance": kind, "cluster": "firm"} for kind in ("HC1", "HC2", "HC3")),
    {"cluster": "k"},
    {"cluster": ["firm", "day"]},
    {"covariance": "HC2", "cluster": ["k", "day"]},
    {"covariance": "HAC", "time": "day"},
    {"covariance": "HAC", "lag": 3},
]


@pytest.mark.system
@pytest.mark.parametrize("seed", range(len(COVARIANCES)))
def test_every_sandwich_is_that_in_memory(seed):
    counted = {} if "lag" in COVARIANCES[seed] else {"frequency_weights": "times"}
    for model in (
        binomial("y ~ x + twice + gappy + k + g", link="cloglog", algorithm="newton", **counted),
        {"formula": "fanned ~ x + g + I(x == max(x))", "weights": "u"},
    ):
        body = {"model": model, **COVARIANCES[seed]}
        assert_same(streamed(body, seed), in_memory(body), tolerance=1e-8)


def test_a_stored_model_remembers_all_rows():
    body = {"model": binomial("cbind(events, others) ~ gappy + g", subset="k < 20")}
    found, expected = (
        Call(analyses()["fit"], body | {"data": data}, Environment(TIGHT)).context.baseline
        for data in (split(DATA, sizes(3)), DATA)
    )
    assert_same(found.term_means, expected.term_means)
    now, before = asdict(found.performance), asdict(expected.performance)
    assert now["metrics"].pop("auc") == pytest.approx(before["metrics"].pop("auc"), abs=0.1)
    assert_same(now.pop("residuals")[0], before.pop("residuals")[0])
    assert_same(now, before)
    assert_same(asdict(found.inputs["g"]), asdict(expected.inputs["g"]))
    counts, all_counts = found.inputs["gappy"].counts, expected.inputs["gappy"].counts
    assert (counts.sum(), counts[-1]) == (all_counts.sum(), all_counts[-1])


def test_ill_conditioned_columns_keep_their_digits():
    body = {"model": binomial("y ~ year + I(year^2) + g")}
    assert_same(streamed(body), in_memory(body), tolerance=1e-8)


@pytest.mark.parametrize("formula", ["apart ~ x + g", "sign ~ x + z"])
def test_separation_names_the_same_terms(formula):
    body = {"model": binomial(formula)}
    found, expected = streamed(body), in_memory(body)
    assert not found["convergence"]["converged"]
    assert found["warnings"] == expected["warnings"]
    assert found["summary"]["deviance"] == pytest.approx(expected["summary"]["deviance"], abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "normal ~ log(x)"},
        binomial("count ~ x"),
        {"formula": "normal ~ x", "weights": "z"},
        {"formula": "normal ~ g", "subset": "g == 'a'"},
        {"formula": "normal ~ x", "subset": "x > 100"},
        {"formula": "normal ~ poly(k, 3)"},
    ],
)
def test_refusals_are_those_in_memory(model):
    with pytest.raises(InputError) as expected:
        in_memory({"model": model})
    with pytest.raises(InputError) as found:
        streamed({"model": model})
    assert found.value.code == expected.value.code


def test_approximate_knots_keep_their_bound(monkeypatch):
    monkeypatch.setattr(summaries, "PART_RANKS", 50)
    monkeypatch.setattr(summaries, "HELD_RANKS", 120)
    body = {"model": {"formula": "normal ~ ns(x, 4)"}, "data": split(DATA, sizes(1))}
    call = Call(analyses()["fit"], body, Environment(TIGHT))
    (warning,) = call.run()["warnings"]
    assert warning["code"] == "approximate_quantiles"
    bound = float(warning["message"].split("at most ")[1].split("%")[0]) / 100
    basis, x = call.context.model.design.bases["ns(x, 4)"], columns()["x"]
    reached = np.array([(x < knot).mean() for knot in basis.knots])
    assert 0 < np.abs(reached - [0.25, 0.5, 0.75]).max() <= bound < 0.1
    assert (basis.low, basis.high) == (x.min(), x.max())


def test_work_travels_by_pickle_and_few_passes_are_made(monkeypatch):
    passes = []

    def elsewhere(work, parts):
        passes.append(work)
        return (pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work))(one))) for one in parts)

    monkeypatch.setattr(problem, "_COPIES_OF_SAMPLE", 1)
    body = {"model": binomial("y ~ x + z")}
    assert_same(streamed(body, part_map=elsewhere), in_memory(body))
    assert len(passes) <= 6


def test_hypotheses_and_predictions_work():
    model = binomial("y ~ x + twice + g")
    for name, more in [
        ("hypothesis", {"hypotheses": ["x + 2 * twice = 0", "gb = gc"]}),
        ("predict", {"new_data": {"x": [1, 9], "twice": [2, 18], "g": ["a", "d"]}}),
    ]:
        body = {"model": model, **more}
        assert_same(streamed(body, name=name), in_memory(body, name))


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("diagnostics", {"model": binomial("y ~ x + z")}),
        ("fit", {"model": binomial("y ~ x + z"), "include": ["diagnostics"]}),
        ("fit", {"model": binomial("y ~ x + z", estimator="bias_reduced")}),
        ("fit", {"model": {"type": "quantile", "formula": "y ~ x + z"}}),
    ],
)
def test_the_rest_is_refused_with_a_way_out(name, body):
    with pytest.raises(InputError, match="/v1/datasets/sample"):
        streamed(body, name=name, limits=Limits(memory_bytes=20_000))
