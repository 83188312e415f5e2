"""The sandwich covariance B M Bᵀ of any estimate that solves a sum of scores.

B is the inverse information, and M the sum of the outer products of the scores of rows or clusters
(White 1980; Liang and Zeger 1986). HC1 multiplies M by n/(n − p), and HC2 and HC3 divide residuals
by a power of 1 − leverage (MacKinnon and White 1985; for clusters, Bell and McCaffrey 2002).

All sums are taken in coordinates where the information is the identity, so that badly scaled
columns keep their digits and the bread needs no inverse.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.base.threads import map_threads
from service.engine.numerics.group_sums import are_few, column_sums
from service.engine.numerics.matrix import BLOCK_CELLS, Indicators, Matrix, Part
from service.engine.numerics.tolerances import FULL_LEVERAGE, NULL_EIGENVALUE, TINY

LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
"""Residuals are divided by this power of 1 − leverage."""

_CANCELLATION = 1e6
"""ZᵀWZ is taken from XᵀWX while that loses no more than six digits."""

_CELLS_PER_ROW = 4
"""Up to this many possible codes a row, counting them is quicker than sorting."""

_SMALL_LEVERAGE = 1e-7
"""Below this, ((1 − a)^−power − 1)/a is nearer to its limit than it can be computed."""


@dataclass(frozen=True, eq=False)
class RowScores:
    """The score of one copy of row i is `residuals[i]` times row i of Z = `matrix` · `basis`."""

    root: FloatArray
    """L, from Z's coordinates to the coefficients: LLᵀ is the inverse information at unit
    dispersion. It has zero rows where a coefficient is aliased."""
    matrix: Matrix
    basis: FloatArray
    residuals: FloatArray
    copies: FloatArray
    """Frequency weights."""
    n_obs: float
    df: float
    """`n_obs` less the number of parameters."""
    weights: FloatArray | None = None
    """The working weights of one copy, for a fit by weighted least squares, which has leverages."""
    observed: FloatArray | None = None
    """The rows' observed information, if the bread is to be made of it and not of `weights`."""
    units: CodeArray | None = None
    """Codes from 0 of the groups of rows that are independent of each other, if rows are not."""
    smoothing_bias: FloatArray | None = None
    """For a penalised fit, whose information includes the penalty S: φ LᵀSL, which is added to M.
    It is the expected square of the penalty's bias, if the penalty is read as a prior."""
    nested: bool = False
    """Whether each cluster has columns of its own that were taken out of `matrix`."""

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def counted(self, values: FloatArray) -> FloatArray:
        """Times `copies`. The result may be `values` itself."""
        single = self.copies.strides == (0,) and self.copies[0] == 1
        return values if single else values * self.copies

    def leverages(self) -> FloatArray:
        """Of one copy of each row."""
        assert self.weights is not None
        return self.matrix.row_squares(self.basis) * self.weights

    def leverage_bound(self) -> float:
        """No row's copies together have more, by the triangle inequality. It is quick to find."""
        assert self.weights is not None
        (reach,) = self.reach(np.hypot.reduce(self.basis, axis=1, initial=0.0)[:, None])
        return float(reach**2 * self.weights.max() * self.copies.max())

    def reach(self, directions: FloatArray) -> FloatArray:
        """For each column d of `directions`, a bound on |xᵀd| in every row x of `matrix`."""
        sizes, start = np.zeros(directions.shape[1]), 0
        for part, largest in zip(self.matrix.parts, self._largest, strict=True):
            stop = start + (part.width if isinstance(part, Indicators) else 1)
            sizes += largest * np.abs(directions[start:stop]).max(axis=0, initial=0.0)
            start = stop
        return sizes

    @cached_property
    def _largest(self) -> list[float]:
        def largest(part: Part) -> float:
            values = part.values if isinstance(part, Indicators) else part
            return 1.0 if values is None else float(max(values.max(), -values.min()))

        run = map if self.matrix.is_small else map_threads
        return list(run(largest, self.matrix.parts))


def sandwich_root(rows: RowScores, kind: str, clusters: CodeArray | None) -> FloatArray:
    """A root of the covariance, for clusters in at most one way."""
    return meat_root(rows, sandwich_meat(rows, kind, clusters))


def sandwich_meat(rows: RowScores, kind: str, clusters: CodeArray | None) -> FloatArray:
    """M, with the factor of its `kind`.

    Without `clusters`, units are summed as clusters are, but keep the factors and leverages of
    single rows (Arellano 1987).
    """
    power, spare = LEVERAGE_POWERS[kind], max(rows.df, 1)
    if clusters is None:
        if power:
            rows = replace(rows, residuals=rows.residuals * inflation(rows.leverages(), power))
        if rows.units is None:
            meat = cross_products(rows.matrix, rows.basis, rows.counted(rows.residuals**2))
        else:
            _require_two(int(rows.units.max()) + 1, "covariance")
            meat = cluster_meat(rows, rows.units)
        return meat * (rows.n_obs / spare if kind == "HC1" else 1.0)
    factor = cluster_factor(rows, kind, int(clusters.max()) + 1)
    return cluster_meat(rows, clusters, power) * factor


def cluster_factor(rows: RowScores, kind: str, count: int) -> float:
    """HC2 and HC3 correct for leverage in place of G/(G − 1)."""
    _require_two(count, "cluster")
    factor = 1.0 if LEVERAGE_POWERS[kind] else count / (count - 1)
    return factor * ((rows.n_obs - 1) / max(rows.df, 1) if kind == "HC1" else 1.0)


def way_sets(count: int) -> list[tuple[int, ...]]:
    """Each way of clustering alone, then in pairs, and so on."""
    return [one for size in range(1, count + 1) for one in combinations(range(count), size)]


def multiway_meat(rows: RowScores, kind: str, ways: Sequence[CodeArray]) -> tuple[FloatArray, bool]:
    crossed = (reduce(intersection, [ways[at] for at in one]) for one in way_sets(len(ways)))
    return combined_meat([sandwich_meat(rows, kind, one) for one in crossed], len(ways))


def combined_meat(meats: Sequence[FloatArray], count: int) -> tuple[FloatArray, bool]:
    """M for rows that may be correlated if they share a cluster in any of `count` ways, and whether
    it had to be repaired. `meats` are those of the `way_sets`.

    It is the ways' own, less those of their intersections in pairs, plus those in threes, and so
    on (Cameron, Gelbach and Miller 2011). That can be negative in some directions. There it is
    given the largest variance of any one way, since a zero would claim certainty.
    """
    singles, signs = meats[:count], [-((-1) ** len(one)) for one in way_sets(count)]
    meat = np.tensordot(signs, meats, axes=1)
    if count == 1 or not np.isfinite(meat).all():
        return meat, False
    values, vectors = np.linalg.eigh(meat)
    negative = values < -NULL_EIGENVALUE * np.abs(values).max(initial=0)
    largest = np.max([((one @ vectors) * vectors).sum(axis=0) for one in singles], axis=0)
    return (vectors * np.where(negative, largest, values)) @ vectors.T, bool(negative.any())


def intersection(first: CodeArray, second: CodeArray) -> CodeArray:
    """Codes from 0 of the pairs that occur."""
    return renumbered(first.astype(np.int64) * (int(second.max()) + 1) + second)


def renumbered(cells: IntArray | CodeArray) -> CodeArray:
    """Codes from 0, in the same order and with no gaps."""
    if cells.max() < _CELLS_PER_ROW * len(cells):
        return np.asarray(np.cumsum(np.bincount(cells) > 0, dtype=np.int32)[cells] - 1)
    return np.unique(cells, return_inverse=True)[1].astype(np.int32)


def meat_root(rows: RowScores, meat: FloatArray) -> FloatArray:
    """A root of B M Bᵀ, with as many columns as that has rank."""
    if rows.df <= 0 or not np.isfinite(meat).all():
        return np.full_like(rows.root, np.nan)
    if rows.smoothing_bias is not None:
        meat = meat + rows.smoothing_bias
    values, vectors = np.linalg.eigh(meat)
    positive = values > NULL_EIGENVALUE * values.max(initial=0)
    half = vectors[:, positive] * np.sqrt(values[positive])
    if rows.observed is not None:
        half = np.linalg.solve(cross_products(rows.matrix, rows.basis, rows.observed), half)
    return np.asarray(rows.root @ half)


def score_sums(rows: RowScores, groups: CodeArray, count: int) -> FloatArray:
    """The total score of each group, a row for each."""
    return column_sums(rows.matrix, rows.counted(rows.residuals), groups, count) @ rows.basis


def _require_two(count: int, field: str) -> None:
    if count < 2:
        detail = "The fitted rows are all in one cluster; a sandwich takes at least two clusters."
        raise InputError("too_few_clusters", detail, field)


def cluster_meat(rows: RowScores, clusters: CodeArray, power: float = 0.0) -> FloatArray:
    """The sum of the outer products of the clusters' scores."""
    count = int(clusters.max()) + 1
    if not power and count == len(clusters):
        return cross_products(rows.matrix, rows.basis, rows.counted(rows.residuals) ** 2)
    if not power and are_few(count, rows.rank, len(clusters)):
        sums = score_sums(rows, clusters, count)
        return sums.T @ sums
    meat = np.zeros((rows.rank, rows.rank))
    for members in cluster_batches(clusters, rows.rank):
        long = is_long(members.shape[1], rows.rank)
        sums = _long_sum(rows, members[0], power) if long else _batch_sums(rows, members, power)
        meat += sums.T @ sums
    return meat


def inflation(leverages: FloatArray, power: float) -> FloatArray:
    """(1 − h)^−power; 0 at a leverage of 1, where the residual is 0 whatever the response."""
    return np.where(leverages < FULL_LEVERAGE, np.maximum(1 - leverages, TINY) ** -power, 0.0)


def cross_products(matrix: Matrix, root: FloatArray, weights: FloatArray) -> FloatArray:
    """ZᵀWZ, from XᵀWX unless that would lose digits."""
    gram = matrix.gram(weights)
    quick: FloatArray = root.T @ gram @ root
    terms = (np.sqrt(np.abs(gram.diagonal())) @ np.abs(root)) ** 2
    if (terms <= _CANCELLATION * np.abs(quick.diagonal())).all():
        return quick
    total = np.zeros_like(quick)
    for rows in matrix.blocks():
        block = matrix.take(rows).matmul(root)
        total += (block.T * weights[rows]) @ block
    return total


def is_long(size: int, width: int) -> bool:
    """Whether a cluster has too many rows to hold as a dense block."""
    return size * width > BLOCK_CELLS


def cluster_batches(clusters: CodeArray, width: int) -> Iterator[IntArray]:
    """The rows of clusters of one size, a line for each. A long cluster comes alone."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(sizes, kind="stable")
    for group in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        size = int(sizes[group[0]])
        batch = max(BLOCK_CELLS // max(size * width, 1), 1)
        for at in checked(range(0, len(group), batch)):
            yield order[starts[group[at : at + batch], None] + np.arange(size)]


def gain(gram: FloatArray, vectors: FloatArray, power: float) -> FloatArray:
    """g(A)v for stacks of A and v, where (1 − a)^−power = 1 + a·g(a).

    So (I − ZZᵀW)^−power = I + Z g(ZᵀWZ) ZᵀW, which needs no matrix as large as the cluster.
    """
    values, basis = np.linalg.eigh(gram)
    safe = np.maximum(values, _SMALL_LEVERAGE)
    gains = np.where(values > _SMALL_LEVERAGE, (inflation(safe, power) - 1) / safe, power)
    return np.asarray(basis @ (gains[..., None] * (np.swapaxes(basis, -1, -2) @ vectors)))


def _has_full_leverage(gram: FloatArray, nested: bool) -> BoolArray:
    """Whether some columns fit each cluster alone, as its own dummy does. Shaped as a stack."""
    full = np.trace(gram, axis1=1, axis2=2) >= FULL_LEVERAGE
    full[full] = np.linalg.eigvalsh(gram[full])[:, -1] >= FULL_LEVERAGE
    return np.asarray(full[:, None, None] | nested)


def leveraged(
    sums: FloatArray,
    pulls: FloatArray,
    information: FloatArray,
    products: FloatArray,
    power: float,
    nested: bool = False,
) -> FloatArray:
    """Zᵀ(I − H)^−power s of each cluster, from its Zᵀs, ZᵀWs, ZᵀWZ and ZᵀZ, where H = ZZᵀW.

    That is R's `vcovCL`, which has no answer at a leverage of 1. There Hᵀ takes the place of H,
    which gives (I − ZᵀWZ)^−power Zᵀs: only in that form do the cluster's own columns cancel under
    unequal weights (Kauermann and Carroll 2001; Mancl and DeRouen 2001).
    """
    full, sums = _has_full_leverage(information, nested), sums[..., None]
    added = gain(information, np.where(full, information @ sums, pulls[..., None]), power)
    return np.asarray(sums + np.where(full, added, products @ added))[..., 0]


def _batch_sums(rows: RowScores, members: IntArray, power: float) -> FloatArray:
    """`leveraged` in the space of a cluster's rows, where those are fewer than the columns."""
    block = rows.matrix.take(members.ravel()).matmul(rows.basis).reshape(*members.shape, rows.rank)
    scores, copies = rows.residuals[members][..., None], rows.copies[members][..., None]
    counted = np.swapaxes(block * copies, 1, 2)
    sums = counted @ scores
    if not power:
        return np.asarray(sums[..., 0])
    assert rows.weights is not None
    spread = np.sqrt(rows.weights[members][..., None] * copies)
    tall, pull = block * spread, scores * spread
    wide = np.swapaxes(tall, 1, 2)
    if members.shape[1] >= rows.rank:
        pulls = (wide @ pull)[..., 0]
        return leveraged(sums[..., 0], pulls, wide @ tall, counted @ block, power, rows.nested)
    full = _has_full_leverage(gram := tall @ wide, rows.nested)
    added = wide @ gain(gram, np.where(full, tall @ sums, pull), power)
    return np.asarray(sums + np.where(full, added, counted @ (block @ added)))[..., 0]


def _long_sum(rows: RowScores, members: IntArray, power: float) -> FloatArray:
    """`_batch_sums` for one cluster that is too long to hold as a dense block."""
    matrix, root = rows.matrix.take(members), rows.basis
    scores, copies = rows.residuals[members], rows.copies[members]
    sums = (matrix.transpose_matvec(scores * copies) @ root)[None]
    if not power:
        return sums
    assert rows.weights is not None
    weights = rows.weights[members] * copies
    pulls = (matrix.transpose_matvec(weights * scores) @ root)[None]
    information, products = (cross_products(matrix, root, one)[None] for one in (weights, copies))
    return leveraged(sums, pulls, information, products, power, rows.nested)
