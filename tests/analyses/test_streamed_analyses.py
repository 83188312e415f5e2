"""Every analysis that streams gives, for any split into parts, what it gives in memory."""

import math
import pickle
from contextlib import closing
from typing import get_args

import numpy as np
import pytest
from scipy import stats

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.analyses.core.results import to_json
from service.data import from_python
from service.data.parted import split
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.base.streams import Purpose, keyed_uniforms, poisson_counts
from service.engine.diagnostics.residuals import Kind
from service.engine.models.glm import refit
from service.engine.streaming import bins
from service.engine.streaming.cross_validation import Folds
from service.jobs.checkpoints import Checkpoints
from service.jobs.cluster import Cluster
from service.jobs.passes import JobPasses
from tests.analyses.test_streamed import TIGHT, N, assert_same, binomial, columns, sizes
from tests.jobs.drills import dask_cluster

COLUMNS = columns()
COLUMNS["nearly"] = np.where(np.arange(N) == 701, 0.5, COLUMNS["sign"])
DATA = from_python(COLUMNS)


@pytest.fixture(autouse=True)
def _roomy_parts(monkeypatch):
    """Batches of refits in memory stop at about 1e-8, so the plain solver is the twin here."""
    monkeypatch.setattr(Limits, "require_memory", lambda *_: None)
    monkeypatch.setattr(refit, "USUAL_ITERATIONS", math.inf)


def elsewhere(work, parts):
    work = pickle.loads(pickle.dumps(work))
    return (pickle.loads(pickle.dumps(work(one))) for one in parts)


def streamed(name, body, seed=0, source="data"):
    passes = []

    def counted(work, parts):
        passes.append(work)
        return elsewhere(work, parts)

    body = {"data": DATA} | body | {source: split(DATA, sizes(seed))}
    result = Call(analyses()[name], body, Environment(TIGHT, part_map=counted)).run()
    assert passes
    return result


def in_memory(name, body, source="data"):
    return Call(analyses()[name], {"data": DATA} | body | {source: DATA}).run()


LOGIT = binomial("y ~ x + z * g")
ALIASED = binomial("y ~ x + twice + gappy + g", frequency_weights="times", link="probit")
RATES = {"formula": "count ~ x + g + offset(log(u))", "family": "poisson"}
NORMAL = {"formula": "normal ~ poly(x, 2) + g * sign + nearly", "weights": "u"}
GROUPED = binomial("cbind(events, others) ~ x + g + sign", subset="k < 20")
EVERY_KIND = list(get_args(Kind))
POISSON = {"scheme": "poisson", "replicates": 12, "seed": 3, "include_replicates": True}
PREDICTED = {
    "statistic": "predictions",
    "new_data": {"x": [1], "twice": [2], "gappy": [0], "g": ["c"]},
}


def nested(model, *formulas):
    return {"models": [model | {"formula": formula} for formula in formulas]}


CASES = [
    ("anova", {"model": LOGIT}),
    ("effects", {"model": GROUPED, "at": {"x": 0.3}}),
    ("means", {"model": LOGIT, "by": "g", "over": "rows"}),
    ("compare", nested(RATES, "count ~ x", "count ~ x + log(u) + g", RATES["formula"])),
    ("anova", {"model": ALIASED, "type": "II", "test": "score"}),
    ("anova", {"model": NORMAL, "type": "II"}),
    ("anova", {"model": RATES | {"formula": "count ~ 0 + x + z + offset(log(u))"}}),
    ("anova", {"model": ALIASED, "type": "III", "cluster": "firm"}),
    ("anova", {"model": {"formula": "wild ~ x + g", "family": "negative_binomial"}}),
    ("compare", nested(LOGIT, "y ~ I(x + z)", "y ~ x + z", "y ~ g") | {"test": "score"}),
    ("compare", nested(LOGIT, "y ~ k", "y ~ factor(k) + x") | {"covariance": "HC1"}),
    ("compare", nested(NORMAL, "normal ~ x + offset(z)", "normal ~ poly(x, 2) + offset(z)")),
    ("compare", nested(RATES, RATES["formula"], "count ~ x + g + log(u)") | {"test": "score"}),
    ("effects", {"model": ALIASED}),
    ("effects", {"model": NORMAL, "binary": "change", "covariance": "HC2", "cluster": "firm"}),
    ("effects", {"model": binomial("y ~ ifelse(is.na(gappy), 0, gappy) + x", prevalence=0.1)}),
    ("effects", {"model": RATES | {"formula": "count ~ sqrt(times) + x"}}),
    ("effects", {"model": RATES, "kind": "ratio"}),
    ("effects", {"model": binomial("y ~ log(u)"), "kind": "effective_dose"}),
    ("means", {"model": NORMAL, "by": "g"}),
    ("means", {"model": GROUPED, "by": "g", "over": "rows", "at": {"x": 1}, "measure": "ratio"}),
    ("means", {"model": ALIASED, "by": "g", "scale": "link"}),
    ("predict", {"model": ALIASED, "terms": True, "keep": ["word"], "on_row_error": "null"}),
    ("predict", {"model": NORMAL, "interval": "prediction", "covariance": "HC3"}),
    ("predict", {"model": LOGIT, "interval": "prediction", "trials": "k"}),
    ("residuals", {"model": ALIASED}),
    ("residuals", {"model": GROUPED, "kinds": EVERY_KIND, "seed": 4}),
    ("residuals", {"model": NORMAL, "kinds": EVERY_KIND, "seed": 5}),
    ("roc", {"model": GROUPED, "curves": ["precision_recall", "calibration"], "threshold": 0.6}),
    ("roc", {"model": binomial("word ~ x + gappy", prevalence=0.1, frequency_weights="times")}),
    ("roc", {"outcome": "word", "score": "x", "event": "no", "frequency_weights": "times"}),
    ("bootstrap", {"model": LOGIT | {"formula": "y ~ x + g"}, **POISSON}),
    ("bootstrap", {"model": ALIASED, **POISSON, "method": "normal"}),
    ("bootstrap", {"model": GROUPED, **POISSON, "cluster": "firm"}),
    ("bootstrap", {"model": NORMAL, **POISSON, "cluster": "day", "method": "basic"}),
    (
        "bootstrap",
        {"model": RATES, **POISSON, "statistic": "effects", "effects": {"kind": "ratio"}},
    ),
    ("bootstrap", {"model": ALIASED, **POISSON, "unit": "rows", **PREDICTED}),
    ("bootstrap", {"model": binomial("y ~ x + I(x > 2.4)"), **POISSON}),
]
QUICK = 4


@pytest.mark.parametrize(
    "seed",
    [pytest.param(x, marks=[pytest.mark.system] * (x >= QUICK)) for x in range(len(CASES))],
)
def test_any_split_gives_the_result_in_memory(seed):
    name, body = CASES[seed]
    assert_same(streamed(name, body, seed), in_memory(name, body))


@pytest.mark.system
def test_each_analysis_gives_the_same_on_dask(tmp_path):
    folds = {"model": RATES, "fold_column": "g"}
    judged = {"model": LOGIT, "new_data": {name: own[:300] for name, own in COLUMNS.items()}}
    cases = dict(reversed(CASES)) | {"cross-validation": folds, "validate": judged}
    parts = {"data": split(DATA, [N // 20] * 19 + [N - N // 20 * 19])}

    def run(name, passes):
        environment = Environment(TIGHT, part_map=passes)
        return to_json(Call(analyses()[name], cases[name] | parts, environment).run())

    with dask_cluster(tmp_path) as (address, _), closing(Cluster(address)) as cluster:
        for name in cases:
            passes = JobPasses(Checkpoints(lambda *_: None, {}, bytes), cluster)
            assert run(name, passes) == run(name, elsewhere), name
            assert not passes.lost_pools, name


@pytest.mark.parametrize(
    "body",
    [
        {"model": NORMAL, "interval": "prediction", "terms": True, "keep": ["g", "k"]},
        {"model": LOGIT, "interval": "prediction", "trials": "k"},
    ],
)
def test_new_rows_are_predicted_a_part_at_a_time(body):
    assert_same(streamed("predict", body, 1, "new_data"), in_memory("predict", body, "new_data"))


@pytest.mark.system
@pytest.mark.parametrize("name", ["validate", "roc"])
@pytest.mark.parametrize("model", [ALIASED, GROUPED, NORMAL])
def test_new_rows_are_judged_a_part_at_a_time(name, model):
    body = {"model": model | {"subset": "day > 3"}}
    if name == "roc" and model is NORMAL:
        body = {"model": binomial("y ~ x", link="probit")}
    found, expected = streamed(name, body, 2, "new_data"), in_memory(name, body, "new_data")
    codes = [sorted(x["code"] for x in one.pop("warnings")) for one in (found, expected)]
    assert set(codes[0]) == set(codes[1])
    assert_same(found, expected)


def test_a_streamed_fit_is_validated():
    body = {"model": LOGIT, "new_data": {name: own[:300] for name, own in COLUMNS.items()}}
    found, expected = streamed("validate", body), in_memory("validate", body)
    aucs = [one["training_metrics"].pop("auc") for one in (found, expected)]
    assert aucs[0] == pytest.approx(aucs[1], abs=0.15)  # that of the digest
    for key in ("training_metrics", "metrics", "calibration"):
        assert_same(found[key], expected[key])


@pytest.mark.system
@pytest.mark.parametrize(
    "body",
    [
        {"model": ALIASED | {"formula": "y ~ x + twice + gappy"}, "fold_column": "k"},
        {"model": GROUPED, "group": "firm", "folds": 4, "repeats": 2, "seed": 1},
        {"model": RATES, "fold_column": "g"},
        {"model": binomial("y ~ x + g"), "group": "day", "seed": 2},
    ],
)
def test_folds_are_those_in_memory(body):
    found, expected = streamed("cross-validation", body, 1), in_memory("cross-validation", body)
    assert not len(found.pop("predictions")["row"])
    del expected["predictions"]
    codes = [[x["code"] for x in one.pop("warnings")] for one in (found, expected)]
    assert codes[0] == [*codes[1], "no_predictions"]
    assert_same(found, expected)


def test_a_separated_training_set_is_named():
    body = {"model": ALIASED, "fold_column": "k"}
    found = streamed("cross-validation", body)
    assert [fold["status"] for fold in found["folds"]] == ["ok", "separation", "ok"]
    assert "separated_folds" in [one["code"] for one in found["warnings"]]


def test_random_folds_follow_the_rows_numbers():
    folds = Folds(5, 1, 7).of(np.arange(N), 0)
    assert np.abs(np.bincount(folds) - N / 5).max() < 4 * np.sqrt(N / 5)
    body = {"model": RATES, "data": from_python(COLUMNS | {"fold": folds}), "fold_column": "fold"}
    expected = Call(analyses()["cross-validation"], body).run()
    for split_by in (1, 2):
        found = streamed("cross-validation", {"model": RATES, "folds": 5, "seed": 7}, split_by)
        assert_same(found["metrics"], expected["metrics"])


@pytest.mark.parametrize("mean", [1, 7, 500])
def test_poisson_counts_have_their_distribution(mean):
    keys, means = np.arange(40_000), None if mean == 1 else np.full(40_000, float(mean))
    counts, others = (poisson_counts(1, replicate, keys, means) for replicate in (0, 1))
    places = keyed_uniforms(1, Purpose.POISSON, 0, keys)
    assert np.array_equal(counts[:4000], stats.poisson.ppf(places[:4000], mean))
    assert stats.kstest(places, "uniform").pvalue > 0.01
    for other in (others, np.roll(counts, 1)):
        assert abs(np.corrcoef(counts, other)[0, 1]) < 0.02


def test_a_binned_curve_keeps_its_bound_and_has_exact_points(monkeypatch):
    monkeypatch.setattr(bins, "MOST_BINS", 40)
    body = {"model": LOGIT, "threshold": 0.37}
    found, expected = streamed("roc", body, 1), in_memory("roc", body)
    assert_same(streamed("roc", body, 2), found)
    (said,) = (x["message"] for x in found["warnings"] if x["code"] == "binned_scores")
    bound = float(said.split("at most ")[1].split(". ")[0])
    assert 0 < abs(found["auc"] - expected["auc"]) <= bound < 0.05
    assert_same(found["confusion"], expected["confusion"])
    assert_same(found["brier"], expected["brier"])
    curve, whole = found["curve"], expected["curve"]
    assert 20 <= len(curve["threshold"]) <= 41
    at = np.abs(whole["threshold"][1:, None] - curve["threshold"][1:]).argmin(axis=0) + 1
    assert_same({x: own[1:] for x, own in curve.items()}, {x: own[at] for x, own in whole.items()})


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("bootstrap", {"scheme": "cases"}),
        ("bootstrap", {"method": "bca"}),
        ("bootstrap", {"statistic": "effects"}),
        ("bootstrap", {"strata": "g"}),
        ("cross-validation", {"method": "holdout"}),
        ("cross-validation", {"stratified": True}),
        ("roc", {"smooth": True}),
    ],
)
def test_options_that_need_all_rows_are_named(name, more):
    with pytest.raises(InputError, match="/v1/datasets/sample") as refusal:
        streamed(name, {"model": LOGIT, **more})
    assert [refusal.value.field] == list(more)


def test_faults_of_new_rows_keep_their_numbers():
    body = {"model": binomial("y ~ gappy + g", subset="g != 'a'")}
    with pytest.raises(InputError, match="row 1489"):
        streamed("predict", body, 1, "new_data")
    body["on_row_error"] = "null"
    found = streamed("predict", body, 1, "new_data")
    assert_same(found["predictions"], in_memory("predict", body, "new_data")["predictions"])
    said = {one["code"]: one["message"] for one in found["warnings"]}
    assert said["not_predicted"].startswith("Among rows 1,488 to 1,499: ")
    assert "more of the data's parts" in said["missing_values"]


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("compare", nested(LOGIT, "y ~ x + z", "y ~ x + gappy")),
        ("compare", nested(LOGIT, "y ~ x + z", "apart ~ x + z")),
        ("effects", {"model": LOGIT, "term": "u"}),
        ("means", {"model": LOGIT, "by": "u"}),
    ],
)
def test_refusals_are_those_in_memory(name, body):
    with pytest.raises(InputError) as expected:
        in_memory(name, body)
    with pytest.raises(InputError) as found:
        streamed(name, body)
    assert (found.value.code, found.value.field) == (expected.value.code, expected.value.field)
