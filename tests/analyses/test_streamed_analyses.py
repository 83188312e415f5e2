"""Every analysis that streams gives, for any split into parts, what it gives in memory."""

import pickle
from typing import get_args

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.data import from_python
from service.data.parted import split
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.diagnostics.residuals import Kind
from tests.analyses.test_streamed import TIGHT, N, assert_same, binomial, columns, sizes

COLUMNS = columns()
COLUMNS["nearly"] = np.where(np.arange(N) == 701, 0.5, COLUMNS["sign"])
DATA = from_python(COLUMNS)


@pytest.fixture(autouse=True)
def _roomy_parts(monkeypatch):
    monkeypatch.setattr(Limits, "require_memory", lambda *_: None)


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
]
QUICK = 4


@pytest.mark.parametrize(
    "seed",
    [pytest.param(x, marks=[pytest.mark.system] * (x >= QUICK)) for x in range(len(CASES))],
)
def test_any_split_gives_the_result_in_memory(seed):
    name, body = CASES[seed]
    assert_same(streamed(name, body, seed), in_memory(name, body))


@pytest.mark.parametrize(
    "body",
    [
        {"model": NORMAL, "interval": "prediction", "terms": True, "keep": ["g", "k"]},
        {"model": LOGIT, "interval": "prediction", "trials": "k"},
    ],
)
def test_new_rows_are_predicted_a_part_at_a_time(body):
    assert_same(streamed("predict", body, 1, "new_data"), in_memory("predict", body, "new_data"))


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
