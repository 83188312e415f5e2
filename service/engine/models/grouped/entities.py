"""What the models of entities that are observed repeatedly have in common."""

from collections.abc import Sequence

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.limits import Limits
from service.engine.frame.table import Needs, Table
from service.engine.numerics.sandwich import RowScores
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import ModelSpec


class DependentRows(FamilyRows):
    @property
    def normal_errors(self) -> None:
        """An entity's residuals share its effect or add up to 0, so they are not independent."""


def with_time_labels(
    spec: ModelSpec, time: str | None, needs: Needs, columns: Sequence[str], limits: Limits
) -> Needs:
    """A time that is no term only labels the periods, so dates there need no warning."""
    if time is None or time in spec.parse(columns, limits).columns:
        return needs
    return needs | Needs((), categories=frozenset([time]))


def with_copies_apart(codes: CodeArray, rows: Table) -> CodeArray:
    """An entity whose rows were drawn twice from the data counts as two entities."""
    numbers = rows.origin
    if numbers is None or np.bincount(numbers).max() == 1:
        return codes
    order = np.argsort(numbers, kind="stable")
    copy: IntArray = np.empty_like(order)
    copy[order] = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
    return np.unique(copy * len(codes) + codes, return_inverse=True)[1].astype(np.int32)


def unit_steps(scores: RowScores) -> FloatArray:
    """NaN for a unit without which some coefficient has no estimate."""
    assert scores.units is not None
    assert scores.weights is not None
    order, sizes = np.argsort(scores.units, kind="stable"), np.bincount(scores.units)
    starts, basis = np.cumsum(sizes) - sizes, scores.matrix.matmul(scores.basis)
    steps = np.empty((len(sizes), scores.rank))
    for size in np.unique(sizes).tolist():
        units = np.flatnonzero(sizes == size)
        rows = order[starts[units, None] + np.arange(size)]
        spread = np.sqrt(scores.weights[rows])
        left, values, right = np.linalg.svd(basis[rows] * spread[..., None], full_matrices=False)
        gains = np.where(values**2 < FULL_LEVERAGE, values / (1 - values**2), np.nan)
        pulls = np.einsum("urk,ur->uk", left, scores.residuals[rows] / spread)
        steps[units] = np.einsum("uk,ukp->up", pulls * gains, right)
    return steps
