"""Factors of many levels, some with no events: each short cut against the plain way."""

import numpy as np
import pytest

import service
from service.engine.irls import objective, solver
from service.engine.models.glm import profile
from service.engine.numerics import aliasing, linalg, matrix, separation
from service.engine.numerics.matrix import Indicators, Matrix, ones

CASES = [
    ("y ~ x + g", "binomial", "logit", True),
    ("y ~ x + g", "binomial", "cloglog", False),
    ("y ~ x + g + h", "binomial", "logit", True),
    ("y ~ x + h + g", "poisson", "log", True),
    ("y ~ 0 + g + x", "poisson", "log", True),
    ("always ~ g + I(x + 2000) + I((x + 2000)^2)", "binomial", "probit", False),
]


def body(formula, family, link, empty_reference):
    random = np.random.default_rng(3)
    size = 3200
    g, h, x = (
        random.integers(45, size=size),
        random.integers(4, size=size),
        random.normal(size=size),
    )
    always = random.random(size) < 1 / (1 + np.exp(-x / 2))
    y = random.random(size) < 0.04 * np.exp(x / 2)
    y[g == 7] = family == "binomial"
    y[np.flatnonzero(g == 0)[:5]] = True
    if empty_reference:
        y[(g == 0) | ((h == 0) & (g != 7))] = False
    if "h" in formula:
        y[g == 7] = False
    data = {"y": y * 1, "always": always * 1, "x": x, "g": [f"g{code:02}" for code in g]}
    data["h"] = [f"h{code}" for code in h]
    return {"data": data, "model": {"formula": formula, "family": family, "link": link}}


@pytest.mark.parametrize("case", CASES[:5])
def test_the_fit_is_the_plain_one_and_needs_no_qr_or_programme(case, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(objective, "qr_root")
        patch.delattr(separation, "_best_direction")
        quick = service.analyse("fit", **body(*case))
    monkeypatch.setattr(solver, "has_many_levels", lambda _: False)
    monkeypatch.setattr(separation, "separated_rows", separation._by_programme)
    plain = service.analyse("fit", **body(*case))
    assert quick["warnings"] == plain["warnings"]
    (infinite,) = (item["terms"] for item in plain["warnings"] if item["code"] == "separation")
    for ours, theirs in zip(quick["coefficients"], plain["coefficients"], strict=True):
        if ours["term"] not in infinite:
            assert ours["estimate"] == pytest.approx(theirs["estimate"], rel=1e-7)
            assert ours["std_error"] == pytest.approx(theirs["std_error"], rel=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_profile_limits_are_those_of_bracketing(case, monkeypatch):
    compared, limits = [], profile.GlmProfile.quick_limits

    def compare(self, rise):
        found = limits(self, rise)
        assert not np.isnan(found).any()
        for at in (0, 1, 7, 8, len(found) - 1):
            plain = [self.bracketed_limit(at, side, rise) for side in (-1, 1)]
            assert found[at] == pytest.approx(plain, rel=1e-6, abs=1e-6)
            compared.append(at)
        return found

    monkeypatch.setattr(profile.GlmProfile, "quick_limits", compare)
    service.analyse("intervals", **body(*case))
    assert compared


@pytest.mark.parametrize("seed", range(20))
def test_counts_find_the_rows_that_the_programme_finds(seed, monkeypatch):
    random = np.random.default_rng(seed)
    x = random.normal(size=60)
    g, h = random.integers(6, size=(2, 60)).astype(np.int32)
    parts = [ones(60), x, Indicators(g, 5), Indicators(h, 5, x if seed % 2 else None)]
    signs = np.where(random.random(60) < 0.15, seed % 4 // 2, -1.0)
    monkeypatch.setattr(matrix, "SMALL_CELLS", 0)
    columns = Matrix(60, parts[seed % 3 == 0 :])
    expected = separation._by_programme(columns, signs, None)
    assert (separation.separated_rows(columns, signs) == expected).all()


def test_factors_made_in_pieces_are_those_of_one_call(monkeypatch):
    dense = np.random.default_rng(0).normal(size=(3000, 70))
    columns, ridge = Matrix.from_dense(dense), np.arange(70.0)
    whole = linalg.cholesky_root(columns.gram() + np.diag(ridge), 1e7)
    monkeypatch.setattr(linalg, "_ONE_CALL_COLUMNS", 40)
    monkeypatch.setattr(linalg, "_PANEL", 16)
    monkeypatch.setattr(aliasing, "_MOST_EIGENVALUES", 40)
    assert linalg.cholesky_root(columns.gram() + np.diag(ridge), 1e7) == pytest.approx(whole)
    assert np.abs(linalg.qr_root(columns, None, ridge)) == pytest.approx(np.abs(whole))
    dense[:, 50], dense[:, 9] = dense[:, :20].sum(axis=1) - dense[:, 9], 0
    dependent = Matrix.from_dense(dense)
    assert linalg.cholesky_root(dependent.select(range(10, 70)).gram(), 1e7) is not None
    assert linalg.cholesky_root(dependent.select(np.r_[:9, 10:70]).gram(), 1e7) is None
    found = aliasing._from_cross_products(dependent, None, 3000**0.5)
    assert sorted(set(range(70)) - set(found.kept)) == [9, 50]


def test_dense_results_made_in_blocks_are_those_of_one_call(monkeypatch):
    random = np.random.default_rng(0)
    codes, other = random.integers(61, size=3000).astype(np.int32), random.normal(size=(61, 200))
    columns = Matrix(3000, [random.normal(size=3000), Indicators(codes, 60)])
    whole = columns.matmul(other)
    monkeypatch.setattr(matrix, "_ONE_CALL_CELLS", 1024 * 200)
    np.testing.assert_allclose(columns.matmul(other), whole, atol=1e-12)
    assert (Matrix.from_dense(np.ascontiguousarray(whole)).dense() == whole).all()
