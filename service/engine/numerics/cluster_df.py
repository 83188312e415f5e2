"""How many clusters each coefficient's sandwich variance really rests on.

The notation is that of `sandwich`: Z is the matrix in coordinates where the information is the
identity, here with the roots of the weights in it, and a coefficient is lᵀ of those coordinates.
"""

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.numerics.group_sums import are_few, square_sums
from service.engine.numerics.matrix import Indicators, Matrix
from service.engine.numerics.sandwich import (
    RowScores,
    cluster_batches,
    cross_products,
    inflation,
    is_long,
)

UNSEEN = 0.01
"""Scores whose squares add up to less than this share of a coefficient's variance have missed it:
it comes from a row that the model fits exactly."""


def effective_clusters(rows: RowScores, clusters: CodeArray) -> FloatArray:
    """(Σγ)²/Σγ² for each coefficient, where γ = |Zₛl|² is cluster s's share of its variance.

    This is G for equal clusters, and 1 where one decides (Carter, Schnepel and Steigerwald 2017).
    Without working weights, the squared scores stand in for the information. NaN where aliased.
    """
    directions = rows.basis @ unit_rows(rows.root).T
    weights = rows.counted(rows.residuals**2 if rows.weights is None else rows.weights)
    count = int(clusters.max()) + 1
    if not rows.matrix.is_small and are_few(count, len(rows.root), len(clusters) // 2):
        shares = square_sums(rows.matrix, directions, weights, clusters, count)
        total, squares = shares.sum(axis=0), (shares**2).sum(axis=0)
    else:
        total, squares = _sorted_shares(rows.matrix, directions, weights, clusters)
    counts = total**2 / squares
    return np.where(total < UNSEEN, 1.0, counts) if rows.weights is None else counts


def fewest_clusters(rows: RowScores, clusters: CodeArray) -> FloatArray:
    """A quick lower bound on `effective_clusters`: Σγ over the largest possible γ."""
    if rows.weights is None:
        return np.ones(len(rows.root))
    directions, weights = rows.basis @ unit_rows(rows.root).T, rows.counted(rows.weights)
    members = Matrix(len(weights), [Indicators(clusters, int(clusters.max()) + 1)])
    heaviest = members.transpose_matvec(weights).max()
    total = cross_products(rows.matrix, np.nan_to_num(directions), weights).diagonal()
    return np.asarray(total / (heaviest * rows.reach(directions) ** 2))


def _sorted_shares(
    matrix: Matrix, directions: FloatArray, weights: FloatArray, clusters: CodeArray
) -> tuple[FloatArray, FloatArray]:
    """Σγ and Σγ², from the rows in the order of their clusters, so that no γ has to be kept."""
    order = np.argsort(clusters, kind="stable")
    total, squares, unfinished = np.zeros((3, directions.shape[1]))
    last = -1
    for span in matrix.blocks():
        at = order[span]
        codes = clusters[at]
        parts = matrix.take(at).matmul(directions) ** 2 * weights[at, None]
        shares = np.add.reduceat(parts, np.flatnonzero(np.diff(codes, prepend=-1)))
        total += shares.sum(axis=0)
        if codes[0] == last:
            shares[0] += unfinished
        else:
            squares += unfinished**2
        squares += (shares[:-1] ** 2).sum(axis=0)
        unfinished, last = shares[-1], codes[-1]
    return total, squares + unfinished**2


def effective_rows(rows: RowScores) -> FloatArray:
    """The same where each copy of a row is a cluster."""
    total, squares = row_shares(rows)
    return np.asarray(total**2 / squares)


def row_shares(rows: RowScores) -> tuple[FloatArray, FloatArray]:
    """Σγ and Σγ² over the copies of the rows."""
    assert rows.weights is not None
    directions = rows.basis @ unit_rows(rows.root).T
    total, squares = np.zeros((2, len(rows.root)))
    for span in rows.matrix.blocks():
        shares = rows.matrix.take(span).matmul(directions) ** 2 * rows.weights[span, None]
        total += rows.copies[span] @ shares
        squares += rows.copies[span] @ shares**2
    return total, squares


def satterthwaite_df(rows: RowScores, clusters: CodeArray, wanted: IntArray) -> FloatArray:
    """The df of the HC2 variances of these coefficients (Bell and McCaffrey 2002).

    It is tr(Γ)²/tr(Γ²), with Γₛₜ = δₛₜ|uₛ|² − (Zₛᵀuₛ)ᵀ(Zₜᵀuₜ) and uₛ = (I − ZₛZₛᵀ)^−½ Zₛl.
    """
    factors = [_factor(rows, members) for members in cluster_batches(clusters, rows.rank)]
    leverages = [np.einsum("srp,srp->sr", factor, factor) for factor in factors]
    gains = [inflation(own, 0.5) for own in leverages]
    found = np.empty(len(wanted))
    for index, direction in enumerate(unit_rows(rows.root[wanted])):
        diagonals, pulls = [], []
        for factor, leverage, gain in zip(factors, leverages, gains, strict=True):
            adjusted = gain * (factor @ direction)
            diagonals.append((adjusted**2 * (1 - leverage)).sum(axis=1))
            pulls.append(np.einsum("sr,srp->sp", adjusted, factor))
        diagonal, pull = np.concatenate(diagonals), np.concatenate(pulls)
        found[index] = diagonal.sum() ** 2 / (diagonal @ diagonal + _between(pull))
    return np.clip(np.nan_to_num(found, nan=1.0), 1, int(clusters.max()) + 1)


def unit_rows(root: FloatArray) -> FloatArray:
    return np.asarray(root / np.hypot.reduce(root, axis=1, initial=0.0)[:, None])


def _factor(rows: RowScores, members: IntArray) -> FloatArray:
    """For each cluster, orthogonal rows F with FᵀF = ZₛᵀZₛ, and no more than Z has columns."""
    assert rows.weights is not None
    matrix, weights = (
        rows.matrix.take(members.ravel()),
        rows.weights[members] * rows.copies[members],
    )
    if is_long(members.shape[1], rows.rank):
        gram = cross_products(matrix, rows.basis, weights[0])[None]
    else:
        tall = matrix.matmul(rows.basis).reshape(*members.shape, rows.rank)
        tall = tall * np.sqrt(weights)[..., None]
        wide = np.swapaxes(tall, 1, 2)
        if members.shape[1] < rows.rank:
            return np.asarray(np.swapaxes(np.linalg.eigh(tall @ wide)[1], 1, 2) @ tall)
        gram = wide @ tall
    values, vectors = np.linalg.eigh(gram)
    return np.asarray(np.sqrt(np.maximum(values, 0))[..., None] * np.swapaxes(vectors, 1, 2))


def _between(pull: FloatArray) -> float:
    """The sum of the squared products of different rows.

    The longest is taken apart, since near a leverage of 1 its own square would swamp the sum.
    """
    lengths = np.einsum("sp,sp->s", pull, pull)
    longest = lengths.argmax()
    rest = np.delete(pull, longest, axis=0)
    gram = rest @ rest.T if len(rest) < rest.shape[1] else rest.T @ rest
    among = (gram**2).sum() - (np.delete(lengths, longest) ** 2).sum()
    return float(among + 2 * ((rest @ pull[longest]) ** 2).sum())
