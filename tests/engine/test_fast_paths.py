"""Blocks, integer codes, the compiled kernel and pilot fits, each against its plain twin."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from service.engine.base import threads
from service.engine.families.families import get_family
from service.engine.families.links import LINKS
from service.engine.irls import joint_theta, solver, theta
from service.engine.irls.observations import Observations, sweep, sweep_by_row
from service.engine.numerics import kernel
from service.engine.numerics.matrix import Indicators, Matrix, ones
from service.engine.numerics.solution import DEFAULT_CONTROL

MODELS = [("binomial", "logit"), ("poisson", "log"), ("gamma", "log")]
MODELS += [("binomial", "probit"), ("tweedie", "log"), ("negative_binomial", "log")]


def mixed_matrix(random, rows):
    def factor(width, values=None):
        return Indicators(random.integers(width + 1, size=rows, dtype=np.int32), width, values)

    numbers = random.normal(size=(7, rows))
    strided = random.normal(size=2 * rows)[::2]
    parts = [
        ones(rows),
        numbers[0],
        factor(4),
        strided,
        factor(9, numbers[1]),
        *numbers[2:],
        factor(2),
    ]
    return Matrix(rows, parts)


def observations(random, matrix, name, link, spread=0.2):
    eta = matrix.matvec(random.normal(size=matrix.n_columns) * spread)
    mean, rows = LINKS[link].inverse(eta), matrix.n_rows
    response = {
        "binomial": lambda: random.binomial(3, mean) / 3,
        "poisson": lambda: random.poisson(mean) * 1.0,
        "gamma": lambda: random.gamma(2, mean / 2),
        "tweedie": lambda: random.gamma(random.poisson(mean)),
        "negative_binomial": lambda: random.poisson(random.gamma(2, mean / 2)) * 1.0,
    }[name]()
    weights, offset = random.uniform(0.5, 2, rows), random.normal(size=rows) / 10
    return Observations(matrix, response, get_family(name, 2, 1.5), LINKS[link], weights, offset)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("rows", [1, 7, 258, 100_003])
@pytest.mark.parametrize("bits", [256, 512])
def test_products_equal_the_dense_ones(monkeypatch, rows, bits):
    monkeypatch.setattr(kernel, "register_bits", bits)
    random = np.random.default_rng(rows)
    matrix = mixed_matrix(random, rows)
    dense = matrix.dense()
    vector, weights = random.normal(size=matrix.n_columns), random.normal(size=rows)
    root = random.normal(size=(matrix.n_columns, 3))
    close = {"rtol": 1e-10, "atol": 1e-9}
    assert_allclose(matrix.matvec(vector), dense @ vector, **close)
    assert_allclose(matrix.transpose_matvec(weights), weights @ dense, **close)
    assert_allclose(matrix.gram(weights), dense.T * weights @ dense, **close)
    assert_allclose(matrix.gram(), dense.T @ dense, **close)
    assert_allclose(matrix.row_squares(root), ((dense @ root) ** 2).sum(axis=1), **close)
    assert_array_equal(matrix.select([0, 3, 5, 8, 20]).dense(), dense[:, [0, 3, 5, 8, 20]])


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("bits", [128, 256, 512])
@pytest.mark.parametrize("widths", [(3, 1, 5), (2, 0, 90, 4), (400, 2), (6,)])
def test_factors_that_are_summed_as_one_keep_their_own_products(monkeypatch, widths, bits):
    monkeypatch.setattr(kernel, "register_bits", bits)
    random, rows = np.random.default_rng(1), 2001
    factors = [Indicators(random.integers(w + 1, size=rows, dtype=np.int32), w) for w in widths]
    matrix = Matrix(rows, [factors[0], *random.normal(size=(8, rows)), *factors[1:]])
    dense, weights = matrix.dense(), random.normal(size=rows)
    assert_allclose(matrix.gram(weights), dense.T * weights @ dense, atol=1e-10)


@pytest.mark.usefixtures("either_path")
def test_equal_rows_give_equal_predictions():
    random = np.random.default_rng(0)
    matrix = mixed_matrix(random, 5).take(np.arange(1003) % 5)
    assert len(set(matrix.matvec(random.normal(size=matrix.n_columns)))) == 5


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize(("name", "link"), MODELS)
@pytest.mark.parametrize(("rows", "reach"), [(3, 0.3), (1001, 0.3), (1001, 12), (90_001, 0.3)])
@pytest.mark.parametrize("observed", [False, True])
def test_the_kernel_sweeps_as_numpy_does(monkeypatch, name, link, rows, reach, observed):
    random = np.random.default_rng(rows)
    data = observations(random, mixed_matrix(random, rows), name, link)
    coefficients = random.normal(size=data.matrix.n_columns) * reach
    fast = sweep(data, coefficients, observed)
    monkeypatch.setattr(kernel, "enabled", False)
    with np.errstate(all="ignore"):
        plain = sweep(data, coefficients, observed)
    # Where a probability underflows, Pearson's statistic is only some huge number.
    fast, plain = (sums._replace(pearson=min(sums.pearson, 1e290)) for sums in (fast, plain))
    for got, expected in zip(fast[:5], plain[:5], strict=True):
        assert_allclose(got, expected, 1e-11, 1e-13 * np.abs(expected).max())


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(("name", "link"), MODELS)
@pytest.mark.parametrize(("rows", "observed"), [(3, False), (1001, True), (90_001, False)])
def test_a_sweep_by_row_gives_the_familys_terms(name, link, rows, observed):
    random = np.random.default_rng(rows)
    data = observations(random, mixed_matrix(random, rows), name, link)
    coefficients, found = random.normal(size=data.matrix.n_columns) / 3, np.empty((2, rows))
    sums = sweep_by_row(data, coefficients, found, observed)
    terms = data.row_terms(data.linear_predictor(coefficients))
    assert_allclose(found[0], data.weighted(terms.score), 1e-10, 1e-13)
    assert_allclose(found[1], data.working_weights(coefficients, observed), 1e-10)
    assert sums.deviance == pytest.approx(data.weighted(terms.deviance).sum(), rel=1e-11)


@pytest.mark.usefixtures("compiled")
def test_the_kernel_refuses_arrays_that_are_too_short():
    with pytest.raises(TypeError, match="expected a vector of 4 items"):
        Matrix(4, [np.ones(3)]).matvec(np.ones(1))


@pytest.mark.parametrize(("name", "link"), MODELS[:5])
@pytest.mark.parametrize("shape", ["long", "wide", "ill-conditioned", "wide and ill-conditioned"])
def test_shortcuts_do_not_change_a_large_fit(monkeypatch, name, link, shape):
    random = np.random.default_rng(4)
    if "wide" in shape:
        matrix = Matrix(1500, [ones(1500), *random.normal(size=(100, 1500))])
    else:
        matrix = mixed_matrix(random, 45_000)
    data = observations(random, matrix, name, link, 0.05)
    if "ill" in shape:
        clock = 1.7e9 + 3600 * random.normal(size=matrix.n_rows)
        data = replace(data, matrix=matrix.beside(Matrix(matrix.n_rows, [clock])))
    fast = solver.solve(data)
    monkeypatch.setattr(kernel, "enabled", False)
    monkeypatch.setattr(solver, "_pilot_estimate", lambda *_: None)
    plain = solver.solve(replace(data, matrix=Matrix.from_dense(data.matrix.dense())))
    errors = np.linalg.norm(plain.root, axis=1)
    assert fast.converged
    assert_allclose(fast.coefficients / errors, plain.coefficients / errors, atol=1e-7)
    assert_allclose(np.linalg.norm(fast.root, axis=1), errors, 1e-7)
    assert fast.deviance == pytest.approx(plain.deviance, rel=1e-11)


@pytest.mark.parametrize(("name", "link"), MODELS[3:])
@pytest.mark.parametrize("separated", [False, True])
def test_newtons_steps_from_a_pilot_end_where_scoring_does(monkeypatch, name, link, separated):
    random, rows = np.random.default_rng(7), 41_000
    rare = Indicators(np.where(np.arange(rows) // 10 == 5, 0, 1).astype(np.int32), 1)
    matrix = Matrix(rows, [ones(rows), *random.normal(size=(3, rows)), rare])
    data = observations(random, matrix, name, link)
    if separated:
        data = replace(data, response=data.response * rare.codes)
    fast = solver.solve(data)
    monkeypatch.setattr(solver, "_suits_newton", lambda _: False)
    plain = solver.solve(data)
    assert [fit.trace[0].information for fit in (fast, plain)] == ["observed", "expected"]
    assert fast.infinite == plain.infinite == ((4,) if separated else ())
    assert_allclose(fast.coefficients[:4], plain.coefficients[:4], atol=1e-9)
    errors = [np.linalg.norm(fit.root[:4], axis=1) for fit in (fast, plain)]
    assert_allclose(*errors, 1e-8)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("counts", ["negative_binomial", "binomial", "an empty level"])
def test_theta_moved_with_the_coefficients_is_that_of_the_alternation(counts):
    random = np.random.default_rng(5)
    matrix = mixed_matrix(random, 42_000)
    data = observations(random, matrix, "negative_binomial", "log")
    if counts == "binomial":
        data = replace(data, response=random.binomial(3, 0.5, matrix.n_rows) * 1.0)
    elif counts == "an empty level":
        data = replace(data, response=data.response * (matrix.parts[2].codes != 1))
    fast = joint_theta.solve_negative_binomial(data, None, DEFAULT_CONTROL)
    plain = theta.solve_with_theta(data, None, DEFAULT_CONTROL)
    assert (fast.solution.trace != plain.solution.trace) == (counts == "negative_binomial")
    assert_allclose(fast[1:], plain[1:], 1e-9)
    assert_allclose(fast.solution.coefficients, plain.solution.coefficients, atol=1e-10)
    assert_allclose(fast.solution.root, plain.solution.root, 1e-8, 1e-11)
    assert fast.solution.infinite == plain.solution.infinite


def test_a_fit_does_not_depend_on_the_number_of_threads():
    random = np.random.default_rng(6)
    data = observations(random, mixed_matrix(random, 100_000), "binomial", "logit")
    before, results = threads.thread_count(), []
    try:
        for count in (1, 3):
            threads.set_thread_count(count)
            results.append(solver.solve(data).coefficients)
    finally:
        threads.set_thread_count(before)
    assert_array_equal(*results)
