"""Each binned path against the exact one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service import analyse
from service.engine.smoothing import local, points, scatter, transformations

RANDOM = np.random.default_rng(5)
X = RANDOM.lognormal(size=2100)
DATA = {"x": X, "y": np.sin(2 * np.log(X)) + RANDOM.normal(0, 0.3, len(X))}


@pytest.mark.parametrize(
    "options",
    [
        {"method": "kernel", "y": "y", "bandwidth": 0.1},
        {"method": "loess", "y": "y", "span": 0.2},
        {"method": "loess", "y": "y", "span": 0.2, "family": "symmetric", "iterations": 2},
        {"method": "density", "bandwidth": 0.1},
        *(
            {"kernel": kernel, "bandwidth": 0.1, **method}
            for kernel in ("epanechnikov", "triangular", "rectangular")
            for method in ({"method": "kernel", "y": "y"}, {"method": "density"})
        ),
    ],
)
def test_binned_curves(options, monkeypatch):
    binned = analyse("smooth", data=DATA, x="x", **options)
    for module in (points, local):
        monkeypatch.setattr(module, "EXACT_POINTS", 10**9)
    exact = analyse("smooth", data=DATA, x="x", **options)
    difference = np.abs(binned["fitted"]["fitted"] - exact["fitted"]["fitted"])
    assert 0 < difference.max() < (2e-2 if options.get("kernel") == "rectangular" else 5e-3)
    assert_allclose(binned.get("df_effective", 0), exact.get("df_effective", 0), rtol=5e-3)
    dense = exact["curve"]["x"] < 5
    assert_allclose(
        binned["curve"]["std_error"][dense], exact["curve"]["std_error"][dense], rtol=1e-2
    )


def test_binned_plug_in_bandwidth(monkeypatch):
    options = {"data": {"x": X[:400]}, "x": "x", "method": "density"}
    exact = analyse("smooth", bandwidth_rule="sheather_jones", **options)
    monkeypatch.setattr(points, "EXACT_POINTS", 10)
    binned = analyse("smooth", bandwidth_rule="sheather_jones", **options)
    assert_allclose(binned["smoothing"]["bandwidth"], exact["smoothing"]["bandwidth"], rtol=2e-3)


def test_search_on_cells_and_fewer_knots(monkeypatch):
    options = {"data": {"x": np.log(X[:400]), "y": DATA["y"][:400]}, "x": "x", "y": "y"}
    exact = analyse("smooth", knots=400, **options)
    monkeypatch.setattr(scatter, "SEARCH_POINTS", 300)
    coarse = analyse("smooth", **options)
    assert_allclose(coarse["fitted"]["fitted"], exact["fitted"]["fitted"], atol=1e-2)


def test_transformations_on_cells(monkeypatch):
    binned = analyse("transform", data=DATA, formula="y ~ x")
    monkeypatch.setattr(transformations, "MOST_CELLS", 10**9)
    exact = analyse("transform", data=DATA, formula="y ~ x")
    assert_allclose(binned["r_squared"], exact["r_squared"], atol=1e-3)
    assert np.std(binned["transformed"]["fitted"] - exact["transformed"]["fitted"]) < 1e-2
