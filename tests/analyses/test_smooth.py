import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from tests.support import analyse, codes, column, reference, refusal

R = reference("smoothing")
DATA = {name: np.array(values) for name, values in R["scatter"].items()}
SERIES = {"x": np.arange(1, 257), "y": np.array(R["wavelet"]["y"])}
SIGNAL = 3 * (SERIES["x"] > 80) + 2 * np.sin(SERIES["x"] / 20)
LINEAR = ["spline", "loess", "kernel"]


def smooth(data=DATA, **options):
    columns = {"x": "x"} if options.get("method") == "density" else {"x": "x", "y": "y"}
    return analyse("smooth", data=data, **columns, **options)


def test_nadaraya_watson_is_ksmooth():
    result = smooth(method="kernel", degree=0, bandwidth=0.5, new_data={"x": R["at"]})
    assert_allclose(result["curve"]["fit"], R["ksmooth"], atol=2e-4)


@pytest.mark.parametrize("case", R["loess"])
def test_loess_is_r_s(case):
    options = {"span": case["span"], "degree": case["degree"], "new_data": {"x": R["at"]}}
    result = smooth(method="loess", weights="w" if case["weighted"] else None, **options)
    assert_allclose(result["curve"]["fit"], case["fit"], atol=1e-8)
    assert_allclose(result["df_effective"], case["df"], rtol=1e-8)
    tolerance = 1e-2 if case["weighted"] else 1e-8
    assert_allclose(result["sigma"], case["sigma"], rtol=tolerance)
    assert_allclose(result["curve"]["std_error"], case["std_error"], rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "options"),
    [("gcv", {}), ("df", {"df": 6}), ("weighted", {"weights": "w", "lambda": 1e-3})],
)
def test_spline_is_r_s(name, options):
    result, expected = smooth(new_data={"x": R["at"]}, **options), R["spline"][name]
    assert_allclose(result["curve"]["fit"], expected["fit"], atol=1e-3)
    assert_allclose(result["df_effective"], expected["df"], rtol=2e-3)
    assert_allclose(result["smoothing"]["lambda"], expected["lambda"], rtol=1e-2)
    if name == "gcv":
        assert_allclose(result["smoothing"]["score"], expected["score"], rtol=1e-4)


def test_spline_is_scipy_s():
    x, y = np.linspace(0, 1, 120) ** 2, DATA["y"]
    result = smooth({"x": x, "y": y}, **{"lambda": 1e-4})
    assert_allclose(result["fitted"]["fitted"], make_smoothing_spline(x, y, lam=1e-4)(x), atol=1e-7)


def test_spline_of_two_df_is_least_squares():
    result = smooth(df=2, new_data={"x": R["at"]})["curve"]
    line = analyse("predict", data=DATA, model={"formula": "y ~ x"}, new_data={"x": R["at"]})
    for name in ("fit", "std_error", "conf_low"):
        assert_allclose(result[name], line["predictions"][name], rtol=1e-6)


def test_leave_one_out_score_is_that_of_refits():
    x, y = np.linspace(0, 5, 25), np.sin(np.linspace(0, 5, 25)) + DATA["y"][:25] / 5
    result = smooth({"x": x, "y": y}, method="kernel", criterion="leave_one_out")
    kernels = np.exp(-(((x - x[:, None]) / result["smoothing"]["bandwidth"]) ** 2) / 2) - np.eye(25)
    held_out = [np.polyfit(x - at, y, 1, w=np.sqrt(w))[1] for at, w in zip(x, kernels, strict=True)]
    assert_allclose(result["smoothing"]["score"], np.mean((y - held_out) ** 2))


@pytest.mark.parametrize("criterion", ["gcv", "aicc", "leave_one_out"])
@pytest.mark.parametrize("method", LINEAR)
def test_automatic_smoothing_recovers_the_function(method, criterion):
    result = smooth(method=method, criterion=criterion)
    x, fit = np.array(result["curve"]["x"]), np.array(result["curve"]["fit"])
    assert np.sqrt(np.mean((fit - np.sin(x) - x / 5) ** 2)) < 0.13
    assert result["smoothing"]["chosen_by"] == criterion
    assert_allclose(sum(result["fitted"]["leverage"]), result["df_effective"])
    assert not result["warnings"]


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method, "weights": "w"} for method in LINEAR),
        {"criterion": "leave_one_out"},
        {"method": "density", "bandwidth_rule": "sheather_jones"},
        {"method": "density", "modes": 1, "seed": 1, "replicates": 50},
    ],
)
def test_frequency_weights_repeat_rows(options):
    counts = np.arange(120) % 3
    counted = smooth({**DATA, "n": counts}, frequency_weights="n", **options)
    repeated = smooth({name: values.repeat(counts) for name, values in DATA.items()}, **options)
    for name in ("fit", "conf_high"):
        assert_allclose(counted["curve"][name], repeated["curve"][name], atol=1e-6)
    assert counted.get("mode_tests") == repeated.get("mode_tests")


@pytest.mark.parametrize("method", LINEAR)
def test_units_do_not_matter(method):
    moved = {"x": 1.7e12 + 1e4 * DATA["x"], "y": DATA["y"] * 1e-30, "w": DATA["w"] * 1e20}
    one, other = (smooth(data, method=method, weights="w") for data in (DATA, moved))
    for name in ("fit", "std_error"):
        assert_allclose(np.array(other["curve"][name]) * 1e30, one["curve"][name], atol=1e-5)
    assert_allclose(other["sigma"] * 1e20, one["sigma"], rtol=1e-5)


@pytest.mark.parametrize("method", LINEAR)
def test_a_far_outlier_in_x_leaves_the_rest_alone(method):
    far = {"x": np.append(DATA["x"], 1e7), "y": np.append(DATA["y"], 0.0)}
    fitted = smooth(far, method=method)["fitted"]["fitted"][:-1]
    assert_allclose(fitted, smooth(method=method)["fitted"]["fitted"], atol=0.1)


@pytest.mark.parametrize("method", LINEAR)
def test_a_straight_line_is_kept(method):
    result = smooth({"x": DATA["x"], "y": 2 * DATA["x"]}, method=method)
    assert_allclose(result["fitted"]["residual"], 0, atol=1e-6)


def test_missing_rows_and_new_rows_outside_the_range():
    data = {"x": [None, *DATA["x"]], "y": [1, *DATA["y"]]}
    result = smooth(data, new_data={"x": [5, None, 99, 1]})
    assert result["dropped_rows"] == [0]
    assert result["fitted"]["row"][0] == 1
    low, high = smooth(new_data={"x": [1, 5]})["curve"]["fit"]
    assert result["curve"]["fit"] == [high, None, None, low]
    assert codes(result) == {"dropped_rows", "extrapolation"}


def test_interpolation_has_no_band():
    result = smooth(SERIES, method="kernel", bandwidth=0.01)
    assert_allclose(result["fitted"]["fitted"], SERIES["y"], atol=1e-9)
    assert set(result["curve"]["std_error"]) == {None}
    assert "not_estimable" in codes(result)


@pytest.mark.parametrize("shrinkage", ["soft", "hard"])
def test_haar_shrinkage_is_wavethresh_s(shrinkage):
    options = {"wavelet": "haar", "threshold_rule": "universal", "periodic": True}
    result = smooth(SERIES, method="wavelet", shrinkage=shrinkage, **options)
    assert_allclose(result["fitted"]["fitted"], R["wavelet"][shrinkage], atol=1e-5)


@pytest.mark.parametrize("n", [256, 201])
def test_default_wavelets_recover_a_jump_as_well_as_wavethresh(n):
    result = smooth({name: values[:n] for name, values in SERIES.items()}, method="wavelet")
    assert np.sqrt(np.mean((result["fitted"]["fitted"] - SIGNAL[:n]) ** 2)) < R["wavelet"]["error"]
    assert_allclose(result["sigma"], 0.4, rtol=0.2)
    assert not result["warnings"]


def test_wavelets_warn_of_uneven_spacing():
    assert "unequal_spacing" in codes(smooth({**SERIES, "x": SERIES["x"] ** 2}, method="wavelet"))


def test_density_is_r_s():
    expected = R["density"]
    data = {"x": expected["x"]}
    result = smooth(data, method="density", new_data={"x": expected["at"]})
    assert_allclose(result["smoothing"]["bandwidth"], expected["nrd0"], rtol=1e-9)
    assert_allclose(result["curve"]["fit"], expected["fit"], rtol=2e-4)
    bandwidth = expected["nrd0"]
    kernels = (
        np.exp(-((np.array(expected["x"]) / bandwidth) ** 2) / 2) / bandwidth / np.sqrt(2 * np.pi)
    )
    assert_allclose(result["curve"]["std_error"][2], kernels.std(ddof=1) / np.sqrt(150))
    plug_in = smooth(data, method="density", bandwidth_rule="sheather_jones")
    assert_allclose(plug_in["smoothing"]["bandwidth"], expected["sj"], rtol=1e-3)


def test_two_modes_are_found():
    result = smooth({"x": R["density"]["x"]}, method="density", modes=2, replicates=199, seed=3)
    one, two = column(result["mode_tests"], "p_value")
    assert one < 0.02 < 0.1 < two
    assert result["seed"] == 3


@pytest.mark.parametrize("gap", [0, 8])
def test_a_rejected_number_of_modes_comes_with_a_warning(gap):
    x = np.random.default_rng(1).normal(size=100) + gap * (np.arange(100) % 2)
    result = smooth({"x": x}, method="density", modes=1, replicates=99, seed=1)
    assert (result["mode_tests"][0]["p_value"] <= 0.05) == (gap > 0)
    assert ("unreliable_test" in codes(result)) == (gap > 0)


@pytest.mark.parametrize(
    ("x", "code"), [([*DATA["y"], 1e4], "outliers"), ([1, 2, 3, 4] * 50, "ties")]
)
def test_the_test_of_modes_says_what_misleads_it(x, code):
    assert code in codes(smooth({"x": x}, method="density", modes=1, replicates=19, seed=1))


@pytest.mark.parametrize(
    ("options", "code", "field"),
    [
        ({"span": 0.5}, "conflicting_fields", "span"),
        ({"df": 4, "criterion": "gcv"}, "conflicting_fields", "criterion"),
        ({"df": 500}, "too_few_rows", "x"),
        ({"lambda": 1e-100}, "invalid_field", "lambda"),
        ({"y": None}, "missing_field", "y"),
        ({"method": "loess", "span": 0.01}, "invalid_field", "span"),
        ({"method": "kernel", "bandwidth": 1e-99}, "invalid_field", "bandwidth"),
        ({"method": "wavelet"}, "unequal_replication", "x"),
        ({"method": "wavelet", "weights": "w"}, "conflicting_fields", "weights"),
        ({"method": "density", "y": None, "seed": 1}, "conflicting_fields", "seed"),
        ({"frequency_weights": "w"}, "invalid_weight", "frequency_weights"),
        ({"data": {"x": [1, 1, 1], "y": [1, 2, 3]}}, "constant_column", "x"),
        ({"data": {"x": [1, 2, 3], "y": [1, 2, 4]}}, "too_few_rows", "x"),
        (
            {"data": {"x": [1, 2, 3], "y": [1, 2, 4]}, "method": "kernel"},
            "too_few_rows",
            "criterion",
        ),
    ],
)
def test_refusals(options, code, field):
    error = refusal("smooth", **{"data": DATA, "x": "x", "y": "y", **options})
    assert (error.code, error.field) == (code, field)


def test_values_that_differ_by_rounding_are_as_good_as_ties():
    x = DATA["x"].round()
    blurred = smooth({"x": x + np.arange(120) * 1e-13, "y": DATA["y"]}, df=5)
    tied = smooth({"x": x, "y": DATA["y"]}, df=5)
    assert_allclose(blurred["curve"]["fit"], tied["curve"]["fit"], atol=1e-6)
