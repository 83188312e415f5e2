"""Rao's score test that the slopes are the same at every cut point.

The statistic is UᵀI⁻¹U, with the score U and the expected information I of the model that has
slopes for each cut point, at the fit that shares them (Peterson and Harrell 1990).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.storable import Storable
from service.engine.design import Design
from service.engine.models.categorical.ordinal.objective import OrdinalObjective, band, with_ends
from service.engine.models.likelihood.objective import consecutive
from service.engine.numerics.distributions import chi_square_p
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.newton import Derivatives

MOST_PARAMETERS = 600
"""Of the model with slopes for each cut point. A χ² on more says little, and is slow to find."""

INFLATION_LIMIT = 1e12
"""Past this variance inflation, fewer than four digits of the statistic are left."""


@dataclass(frozen=True)
class TermParallelTest(Storable, stored_as="TermParallelTest"):
    term: str
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class ParallelTest(Storable, stored_as="ParallelTest"):
    """A small p-value says that the slopes differ between the cut points."""

    statistic: float
    df: int
    p_value: float
    terms: tuple[TermParallelTest, ...]
    """The same test with only one term's slopes set free."""


def parallel_test(
    objective: OrdinalObjective, parameters: FloatArray, design: Design
) -> ParallelTest | None:
    basis, n_cuts = objective.basis, objective.n_cuts
    if n_cuts < 2 or basis.rank < 2 or n_cuts * basis.rank > MOST_PARAMETERS:
        return None
    _, gradient, information = objective.added_up(
        lambda piece: _general_derivatives(piece, parameters)
    )
    shared = np.kron(np.ones((n_cuts, 1)), np.eye(basis.rank))
    # The design's columns in the basis's coordinates.
    columns = solve_triangular(basis.triangular, np.eye(basis.rank))

    def test(freed: BoolArray) -> tuple[float, int, float]:
        own = np.linalg.qr(columns[:, freed])[0]
        span = np.hstack([shared, np.kron(np.eye(n_cuts)[:, 1:], own)])
        root = cholesky_root(span.T @ information @ span, INFLATION_LIMIT)
        statistic = math.nan if root is None else float(((gradient @ span @ root) ** 2).sum())
        df = (n_cuts - 1) * (own.shape[1] - 1)
        return statistic, df, chi_square_p(statistic, df)

    owners = np.array(design.assign)[basis.kept]
    terms = tuple(
        TermParallelTest(label, *test((owners == 0) | (owners == number)))
        for number, label in enumerate(design.labels, start=1)
        if number in owners
    )
    return ParallelTest(*test(owners >= 0), terms)


def _general_derivatives(objective: OrdinalObjective, parameters: FloatArray) -> Derivatives:
    """The score and the expected information when each cut point has its own coefficients."""
    matrix, weights, n_cuts = objective.basis.matrix, objective.weights, objective.n_cuts
    eta, cuts = objective.linear_predictor(parameters), with_ends(parameters[objective.n_slopes :])
    # Two more blocks stand for the infinite ends, whose derivatives are zero.
    blocks = consecutive([matrix.n_columns] * (n_cuts + 2))
    gradient, information = np.zeros(blocks[-1].stop), np.zeros((blocks[-1].stop,) * 2)
    for index in range(n_cuts + 1):
        log, rise, fall = band(objective.link, cuts[index] - eta, cuts[index + 1] - eta)
        seen, expected = weights * (objective.codes == index), weights * np.exp(log)
        low, up = blocks[index], blocks[index + 1]
        gradient[up] += matrix.transpose_matvec(seen * rise)
        gradient[low] -= matrix.transpose_matvec(seen * fall)
        information[up, up] += matrix.gram(expected * rise * rise)
        information[low, low] += matrix.gram(expected * fall * fall)
        information[low, up] = information[up, low] = -matrix.gram(expected * rise * fall)
    inner = slice(blocks[1].start, blocks[-1].start)
    return Derivatives(math.nan, gradient[inner], information[inner, inner])
