"""Models with sampling weights: R's survey package, and what later analyses make of the design."""

from contextlib import suppress

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.engine.base.errors import InputError
from service.plots import catalogue
from service.plots.declaration import ChartOptions
from service.plots.source import Source
from tests.analyses.test_clusters import OneModel
from tests.support import analyse, codes, column, reference, refusal

R = reference("covariances")
DATA = R["data"]
LINEAR = {"formula": "y ~ x", "sampling_weights": "w"}
LOGIT = LINEAR | {"formula": "b ~ x + f", "family": "binomial"}
DESIGN = {"cluster": "firm", "strata": "region"}
CASES = {
    "rows": ({}, {}),
    "strata": ({}, {"strata": "region"}),
    "nested": ({}, {"strata": "region", "cluster": "year"}),
    "probit": ({"formula": "b ~ x", "family": "binomial", "link": "probit"}, DESIGN),
    "domain": ({"subset": "firm > 5 & f != 'a'"}, DESIGN),
    "domain_of_rows": ({"subset": "f != 'a'"}, {"strata": "region"}),
    "missing": ({"formula": "y ~ gappy"}, DESIGN),
    "lone": ({}, {"cluster": "firm", "strata": "lone"}),
}


def fit(model=LINEAR, **options):
    return analyse("fit", data=DATA, model=model, **DESIGN | options)


def later(name, model=LOGIT, **options):
    return fit(model, include={name: options})[name]


def errors(result):
    return column(result["coefficients"], "std_error")


@pytest.mark.parametrize("name", CASES)
def test_against_svyglm(name):
    (model, design), expected = CASES[name], R["survey"][name]
    found = analyse("fit", data=DATA, model=LINEAR | model, **design)
    for key in ("estimate", "std_error", "df"):
        assert column(found["coefficients"], key) == pytest.approx(expected[key], rel=1e-6)
    assert ("lone_cluster" in codes(found)) == (name == "lone")
    summary = found["summary"]
    assert summary["aic"] is summary["bic"] is summary["log_likelihood"] is None
    assert isinstance(summary["n_obs"], int)


def test_against_svyolr():
    found = fit(LINEAR | {"type": "ordinal", "formula": "k ~ x"})
    for key in ("estimate", "std_error"):
        assert column(found["coefficients"], key) == pytest.approx(R["ordinal"][key], rel=1e-4)
    assert found["details"]["proportional_odds"] is None


@pytest.mark.parametrize("kind", ["gam", "multinomial", "sequential", "nb1", "double_glm"])
def test_equal_weights_give_the_clustered_sandwich(kind):
    """A penalised fit's scores do not add up to zero, and the design centres them."""
    formula = {"gam": "y ~ s(x)", "double_glm": "y ~ x", "nb1": "area ~ x"}.get(kind, "k ~ x")
    model = {"type": kind, "formula": formula}
    clustered = fit(model, strata=None)
    survey = fit(model | {"sampling_weights": "0 * w + 250"}, strata=None)
    assert errors(survey) == pytest.approx(errors(clustered), rel=0.01 if kind == "gam" else 1e-5)


def test_absorbed_levels_count_in_the_df():
    absorbed, listed = fit(LINEAR | {"absorb": ["f"]}), fit(LINEAR | {"formula": "y ~ x + f"})
    assert absorbed["coefficients"][0] == pytest.approx(listed["coefficients"][1])


def test_groups_are_domains():
    group = fit(group_by=["f"])["groups"][1]
    assert errors(group) == pytest.approx(errors(fit(LINEAR | {"subset": "f == 'b'"})))


def test_terms_have_wald_tests():
    larger = LINEAR | {"formula": "y ~ x + f"}
    table = later("anova", larger, type="II")
    compared = analyse("compare", data=DATA, models=[LINEAR, larger], **DESIGN)["table"][1]
    assert table["df_denominator"] == compared["df_denominator"] == R["term"]["df"]
    for row in (table["table"][1], compared):
        assert row["p_value"] == pytest.approx(R["term"]["p_value"])
    assert compared["aic"] is None
    steps = later("select", larger, criterion="p_value")["steps"]
    assert steps[1]["p_value"] == pytest.approx(R["term"]["p_value"])
    assert {step["aic"] for step in steps} == {None}


def test_averages_are_weighted():
    weights, x = np.array(DATA["w"]), np.array(DATA["x"])
    model = LINEAR | {"formula": "y ~ x + I(x^2)"}
    found = fit(model, include={"effects": {"kind": "marginal"}})
    _, slope, bend = column(found["coefficients"], "estimate")
    average = slope + 2 * bend * np.average(x, weights=weights)
    assert found["effects"]["effects"][0]["estimate"] == pytest.approx(average)
    means = later("means", LINEAR | {"formula": "y ~ x + f"}, by=["f"])["means"]
    new = {"x": [np.average(x, weights=weights)], "f": ["a"]}
    at_mean = later("predict", LINEAR | {"formula": "y ~ x + f"}, new_data=new)["predictions"]
    assert means[0]["estimate"] == pytest.approx(at_mean["fit"][0])
    assert means[0]["conf_low"] == pytest.approx(at_mean["conf_low"][0])


def test_roc_is_weighted_and_has_the_error_of_the_design():
    """The error is checked against the stratified jackknife."""
    x, b, w, firm = (np.array(DATA[name]) for name in ("x", "b", "w", "firm"))
    wins = (np.sign(x[b == 1, None] - x[b == 0]) + 1) / 2

    def auc(w):
        return np.average(wins, weights=np.outer(w[b == 1], w[b == 0]))

    without = [auc(w * np.where(firm % 4 == g % 4, 1.25 * (firm != g), 1)) for g in range(1, 21)]
    model = LOGIT | {"formula": "b ~ x"}
    found = later("roc", model)
    assert found["auc"] == pytest.approx(auc(w))
    jackknife = np.sqrt(0.8 * ((np.array(without) - auc(w)) ** 2).sum())
    assert found["auc_std_error"] == pytest.approx(jackknife, rel=0.05)
    again = later("roc", model, new_data=DATA)
    assert again["auc_std_error"] == pytest.approx(found["auc_std_error"])
    bare = later("roc", model, new_data={name: DATA[name] for name in "xbw"})
    assert "clusters_ignored" in codes(bare)


@pytest.mark.parametrize("design", [DESIGN, {"strata": "region"}, DESIGN | {"strata": "lone"}])
def test_the_bootstrap_keeps_to_the_design(design):
    body = {"data": DATA, "model": LINEAR | {"formula": "y ~ 1", "subset": "year > 2"}, **design}
    found = analyse("bootstrap", **body, replicates=4000, seed=1)
    expected = errors(analyse("fit", **body))
    assert column(found["intervals"], "std_error") == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("anova", {"test": "lr"}),
        ("intervals", {"method": "profile"}),
        ("hypothesis", {"hypotheses": ["x = 0"], "covariance": "model"}),
        ("anova", {"cluster": "year"}),
        ("select", {}),
        ("select", {"method": "path"}),
        ("select", {"criterion": "p_value", "test": "lr"}),
        ("cross-validation", {}),
        ("diagnostics", {}),
        ("goodness-of-fit", {}),
        ("envelope", {}),
        ("box-cox", {}),
        ("residuals", {"kinds": ["cooks_distance"]}),
        ("bootstrap", {"scheme": "parametric"}),
        ("bootstrap", {"scheme": "wild"}),
        ("bootstrap", {"method": "bca"}),
    ],
)
def test_what_cannot_keep_to_the_design_is_refused(name, options):
    model = LINEAR | {"formula": "w ~ x"}
    error = refusal("fit", data=DATA, model=model, **DESIGN, include={name: options})
    assert error.code in ("unsupported", "conflicting_fields")


@pytest.mark.parametrize(
    ("model", "options", "field"),
    [
        ({"sampling_weights": None}, {"strata": "region"}, "strata"),
        ({"sampling_weights": "x"}, {}, "model.sampling_weights"),
        ({"frequency_weights": "k"}, {}, "model.sampling_weights"),
        ({"type": "multinomial", "formula": "cbind(k, b) ~ x"}, {}, "model.sampling_weights"),
        ({"penalty": {"lambda": 1}}, {}, "model.sampling_weights"),
        ({"formula": "y ~ x + (1 | firm)"}, {}, "model.sampling_weights"),
        ({"type": "quantile"}, {}, "model.sampling_weights"),
        ({}, {"covariance": "HC3"}, "covariance"),
        ({}, {"cluster": ["firm", "year"]}, "cluster"),
        ({}, {"strata": "gappy"}, "strata"),
        ({}, {"strata": "firm", "cluster": "firm"}, "strata"),
    ],
)
def test_refusals(model, options, field):
    assert refusal("fit", data=DATA, model=LINEAR | model, **options).field == field


def test_a_stored_model_keeps_its_design():
    stored = OneModel(
        {"formula": "y ~ x + t", "sampling_weights": "1 + k"}, cluster="g", strata="t"
    )
    assert stored.run("anova")["df_denominator"] == 50 - 2 + 1 - 3
    assert stored.run("intervals")["method"] == "wald"
    assert stored.run("bootstrap", replicates=20)["unit"] == "clusters"


@pytest.mark.system
@pytest.mark.parametrize("model", [LINEAR, LOGIT, LINEAR | {"type": "ordinal", "formula": "k ~ x"}])
def test_each_chart_is_drawn_or_refused(model):
    context = Call(analyses()["fit"], {"data": DATA, "model": model, **DESIGN}).context
    source, drawn = Source.of_context(context, 0.95), set()
    for chart, seconds in catalogue.survey(source):
        if not isinstance(seconds, InputError):
            with suppress(InputError):  # some need an option
                catalogue.draw(chart, source, ChartOptions(), 20)
                drawn.add(chart.name)
    assert "coefficients" in drawn
    assert not drawn & {"qq", "profile", "envelope"}
