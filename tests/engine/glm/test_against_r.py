"""Every family and link against R's `glm`, with and without the compiled kernel."""

import pytest
from numpy.testing import assert_allclose

from tests.support import analyse, column, reference

R = reference("glm")
CASES = pytest.mark.parametrize(
    "case", R["cases"], ids=lambda case: " ".join(map(str, case["model"].values()))
)


@CASES
@pytest.mark.usefixtures("either_path")
def test_fit(case):
    result = analyse("fit", data=R["data"], model=case["model"])
    summary = result["summary"]
    assert result["convergence"]["converged"]
    assert_allclose(column(result["coefficients"], "estimate"), case["estimate"], 2e-7, 2e-8)
    assert_allclose(column(result["coefficients"], "std_error"), case["std_error"], 2e-7)
    for name in ("deviance", "null_deviance", "aic"):
        assert summary[name] == (case[name] and pytest.approx(case[name], rel=1e-8))
    if case["theta"]:
        assert summary["theta"] == pytest.approx(case["theta"], rel=1e-7)


@CASES
def test_predict(case):
    result = analyse("predict", data=R["data"], model=case["model"], new_data=R["new_data"])
    predictions = result["predictions"]
    assert_allclose(predictions["fit"], case["predicted"], 1e-7)
    assert_allclose(predictions["std_error"], case["predicted_error"], 1e-6)


@CASES
def test_newton_reaches_the_same_estimate(case):
    model = {**case["model"], "algorithm": "newton"}
    result = analyse("fit", data=R["data"], model=model, trace=True)
    assert_allclose(column(result["coefficients"], "estimate"), case["estimate"], 2e-7, 2e-8)
    trace = result["convergence"]["trace"]
    assert len(trace) == result["convergence"]["iterations"]
    assert trace[-1]["deviance"] == pytest.approx(case["deviance"], rel=1e-7)


@CASES
def test_frequency_weights_repeat_rows(case):
    copies = [row % 3 for row in range(len(R["data"]["x"]))]
    repeated = {
        name: [value for value, count in zip(values, copies, strict=True) for _ in range(count)]
        for name, values in R["data"].items()
    }
    model = {**case["model"], "frequency_weights": "copies"}
    weighted = analyse("fit", data={**R["data"], "copies": copies}, model=model)
    plain = analyse("fit", data=repeated, model=case["model"])
    for name, value in plain["summary"].items():
        assert weighted["summary"][name] == (value and pytest.approx(value, rel=1e-7))
    assert_allclose(weighted["covariance_matrix"], plain["covariance_matrix"], 1e-6, 1e-12)
