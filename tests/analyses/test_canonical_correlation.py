import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import analyse, codes, column, reference, refusal

R = reference("smoothing")["cancor"]
DATA = {name: np.array(values) for name, values in reference("smoothing")["additive"].items()}
SETS = {"x": "u + factor(g)", "y": "log(y) + v"}


def canonical(data=DATA, **options):
    return analyse("canonical-correlation", data=data, **{**SETS, **options})


def test_agrees_with_cancor_and_manova():
    result = canonical()
    assert_allclose(column(result["correlations"], "correlation"), R["cor"], rtol=1e-8)
    signs = np.sign(column(result["x"]["terms"], "coefficients")[0] / R["x"][0])
    for side in "xy":
        assert_allclose(column(result[side]["terms"], "coefficients") * signs, R[side], rtol=1e-8)
    names = ("wilks_lambda", "statistic", "df", "df_denominator", "p_value")
    assert_allclose([result["correlations"][0][name] for name in names], R["wilks"], rtol=1e-7)


def test_scores_have_the_reported_correlations():
    result = canonical()
    x, y, term = result["scores"]["x"]["2"], result["scores"]["y"]["2"], result["x"]["terms"][0]
    assert_allclose([np.mean(x), np.var(x, ddof=1)], [0, 1], atol=1e-12)
    found = np.corrcoef([DATA["u"], x, y])
    assert_allclose(found[1, 2], result["correlations"][1]["correlation"])
    assert_allclose(found[0, 1:], [term["loadings"][1], term["cross_loadings"][1]])


def test_one_column_is_weighted_regression():
    pair = canonical(x=["u", "v"], y=["y"], weights="g")["correlations"][0]
    summary = analyse("fit", data=DATA, model={"formula": "y ~ u + v", "weights": "g"})["summary"]
    assert_allclose(pair["correlation"] ** 2, summary["r_squared"])
    assert_allclose(pair["statistic"], summary["f_statistic"])


def test_frequency_weights_timestamps_and_aliased_columns():
    counts = np.arange(300) % 3
    data = {**DATA, "n": counts, "u": 1.7e9 + 1e3 * DATA["u"], "one": np.ones(300)}
    counted = canonical(data, x="u + one + factor(g)", frequency_weights="n")
    repeated = canonical({name: values.repeat(counts) for name, values in DATA.items()})
    for name in ("correlation", "p_value"):
        found, expected = (column(result["correlations"], name) for result in (counted, repeated))
        assert_allclose(found, expected, rtol=1e-6)
    assert codes(counted) == {"aliased"}


def test_any_name_can_be_listed():
    name = "a `b` \\ + c"
    assert len(canonical({**DATA, name: DATA["u"]}, x=[name])["correlations"]) == 1


@pytest.mark.parametrize(
    ("options", "code", "field"),
    [
        ({"x": ["v"]}, "conflicting_fields", "y"),
        ({"x": []}, "invalid_formula", "x"),
        ({"y": ["nothing"]}, "unknown_column", "y"),
        ({"x": "I(0 * u)"}, "constant_column", "x"),
        ({"data": {name: values[:5] for name, values in DATA.items()}}, "too_few_rows", "data"),
    ],
)
def test_refusals(options, code, field):
    error = refusal("canonical-correlation", **{"data": DATA, **SETS, **options})
    assert (error.code, error.field) == (code, field)
