"""The wild bootstrap, against refits of least squares and against the sandwich."""

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.engine.resampling.wild import Wild
from tests.support import analyse, column, reference, refusal

DATA = reference("covariances")["data"]
LINEAR = {"formula": "y ~ x"}


def wild(model=LINEAR, replicates=1000, **options):
    body = {"data": DATA, "model": model, "replicates": replicates, **options}
    return analyse("bootstrap", **body, scheme="wild", seed=1)


@pytest.mark.parametrize("cluster", [None, "firm", "region"])
def test_a_replicate_is_the_refit_to_signed_residuals(cluster):
    context = Call(analyses()["fit"], {"data": DATA, "model": LINEAR, "cluster": cluster}).context
    model, units = context.model, context.clusters()
    scheme = Wild.around(context.problem, model, units, 3, True)
    found = scheme.refit(scheme.draw(5), model)
    x = np.column_stack([np.ones(160), DATA["x"]])
    fitted, signs = x @ model.coefficients, scheme._multipliers(5)[0]
    y = fitted + signs[scheme.units] * (DATA["y"] - fitted)
    estimate, bread = np.linalg.lstsq(x, y)[0], np.linalg.inv(x.T @ x)
    sums = np.eye(len(signs))[scheme.units].T @ (x * (y - x @ estimate)[:, None])
    assert found.coefficients == pytest.approx(estimate)
    assert found.covariance == pytest.approx(bread @ sums.T @ sums @ bread)


@pytest.mark.parametrize(
    ("model", "cluster"),
    [
        (LINEAR, None),
        (LINEAR | {"frequency_weights": "k"}, None),
        (
            {"formula": "b ~ x", "family": "binomial", "link": "probit", "algorithm": "newton"},
            "firm",
        ),
        ({"formula": "k ~ x", "type": "ordinal"}, "firm"),
        (LINEAR | {"type": "panel", "entity": "firm", "time": "day"}, None),
    ],
)
def test_the_spread_is_that_of_the_sandwich(model, cluster):
    found = wild(model, cluster=cluster)
    fit = analyse("fit", data=DATA, model=model, covariance="HC0", cluster=cluster)["coefficients"]
    expected = column(fit, "std_error") * (np.sqrt(19 / 20) if cluster else 1)
    assert column(found["intervals"], "std_error") == pytest.approx(expected, rel=0.07)
    assert found["method"] == "studentized"
    width = column(found["intervals"], "conf_high") - column(found["intervals"], "conf_low")
    assert width / expected == pytest.approx(4.4, abs=0.7)


def test_predictions_move_with_the_coefficients():
    new = {"statistic": "predictions", "new_data": {"x": [0]}}
    at_zero, intercept = (wild(replicates=50, **one)["intervals"][0] for one in (new, {}))
    assert at_zero | {"term": "(Intercept)"} == pytest.approx(intercept)


@pytest.mark.parametrize(
    ("model", "options", "field"),
    [
        ({"type": "quantile"}, {}, "scheme"),
        (
            {"type": "panel", "entity": "firm", "time": "day"},
            {"statistic": "predictions"},
            "scheme",
        ),
        ({}, {"method": "bca"}, "method"),
        ({}, {"strata": "region"}, "strata"),
        ({}, {"null_model": {"formula": "y ~ 1"}}, "null_model"),
        ({}, {"statistic": "predictions", "interval": "prediction"}, "interval"),
    ],
)
def test_refusals(model, options, field):
    error = refusal("bootstrap", data=DATA, model=LINEAR | model, scheme="wild", **options)
    assert error.field == field
