"""A sandwich covariance of a fit to rows in parts, from one more pass."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.frame.table import Table
from service.engine.inference import robust
from service.engine.inference.few_clusters import Support
from service.engine.inference.serial import require_series, with_serial
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.models.glm.scores import GlmScores
from service.engine.numerics import sandwich
from service.engine.numerics.cluster_df import row_shares
from service.engine.numerics.sandwich import LEVERAGE_POWERS, RowScores
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.dependence import Dependence
from service.engine.protocol.model import Model
from service.engine.protocol.notices import unmended
from service.engine.streaming.groups import GroupSums, as_rows
from service.engine.streaming.parts import Parts
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.rows import View

_COPIES_OF_SUMS = 3
"""Those so far, those with one more part, and a root of them."""


class Labels(NamedTuple):
    """The columns that a `Dependence` names."""

    parts: Parts
    keys: Callable[[Table, Table], Sequence[FloatArray]]
    """From a part of those and its fitted rows: each row's cluster in each way, or its time."""


@dataclass(frozen=True, eq=False)
class _Sums:
    meat: FloatArray
    """Of independent rows; 0 if they are in groups."""
    observed: FloatArray
    most_leverage: float
    exact: IntArray
    """The rows with a leverage of 1."""
    groups: tuple[GroupSums, ...]

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.meat + other.meat,
            self.observed + other.observed,
            max(self.most_leverage, other.most_leverage),
            np.append(self.exact, other.exact),
            tuple(one + more for one, more in zip(self.groups, other.groups, strict=True)),
        )


def with_streamed_sandwich(
    problem: StreamedGlm, model: Model, dependence: Dependence, labels: Labels | None
) -> Model:
    assert isinstance(model, GlmModel)
    notices = unmended(model.notices, clustered=dependence.ties_rows)
    fit = replace(model, notices=notices, dependence=dependence)
    digest, kind, limits = problem.stand_in, dependence.covariance, problem.limits
    if kind == "HAC" and labels is None:
        require_series(digest)

    def add(one: _Sums, other: _Sums) -> _Sums:
        held = sum(each.nbytes for each in (*one.groups, *other.groups))
        limits.require_memory(_COPIES_OF_SUMS * held, "The sums of so many clusters or periods")
        return one + other

    with np.errstate(all="ignore"):
        basis = _basis(problem, fit)
        work = partial(_of_part, fit, basis, None if labels is None else labels.keys)
        sums = reduce(add, problem.rows.beside(None if labels is None else labels.parts, work))
        like = GlmScores(digest.take(np.zeros(1, np.int64))).rows_in(fit, basis)
        bread = like.root if like.observed is None else like.root @ np.linalg.inv(sums.observed)
        plain = replace(like, root=bread, observed=None)
        if kind == "HAC":
            periods = as_rows(like, sums.groups[0].scores())
            order = np.arange(len(periods.copies), dtype=np.int32)
            model = with_serial(digest, fit, periods, order, limits, plain)
        elif dependence.clusters:
            model = _clustered(problem, fit, like, plain, sums.groups)
        else:
            model = replace(fit, covariance_root=sandwich.meat_root(plain, sums.meat))

        def effective_rows() -> FloatArray:
            total, squares = problem.rows.total(partial(_row_shares, fit, basis))
            return np.asarray(total**2 / squares)

        most = 0.0 if dependence.clusters else sums.most_leverage
        notices = model.notices
        notices += robust.leverage_notices(digest, model, sums.exact, most, effective_rows)
        return replace(model, notices=notices, statistics=robust.wald_statistics(digest, model))


def _basis(problem: StreamedGlm, model: GlmModel) -> FloatArray:
    """A root of the expected information. The model has one, unless it is scaled away."""
    kept = np.flatnonzero(~np.isnan(model.coefficients))
    if model.dispersion > 0 and not problem.stand_in.control.newton:
        assert model.covariance_root is not None
        return model.covariance_root[kept] / math.sqrt(model.dispersion)
    return problem.opening(View(model.family, kept))[0].exact_root(model.coefficients[kept])


def _of_part(
    model: GlmModel,
    basis: FloatArray,
    keys_of: Callable[[Table, Table], Sequence[FloatArray]] | None,
    part: GlmProblem,
    labels: Table | None,
) -> _Sums:
    rows, kind = GlmScores(part).rows_in(model, basis), model.dependence.covariance
    table, leverages = part.sample.table, rows.leverages()
    meat = observed = np.zeros(0)
    if rows.observed is not None:
        observed = sandwich.cross_products(rows.matrix, basis, rows.observed)
    keys = () if keys_of is None or labels is None else keys_of(labels, table)
    groups: list[GroupSums] = []
    if kind == "HAC":
        groups = [GroupSums.of(rows, keys[0] if keys else 1.0 * table.row_numbers, ())]
    elif labels is None:
        meat = sandwich.sandwich_meat(rows, kind, None)
    else:
        for ways in sandwich.way_sets(len(keys)):
            wanted = ("shares",) * (len(ways) == 1) + ("leverage",) * bool(LEVERAGE_POWERS[kind])
            groups.append(GroupSums.of(rows, _crossed([keys[at] for at in ways]), wanted))
    exact = table.row_numbers[leverages * rows.copies >= FULL_LEVERAGE]
    return _Sums(meat, observed, float(leverages.max()), exact, tuple(groups))


def _crossed(keys: Sequence[FloatArray]) -> NDArray[Any]:
    """A key for each combination of clusters: their bytes, once adding 0 has turned −0 into 0."""
    if len(keys) == 1:
        return keys[0]
    return (np.column_stack(keys) + 0.0).view(f"S{8 * len(keys)}").ravel()


def _row_shares(
    model: GlmModel, basis: FloatArray, part: GlmProblem
) -> tuple[FloatArray, FloatArray]:
    return row_shares(GlmScores(part).rows_in(model, basis))


def _clustered(
    problem: StreamedGlm, model: Model, like: RowScores, plain: RowScores, sums: Sequence[GroupSums]
) -> Model:
    kind, ways = model.dependence.covariance, sums[: len(model.dependence.clusters)]

    def meat_of(groups: GroupSums) -> FloatArray:
        scores = groups.scores(LEVERAGE_POWERS[kind])
        return scores.T @ scores * sandwich.cluster_factor(like, kind, len(scores))

    meat, repaired = sandwich.combined_meat(list(map(meat_of, sums)), len(ways))
    supports = [
        Support.counted(problem.stand_in, model, len(way.keys), way.effective_count())
        for way in ways
    ]
    model = replace(model, covariance_root=sandwich.meat_root(plain, meat))
    rows = (way.informative_rows(like) for way in ways)
    return robust.with_clusters(model, supports, rows, repaired, True, problem.limits)
