"""Sandwich covariances of a GLM: HC0 to HC3, with or without clusters.

All sums are taken over Z = XL, whose columns are orthonormal under the working weights, so that
badly scaled columns keep their digits and the bread is the identity.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from service.engine.arrays import CodeArray, FloatArray, IntArray
from service.engine.errors import InputError, Notice, listing
from service.engine.glm.linalg import weighted_root
from service.engine.glm.min_chi_square import empirical_regression
from service.engine.glm.model import GlmModel
from service.engine.matrix import BLOCK_CELLS, Matrix
from service.engine.model import Model, Problem

if TYPE_CHECKING:
    from service.engine.glm.problem import GlmProblem

FEW_CLUSTERS = 30
FULL_LEVERAGE = 1 - 1e-8
_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
"""Residuals are divided by this power of 1 − leverage."""


@dataclass(frozen=True, eq=False)
class _Scores:
    """`scores` and `weights` are those of one copy of a row, at unit dispersion."""

    matrix: Matrix
    root: FloatArray
    scores: FloatArray
    weights: FloatArray
    copies: FloatArray
    observed: FloatArray | None
    """The rows' observed information, if the bread is to be made of it."""

    @classmethod
    def of(cls, problem: "GlmProblem", model: GlmModel) -> "_Scores":
        copies = np.ones(problem.sample.n_rows)
        if problem.estimator == "min_chi_square":
            data = empirical_regression(problem, copies)
        else:
            data = problem.observations(model, copies)
        if problem.sample.frequency is not None:
            copies = problem.sample.frequency
        eta = data.linear_predictor(model.known_coefficients)
        terms, observed = data.row_terms(eta), None
        if problem.control.newton and not data.family.is_canonical(data.link):
            each = data.family.observed_information(data.link, data.response, eta, terms)
            observed = data.weighted(each) * copies
        matrix = data.matrix.select(np.flatnonzero(~np.isnan(model.coefficients)))
        weights = data.weighted(terms.information)
        root = weighted_root(matrix, weights * copies)
        return cls(matrix, root, data.weighted(terms.score), weights, copies, observed)

    def leverages(self) -> FloatArray:
        return self.matrix.row_squares(self.root) * self.weights


def sandwich_root(
    problem: "GlmProblem", model: GlmModel, kind: str, clusters: CodeArray | None
) -> FloatArray:
    """A root with as many columns as the covariance has rank."""
    rows, power = _Scores.of(problem, model), _POWERS[kind]
    n_obs, df = model.n_obs, model.df_residual
    if clusters is None:
        scores = rows.scores * _inflation(rows.leverages(), power) if power else rows.scores
        meat = _cross_products(rows.matrix, rows.root, scores**2 * rows.copies)
        factor = n_obs / max(df, 1) if kind == "HC1" else 1.0
    else:
        count = int(clusters.max()) + 1
        if count < 2:
            detail = "'cluster' has one value in the fitted rows; it takes at least two clusters."
            raise InputError("too_few_clusters", detail, "cluster")
        meat = np.zeros_like(rows.root)
        for sums in _cluster_scores(rows, clusters, power):
            meat += sums.T @ sums
        # HC2 and HC3 correct for leverage in place of G/(G − 1).
        factor = 1.0 if power else count / (count - 1)
        factor *= (n_obs - 1) / max(df, 1) if kind == "HC1" else 1.0
    if df <= 0 or not np.isfinite(meat).all():
        return np.full((len(model.names), len(meat)), np.nan)
    values, vectors = np.linalg.eigh(meat)
    positive = values > 1e-14 * values.max(initial=0)
    half = vectors[:, positive] * np.sqrt(values[positive] * factor)
    if rows.observed is not None:
        half = np.linalg.solve(_cross_products(rows.matrix, rows.root, rows.observed), half)
    root = np.zeros((len(model.names), half.shape[1]))
    root[~np.isnan(model.coefficients)] = rows.root @ half
    return root


def _inflation(leverages: FloatArray, power: float) -> FloatArray:
    """(1 − h)^−power; 0 at a leverage of 1, where the residual is 0 whatever the response."""
    return np.where(leverages < FULL_LEVERAGE, np.maximum(1 - leverages, 1e-300) ** -power, 0.0)


def _cross_products(matrix: Matrix, root: FloatArray, weights: FloatArray) -> FloatArray:
    """ZᵀWZ, from XᵀWX unless that would lose digits."""
    gram = matrix.sandwich(weights)
    quick: FloatArray = root.T @ gram @ root
    terms = (np.sqrt(np.abs(gram.diagonal())) @ np.abs(root)) ** 2
    if (terms <= 1e6 * np.abs(quick.diagonal())).all():
        return quick
    total = np.zeros_like(quick)
    for rows in matrix.blocks():
        block = matrix.take(rows).matmul(root)
        total += (block.T * weights[rows]) @ block
    return total


def _cluster_scores(rows: _Scores, clusters: CodeArray, power: float) -> Iterator[FloatArray]:
    """A row of summed scores for each cluster, in batches of clusters of one size."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(sizes, kind="stable")
    for group in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        size = int(sizes[group[0]])
        batch = BLOCK_CELLS // max(size * len(rows.root), 1)
        for at in range(0, len(group), max(batch, 1)):
            members = order[starts[group[at : at + max(batch, 1)], None] + np.arange(size)]
            yield _batch_sums(rows, members, power) if batch else _long_sum(rows, members[0], power)


def _gain(gram: FloatArray, vectors: FloatArray, power: float) -> FloatArray:
    """g(A)v for stacks of A and v, where (1 − a)^−power = 1 + a·g(a).

    So (I − ZZᵀW)^−power = I + Z g(ZᵀWZ) ZᵀW, which needs no matrix as large as the cluster.
    """
    values, basis = np.linalg.eigh(gram)
    safe = np.maximum(values, 1e-7)
    gains = np.where(values > 1e-7, (_inflation(safe, power) - 1) / safe, power)
    return np.asarray(basis @ (gains[..., None] * (np.swapaxes(basis, -1, -2) @ vectors)))


def _batch_sums(rows: _Scores, members: IntArray, power: float) -> FloatArray:
    width = len(rows.root)
    block = rows.matrix.take(members.ravel()).matmul(rows.root).reshape(*members.shape, width)
    scores, copies = rows.scores[members][..., None], rows.copies[members][..., None]
    if power:
        spread = np.sqrt(rows.weights[members][..., None] * copies)
        tall, pull = block * spread, scores * spread
        wide = np.swapaxes(tall, 1, 2)
        if members.shape[1] < width:
            scores = scores + block @ (wide @ _gain(tall @ wide, pull, power))
        else:
            scores = scores + block @ _gain(wide @ tall, wide @ pull, power)
    return np.asarray((block * (scores * copies)).sum(axis=1))


def _long_sum(rows: _Scores, members: IntArray, power: float) -> FloatArray:
    """`_batch_sums` for one cluster that is too long to hold as a dense block."""
    matrix, root = rows.matrix.take(members), rows.root
    scores, copies = rows.scores[members], rows.copies[members]
    if power:
        weights = rows.weights[members] * copies
        pull = matrix.transpose_matvec(weights * scores) @ root
        gain = _gain(_cross_products(matrix, root, weights), pull[:, None], power)
        scores = scores + matrix.matvec(root @ gain[:, 0])
    return (matrix.transpose_matvec(scores * copies) @ root)[None]


def sandwich_notices(
    problem: Problem, model: Model, clusters: CodeArray | None
) -> tuple[Notice, ...]:
    """Reasons why a sandwich covariance of any model is too small."""
    from service.engine.glm.problem import GlmProblem  # which imports this module

    notices = []
    count = math.inf if clusters is None else int(clusters.max()) + 1
    singular = count <= np.count_nonzero(~np.isnan(model.coefficients))
    if count < FEW_CLUSTERS or singular:
        message = (
            f"With only {count} clusters the standard errors tend to be too small"
            f"{', and the covariance matrix is singular' if singular else ''}. Use HC3, or the "
            "bootstrap with 'cluster'."
        )
        notices.append(Notice("few_clusters", message))
    if isinstance(problem, GlmProblem) and isinstance(model, GlmModel):
        with np.errstate(all="ignore"):
            rows = _Scores.of(problem, model)
            exact = np.flatnonzero(rows.leverages() * rows.copies >= FULL_LEVERAGE)
        if len(exact):
            message = (
                f"Rows {listing(problem.sample.table.row_numbers[exact].tolist())} have a leverage "
                "of 1, so their residuals are 0, and the sandwich misses their variance: standard "
                "errors that depend on them are too small. Merge rare levels, or use the "
                "covariance 'model'."
            )
            notices.append(Notice("full_leverage", message))
    return tuple(notices)
