import json
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import service
from service.analyses.core.examples import CHALLENGER
from service.analyses.fit_single import FitRequest
from tests.support.model_examples import DATA, MODELS

FRAME = pd.DataFrame(DATA, index=[f"case {number}" for number in range(len(DATA["x"]))])
QUICK = ("glm", "ordinal", "tree")
EVERY_TYPE = [
    pytest.param(name, marks=[pytest.mark.system] * (name not in QUICK)) for name in MODELS
]
doubted = pytest.mark.filterwarnings("ignore::service.FitWarning")


@doubted
@pytest.mark.parametrize("name", EVERY_TYPE)
def test_every_type_prints_pickles_predicts_and_plots(name):
    fit = service.fit(FRAME, **MODELS[name])
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == fit.summary().rstrip()
    assert f"Type: {MODELS[name]['type']}\n" in repr(copy)
    assert max(map(len, repr(copy).splitlines())) < 150
    assert [*copy.coefficients.index] == [row["term"] for row in fit.result["coefficients"]]

    new = FRAME.iloc[::-1]
    found = copy.predict(new)
    expected = fit.analyse("predict", new_data=new)["predictions"]["fit"]
    columns = [*expected.values()] if isinstance(expected, dict) else [expected]
    np.testing.assert_array_equal(found.filter(regex="^fit").T, columns)
    assert found.index.equals(new.index)
    assert copy.plot().spec == fit.plot(fit.plots[0]).spec


@doubted
def test_the_coefficients_are_the_published_ones():
    fit = service.fit(data=CHALLENGER, formula="failure ~ temperature", family="binomial")
    # Dalal, Fowlkes and Hoadley (1989).
    slope = fit.coefficients.loc["temperature"]
    assert [slope.estimate, slope.std_error] == pytest.approx([-0.2322, 0.1082], abs=1e-4)
    assert fit.covariance.loc["temperature", "temperature"] == pytest.approx(slope.std_error**2)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {"cluster": "unit", "covariance": "HC1", "level": 0.8, "exponentiate": True}),
        ({}, {"covariance": "HAC", "lag": 1, "time": "unit", "trace": True}),
        ({}, {"types": {"x": "number"}, "include": ["anova"], "group_by": ["group"]}),
        ({"sampling_weights": "copies"}, {"strata": "group"}),
        ({"type": "panel", "entity": "unit", "time": "period"}, {"level": 0.9}),
        (
            {"type": "panel", "entity": "unit", "time": "period"},
            {"covariance": "HAC", "time": "period"},
        ),
    ],
)
@doubted
def test_keywords_reach_the_model_or_the_request(model, options):
    assert options.keys() <= FitRequest.model_fields.keys()
    expected = service.analyse("fit", data=DATA, model={"formula": "y ~ x", **model}, **options)
    assert repr(service.fit(DATA, "y ~ x", **model | options).result) == repr(expected)


def test_a_misspelt_keyword_gets_its_suggestion():
    for wrong, right in (("covarince", "covariance"), ("famly", "family")):
        with pytest.raises(service.InputError, match=f"Did you mean '{right}'"):
            service.fit(DATA, "y ~ x", **{wrong: "HC1"})


def test_later_analyses_keep_the_level_and_the_covariance_through_a_pickle():
    fit = service.fit(FRAME, "y ~ x", cluster="unit", level=0.8)
    at_zero = pickle.loads(pickle.dumps(fit)).predict({"x": [0]}).iloc[0]
    limits = ["std_error", "conf_low", "conf_high"]
    assert [*at_zero[limits]] == pytest.approx([*fit.coefficients.loc["(Intercept)", limits]])
    assert "Cluster: unit" in fit.summary()


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pa.record_batch])
def test_polars_and_arrow_are_read_as_pandas_is(make):
    data = {**DATA, "group": [None, *DATA["group"][1:]]}
    fit, expected = (service.fit(kind(data), "y ~ x + group") for kind in (make, pd.DataFrame))
    pd.testing.assert_frame_equal(fit.coefficients, expected.coefficients)
    pd.testing.assert_frame_equal(fit.predict(make(DATA)), expected.predict(DATA))


def test_an_enum_keeps_its_order():
    data = pl.DataFrame(DATA, schema_overrides={"group": pl.Enum(["c", "b", "a"])})
    assert [*service.fit(data, "y ~ group").coefficients.index[1:]] == ["groupb", "groupa"]


@pytest.mark.parametrize(
    "data", ["rows.csv", np.eye(2), pl.LazyFrame(DATA), FRAME.x, pa.chunked_array([[1]])]
)
def test_what_is_no_table_is_refused(data):
    with pytest.raises(service.InputError) as refusal:
        service.fit(data, "y ~ x")
    assert (refusal.value.code, refusal.value.field) == ("invalid_data", "data")


def test_rows_keep_their_labels_when_some_are_left_out():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index == "case 1"))
    fit = service.fit(frame, "y ~ x")
    found = fit.predict().fit + fit.residuals(kinds=["response"]).response
    pd.testing.assert_series_equal(found, frame.y.drop("case 1"), check_names=False)
    assert "Warning (dropped_rows)" in fit.summary()


def test_changing_the_data_afterwards_changes_nothing():
    data = {name: np.array(DATA[name]) for name in "xy"}
    fit = service.fit(data, "y ~ x")
    before = fit.residuals()
    data["y"][:] = 0
    pd.testing.assert_frame_equal(fit.residuals(), before)


def test_a_doubt_is_a_python_warning_from_the_callers_line():
    data = {"x": [1, 2, 3, 4, 5, 6], "y": [0, 0, 0, 1, 1, 1]}
    with pytest.warns(service.FitWarning) as caught:
        fit = service.fit(data, "y ~ x", family="binomial")
    (found,) = [one for one in caught if one.message.code == "separation"]
    assert (found.filename, "x" in found.message.terms) == (__file__, True)
    assert str(pickle.loads(pickle.dumps(found.message))).startswith("separation: ")
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.predict({"x": [100]})
    assert [one.message.code for one in caught] == ["extrapolation"]


def test_compare_is_the_f_test_of_the_added_term():
    small, large = service.fit(FRAME, "y ~ x"), service.fit(FRAME, "y ~ x + z")
    table = service.compare(small, large)
    assert [*table.formula] == ["y ~ x", "y ~ x + z"]
    assert table.statistic[1] == pytest.approx(large.coefficients.statistic["z"] ** 2)
    with pytest.raises(service.InputError, match="different rows"):
        service.compare(small, service.fit(FRAME.head(50), "y ~ x + z"))
    with pytest.raises(service.InputError, match="two fits"):
        service.compare([small, large])


def test_any_table_of_a_result_is_a_data_frame():
    fit = service.fit(FRAME, "y ~ x + (1 | period) + (1 | unit)")
    assert [*fit.table("anova").term][-1] == "x"
    assert len(fit.table("fit", "details.group_effects")) == 44
    with pytest.raises(service.InputError, match=r"Did you mean 'details\.variances'"):
        fit.table("fit", "details.variance")


def test_a_long_table_of_details_is_cut_short():
    data = {**DATA, "pair": np.arange(len(FRAME)) // 2}
    assert "... and 60 more rows" in service.fit(data, "y ~ x + (1 | pair)").summary()


@doubted
def test_groups_have_coefficients_but_no_one_model():
    fit = pickle.loads(pickle.dumps(service.fit(FRAME, "y ~ x", group_by=["group"])))
    alone = service.fit(FRAME[FRAME.group == "b"], "y ~ x")
    pd.testing.assert_frame_equal(fit.coefficients.loc["b"], alone.coefficients)
    assert "== group = c ==" in fit.summary()
    with pytest.raises(service.InputError, match="needs one model"):
        fit.predict(FRAME)


def test_a_notebook_shows_names_as_text():
    fit = service.fit({"y": DATA["y"], "<b>": DATA["x"]}, "y ~ .")
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()
    assert repr(fit.summary()) == repr(fit)


def test_a_chart_is_saved_by_its_ending(tmp_path):
    chart = service.fit(FRAME, "y ~ x").plot("qq", width=400)
    chart.save(tmp_path / "qq.json")
    assert json.loads((tmp_path / "qq.json").read_bytes())["description"] in repr(chart)
    with pytest.raises(service.InputError, match="ends in"):
        chart.save(tmp_path / "qq.pdf")


def test_importing_the_package_loads_nothing():
    script = "import sys, service; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
    assert [getattr(service, name).__name__ for name in service.__all__] == service.__all__
