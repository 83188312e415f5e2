"""A chart shows the numbers that the analyses return."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT, CHALLENGER_MODEL
from service.engine.base.errors import InputError
from tests.plots.drawing import available, draw, drawn, job_source, layers, model_source, notes
from tests.support import analyse, column
from tests.support.model_examples import DATA, MODELS

POINTS = ("points", "crowd")
LINEAR = {"formula": "y ~ x + z + group"}


@pytest.fixture(scope="module")
def challenger():
    return model_source(CHALLENGER, CHALLENGER_MODEL)


def test_the_forest_plot_has_the_stored_covariance_and_the_level():
    source = model_source(DATA, MODELS["glm"], level=0.8, covariance="HC3")
    options = {"level": 0.8, "covariance": "HC3", "exponentiate": True}
    rows = analyse("fit", data=DATA, model=MODELS["glm"], **options)["coefficients"][1:]
    spec = draw(source, "coefficients", exponentiate=True)
    lines = drawn(spec, "interval")
    assert lines["y"] == [row["term"] for row in rows]
    assert_allclose(
        [lines["x"], lines["x2"]], [column(rows, "conf_low"), column(rows, "conf_high")]
    )
    assert spec["title"]["text"] == ["Odds ratios"]
    assert "80%" in notes(spec)


def test_infinite_and_aliased_estimates_are_words_and_not_points():
    data = {"y": [0, 1, 0, 1, 1, 0, 1, 1], "x": [1, 2, 3, 4, 5, 6, 7, 8], "g": list("aaaaaabb")}
    source = model_source(data, {"formula": "y ~ x + I(2 * x) + g", "family": "binomial"})
    spec = draw(source, "coefficients")
    assert drawn(spec, "estimate")["y"] == ["x"]
    assert drawn(spec, "note")["text"][1:] == ["not estimable", "no finite estimate"]
    for name in available(source):
        assert notes(draw(source, name)).startswith("Caution: some estimates are infinite")


def test_of_hundreds_of_terms_the_clearest_are_shown():
    random = np.random.default_rng(1)
    level = np.repeat(np.arange(200), 4)
    data = {"f": [f"l{at:03}" for at in level], "y": random.normal(size=800) + 9 * (level == 150)}
    spec = draw(model_source(data, {"formula": "y ~ f"}), "coefficients", max_terms=5)
    assert len(drawn(spec, "estimate")["y"]) == 5
    assert "fl150" in drawn(spec, "estimate")["y"]
    assert "5 of 199" in notes(spec)


def test_the_fitted_curve_is_the_prediction_at_typical_values():
    spec = draw(model_source(DATA, LINEAR), "fitted", column="z")
    curve, band = drawn(spec, "curve"), drawn(spec, "band")
    median = sorted(DATA["x"])[79]
    new = {"z": curve["x"], "group": curve["group"], "x": [median] * len(curve["x"])}
    expected = analyse("predict", data=DATA, model=LINEAR, new_data=new)["predictions"]
    assert_allclose([curve["y"], band["y2"]], [expected["fit"], expected["conf_high"]])
    assert set(curve["group"]) == {"a", "b", "c"}
    points = drawn(spec, *POINTS)
    assert (points["x"], points["y"], points["group"]) == (DATA["z"], DATA["y"], DATA["group"])


def test_a_duplicated_column_leaves_the_fitted_curve_as_it_is():
    plain = draw(model_source(DATA, {"formula": "y ~ x"}), "fitted")
    twice = draw(model_source({**DATA, "again": DATA["x"]}, {"formula": "y ~ x + again"}), "fitted")
    assert_allclose(drawn(twice, "curve")["y"], drawn(plain, "curve")["y"])
    assert "Aliased" in notes(twice)


def test_the_roc_curve_encloses_the_auc(challenger):
    curve = drawn(draw(challenger, "roc"), "curve")
    assert np.trapezoid(curve["y"], curve["x"]) == pytest.approx(
        analyse("roc", **CHALLENGER_FIT)["auc"]
    )


def test_the_steps_of_precision_and_recall_enclose_the_average_precision(challenger):
    curve = drawn(draw(challenger, "precision-recall"), "curve")
    expected = analyse("roc", **CHALLENGER_FIT)["average_precision"]
    assert np.diff(curve["x"]) @ curve["y"][1:] == pytest.approx(expected)


def test_points_are_numbered_as_the_rows_were_sent():
    data = {**DATA, "x": [None, None, *DATA["x"][2:]]}
    expected = analyse("residuals", data=data, model=LINEAR)["residuals"]
    source = model_source(data, LINEAR)
    points = drawn(draw(source, "leverage"), *POINTS)
    assert points["row"] == expected["row"]
    assert_allclose(
        [points["x"], points["y"]], [expected["leverage"], expected["standardized_pearson"]]
    )
    worst = expected["row"][np.argmax(expected["cooks_distance"])]
    assert drawn(draw(source, "cooks-distance"), "note")["text"][0] == f"row {worst}"


def test_the_line_of_partial_residuals_has_the_coefficient_as_its_slope():
    line = drawn(draw(model_source(DATA, LINEAR), "partial-residuals", term="z"), "trend")
    slope = analyse("fit", data=DATA, model=LINEAR)["coefficients"][2]["estimate"]
    assert_allclose(np.diff(line["y"]) / np.diff(line["x"]), slope)


def test_the_qq_band_is_that_of_normal_order_statistics():
    band = drawn(draw(model_source(DATA, LINEAR), "qq"), "band")
    assert band["y2"][-1] == pytest.approx(stats.norm.ppf(0.975 ** (1 / 160)))
    assert band["x"][0] == pytest.approx(stats.norm.ppf(0.5 / 160))


@pytest.mark.parametrize(
    ("name", "style"), [("qq", "points"), ("residuals", "trend"), ("fitted", "curve")]
)
def test_a_frequency_weight_is_a_repeated_row(name, style):
    repeated = {key: np.repeat(values, DATA["copies"]).tolist() for key, values in DATA.items()}
    weighted = model_source(DATA, {**LINEAR, "frequency_weights": "copies"})
    one, other = (
        drawn(draw(item, name), style) for item in (weighted, model_source(repeated, LINEAR))
    )
    assert_allclose([one["x"], one["y"]], [other["x"], other["y"]], atol=1e-9)


def test_the_profile_marks_the_profile_interval(challenger):
    row = analyse("intervals", **CHALLENGER_FIT)["intervals"][1]
    limits = drawn(draw(challenger, "profile"), "trend")
    assert_allclose(limits["x"], [row["conf_low"], row["conf_high"]], rtol=1e-6)
    assert_allclose(limits["y2"], stats.chi2.ppf(0.95, 1))


def test_a_smooth_is_drawn_and_its_basis_is_not():
    source = model_source(DATA, MODELS["gam"], level=0.5)
    fit = analyse("fit", data=DATA, model=MODELS["gam"], level=0.5)
    band = drawn(draw(source, "smooths"), "band")
    assert_allclose(band["y"], fit["details"]["smooths"][0]["curve"]["conf_low"])
    assert drawn(draw(source, "coefficients"), "estimate")["y"] == ["z", "groupb", "groupc"]


def test_a_bootstrap_job_has_histograms_without_asking_for_replicates():
    source = job_source("bootstrap", data=DATA, model=LINEAR, replicates=200, seed=1)
    assert available(source) == ["coefficients", "bootstrap"]
    spec, row = draw(source, "bootstrap", term="x"), source.job.result["intervals"][1]
    assert sum(drawn(spec, "bars")["y2"]) == 200
    assert drawn(spec, "reference")["x"] == [row["conf_low"], row["conf_high"]]


def test_a_job_of_scores_says_which_curve_it_did_not_ask_for():
    source = job_source("roc", data=DATA, outcome="event", score="x")
    assert available(source) == ["roc"]
    assert "fitted rows" not in notes(draw(source, "roc"))
    with pytest.raises(InputError, match="add 'precision_recall' to 'curves'"):
        draw(source, "precision-recall")


def test_the_map_of_a_table_has_its_coordinates():
    source = job_source("contingency", data=DATA, rows="group", columns="grade")
    result = source.job.result["correspondence"]
    expected = {item["level"]: item["coordinates"] for item in result["rows"] + result["columns"]}
    points = drawn(draw(source, "correspondence"), "estimate")
    assert (
        dict(
            zip(points["level"], map(list, zip(points["x"], points["y"], strict=True)), strict=True)
        )
        == expected
    )


def test_the_path_has_a_line_for_each_term_and_marks_the_choice():
    source = job_source("select", data=DATA, model=LINEAR, method="path", seed=1)
    result, spec = source.job.result, draw(source, "path")
    lines = {layer["data"]["values"][0]["group"]: layer for layer in layers(spec, "curve")}
    assert next(iter(lines)) == "x"
    assert [row["y"] for row in lines["z"]["data"]["values"]] == result["path"]["coefficients"]["z"]
    assert drawn(spec, "reference")["x"] == [result["lambda"]]
    assert drawn(draw(source, "path-validation"), "curve")["y"] == result["path"]["cv_deviance"]


def test_importance_is_that_of_the_fit():
    model = {"type": "tree", "formula": "y ~ z + x + group"}
    source = model_source(DATA, model)
    expected = {row.term: row.impurity for row in source.context.model.details.importance}
    points = drawn(draw(source, "importance"), "estimate")
    assert dict(zip(points["y"], points["x"], strict=True)) == expected
    assert points["y"][0] == "x"


def test_the_fitted_curve_of_a_mixed_model_is_that_of_a_typical_group():
    model = {"formula": "y ~ x + (z | unit)"}
    curve = drawn(draw(model_source(DATA, model), "fitted", column="x"), "curve")
    intercept, slope = column(analyse("fit", data=DATA, model=model)["coefficients"], "estimate")
    assert_allclose(curve["y"], intercept + slope * np.array(curve["x"]), atol=1e-4)


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize(
    "exposure",
    [{"offset": "log(years)"}, {"offset": "log_years"}, {"formula": "n ~ g + offset(log(years))"}],
)
def test_a_rate_model_is_drawn_as_rates(exposure, copies):
    years = np.tile([10.0, 30, 100, 400], copies)
    data = {"n": [1, 7, 30, 220] * copies, "g": list("aabb") * copies, "years": years.tolist()}
    data["log_years"] = np.log(years).tolist()
    spec = draw(model_source(data, {"formula": "n ~ g", "family": "poisson", **exposure}), "fitted")
    pooled = [8 / 40, 250 / 500]
    assert_allclose(drawn(spec, "flagged")["y"], pooled)
    assert_allclose(drawn(spec, *POINTS)["y"], pooled if copies > 1 else [0.1, 7 / 30, 0.3, 0.55])
    assert spec["title"]["text"] == ["Fitted rate of n by g"]


def test_a_note_has_a_long_name_in_full():
    data = {"y": ["Too Little", "About Right", "Too Much"] * 8, "x": [*range(24)]}
    levels = {"y": data["y"][:3]}
    source = model_source(data, {"type": "ordinal", "formula": "y ~ x", "levels": levels})
    assert "Too Little|About Right" in notes(draw(source, "coefficients"))
