"""What every model type gets from the one protocol, shown over HTTP for each of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.engine.models import MODEL_TYPES
from tests.server import in_process, wait_until
from tests.support import codes, column
from tests.support.model_examples import DATA, MODELS

pytestmark = pytest.mark.parametrize("kind", MODELS)

SIZE = len(DATA["x"])
NO_FREQUENCY_WEIGHTS = {"gls", "panel", "gee"}  # a repeated row has no place in a series
RANDOM = {"tree", "random_forest"}  # their draws go by row, so repeating rows draws differently
NO_COVARIANCE = {"penalised", "principal_components", "lda", "mars", "tree", "random_forest"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("store"), job_workers=1) as client:
        yield client


def post(client, route, **body):
    response = client.post(f"/v1/{route}", json=body)
    assert response.is_success, response.text
    return response.json()


def rows(positions, data=DATA):
    return {name: [values[at] for at in positions] for name, values in data.items()}


def predicted(client, **body):
    fit = post(client, "predict", new_data=rows(range(12)), **body)["predictions"]["fit"]
    return np.array(list(fit.values()) if isinstance(fit, dict) else fit, dtype=float)


def test_no_type_is_left_out(kind):
    assert {model["type"] for model in MODELS.values()} == set(MODEL_TYPES)
    assert MODELS[kind]["type"] in MODEL_TYPES


def test_a_stored_model_predicts(client, kind):
    model_id = post(client, "models", data=DATA, model=MODELS[kind])["id"]
    direct = predicted(client, data=DATA, model=MODELS[kind])
    assert np.isfinite(direct).all()
    assert_allclose(predicted(client, model_id=model_id), direct, 1e-12)


@pytest.mark.system
def test_a_stored_model_has_a_report(client, kind):
    model_id = post(client, "models", data=DATA, model=MODELS[kind])["id"]
    report = client.get(f"/v1/models/{model_id}/report")
    assert report.status_code == 200
    assert MODELS[kind]["formula"].split()[0] in report.text


def test_a_row_with_a_missing_value_is_left_out(client, kind):
    holed = {**DATA, "z": [*DATA["z"][:-1], None]}
    result = post(client, "fit", data=holed, model=MODELS[kind])
    assert result["dropped_rows"] == [SIZE - 1]
    assert "dropped_rows" in codes(result)
    without = predicted(client, data=rows(range(SIZE - 1)), model=MODELS[kind])
    assert_allclose(predicted(client, data=holed, model=MODELS[kind]), without, 1e-9)


def test_frequency_weights_repeat_rows(client, kind):
    model = {**MODELS[kind], "frequency_weights": "copies"}
    if kind in NO_FREQUENCY_WEIGHTS:
        refused = client.post("/v1/fit", json={"data": DATA, "model": model})
        assert (refused.status_code, refused.json()["field"]) == (422, "model.frequency_weights")
        return
    repeated = rows(np.repeat(range(SIZE), DATA["copies"]))
    weighted = post(client, "fit", data=DATA, model=model)
    plain = post(client, "fit", data=repeated, model=MODELS[kind])
    assert weighted["summary"]["n_obs"] == plain["summary"]["n_obs"]
    for key in () if kind in RANDOM else ("estimate", "std_error"):
        assert_allclose(
            column(weighted["coefficients"], key), column(plain["coefficients"], key), 1e-4, 1e-7
        )


def test_compare_lists_each_fit(client, kind):
    smaller = {**MODELS[kind], "formula": MODELS[kind]["formula"].replace(" + z", "")}
    table = post(client, "compare", data=DATA, models=[smaller, MODELS[kind]])["table"]
    summary = post(client, "fit", data=DATA, model=MODELS[kind])["summary"]
    assert (table[1]["aic"], table[1]["residual_deviance"]) == (summary["aic"], summary["deviance"])
    assert (table[1]["p_value"] is None) == (kind in NO_COVARIANCE)


def test_a_hypothesis_on_one_coefficient_is_its_wald_test(client, kind):
    table = post(client, "fit", data=DATA, model=MODELS[kind])["coefficients"]
    term = table[1]["term"] if table else "x"
    body = {"data": DATA, "model": MODELS[kind], "hypotheses": [f"{term} = 0"]}
    response = client.post("/v1/hypothesis", json=body)
    if kind in NO_COVARIANCE:
        assert (response.status_code, response.json()["code"]) == (422, "unsupported")
    else:
        assert response.json()["p_value"] == pytest.approx(table[1]["p_value"], rel=1e-8)


@pytest.mark.system
def test_a_bootstrap_job_equals_the_direct_call(client, kind):
    body = {"data": DATA, "model": MODELS[kind], "replicates": 12, "seed": 5, "method": "normal"}
    body |= {"statistic": "predictions", "new_data": rows(range(4))}
    path = "/v1/jobs/" + post(client, "jobs/bootstrap", **body)["id"]
    direct = post(client, "bootstrap", **body)
    assert direct["replicates"]["used"] >= 10
    assert column(direct["intervals"], "std_error").max() > 0
    wait_until(lambda: client.get(path).json()["status"] not in ("queued", "running"))
    assert client.get(f"{path}/result").json() == direct


def test_cross_validation_predicts_each_fold_from_the_others(client, kind):
    folds = [row * 2 // SIZE for row in range(SIZE)]
    data = {**DATA, "fold": folds}
    result = post(client, "cross-validation", data=data, model=MODELS[kind], fold_column="fold")
    training, held_out = (np.flatnonzero(np.equal(folds, fold)) for fold in (0, 1))
    body = {"data": rows(training), "model": MODELS[kind], "new_data": rows(held_out)}
    expected, found = post(client, "predict", **body)["predictions"]["fit"], result["predictions"]
    at = [found["row"].index(row) for row in held_out]
    if kind == "conditional_logit":  # it is scored given the stratum's events, and predicts for one
        events = np.bincount(DATA["unit"], DATA["event"])[DATA["unit"]][held_out]
        at, expected = np.compress(events == 1, at), np.compress(events == 1, expected)
    if isinstance(expected, dict) and isinstance(found["fit"], list):
        # Of two classes the event's probability is scored, with 0 and 1 moved for the log loss.
        expected = list(expected.values())[1]
        at = np.compress(np.abs(np.subtract(expected, 0.5)) < 0.48, at)
        expected = [chance for chance in expected if abs(chance - 0.5) < 0.48]
    by_output = expected if isinstance(expected, dict) else {"": expected}
    for name, values in by_output.items():
        assert_allclose(
            np.take(found["fit"][name] if name else found["fit"], at), values, 1e-6, 1e-8
        )
    # The beta's is −2 log of a density that is mostly above 1.
    assert (result["metrics"]["mean_deviance"] > 0) == (kind != "beta")
