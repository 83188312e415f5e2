"""The elastic net of a GLM along a sequence of strengths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice
from service.engine.base.limits import Limits
from service.engine.frame.table import Table
from service.engine.irls.observations import Observations, sweep
from service.engine.models.glm.elastic_net import ElasticNet, NetFit
from service.engine.models.glm.estimators import Estimate
from service.engine.models.glm.penalised import PENALISED, PenalisedProblem
from service.engine.models.glm.penalty import Penalty
from service.engine.models.glm.spec import GlmSpec
from service.engine.numerics.tolerances import TINY
from service.engine.protocol.penalty_path import HeldOutPath, Path, PathProblem, PenaltyPath

# The default sequence is glmnet's (Friedman, Hastie and Tibshirani 2010, §2.5).
LEAST_RATIO = 1e-4
LEAST_WIDE_RATIO = 1e-2
"""The last strength over the first; the second where columns outnumber rows."""
FEWEST_STRENGTHS = 5
"""A default path is never cut shorter than this."""
SATURATED = 0.999
"""A path ends when it explains this share of the null deviance,"""
LEAST_GAIN = 1e-5
"""or when one step adds less than this to that share,"""
LEAST_POISSON_GAIN = 1e-4
"""or for the Poisson when four steps add less than this."""
NO_CORRELATION = 1e-14
"""A correlation of every column with the response below this is rounding."""


@PenaltyPath.provider(GlmSpec)
class GlmPenaltyPath(PenaltyPath):
    """Without a `penalty` in the model, the path is the lasso's."""

    def __init__(self, spec: GlmSpec) -> None:
        self.spec, self.penalty = spec, spec.penalty or Penalty()
        self.penalised, self.strength = spec.penalty is not None, self.penalty.lambda_

    def prepare(self, table: Table, limits: Limits) -> "NetProblem":
        return NetProblem(self.spec, self.spec.prepare_penalised(self.penalty, table, limits))


@dataclass(frozen=True, eq=False)
class NetPath(Path):
    problem: PenalisedProblem
    net: ElasticNet
    fits: list[NetFit]
    shape: Estimate | None

    def notices(self, chosen: int) -> tuple[Notice, ...]:
        return (PENALISED, *self.problem.notices(self.net, self.fits[chosen], self.shape))


class NetProblem(PathProblem):
    problem: PenalisedProblem

    def __init__(self, spec: GlmSpec, problem: PenalisedProblem) -> None:
        self.spec, self.problem, self.alpha = spec, problem, problem.penalty.alpha

    @cached_property
    def shape(self) -> Estimate | None:
        """From all rows, so that the deviances of all strengths and folds can be compared."""
        return self.problem.shape()

    def at(self, strengths: Sequence[float]) -> Path:
        net = self.problem.net(self.shape)
        return self._path(net, list(net.path(strengths)))

    def default(self, count: int, least_ratio: float | None) -> Path:
        net = self.problem.net(self.shape)
        wide = self.problem.sample.n_obs < len(net.sizes)
        ratio = least_ratio or (LEAST_WIDE_RATIO if wide else LEAST_RATIO)
        return self._path(net, list(_until_level(net, count, ratio)))

    def _path(self, net: ElasticNet, fits: list[NetFit]) -> Path:
        return NetPath(
            names=self.problem.glm.design.names,
            strengths=np.array([fit.strength for fit in fits]),
            coefficients=np.array([fit.coefficients for fit in fits]),
            n_nonzero=np.array([np.count_nonzero(fit.slopes) for fit in fits]),
            deviance_explained=1 - np.array([fit.deviance for fit in fits]) / net.null_deviance,
            converged=all(fit.converged for fit in fits),
            problem=self.problem,
            net=net,
            fits=fits,
            shape=self.shape,
        )

    def held_out(
        self, counts: FloatArray, strengths: FloatArray, rows: IntArray, copies: FloatArray
    ) -> HeldOutPath:
        """The training set is standardised anew."""
        glm, net = self.problem.glm, self.problem.net(self.shape, counts)
        fits = [(fit.coefficients, fit.converged) for fit in net.path(strengths)]
        weights = copies if glm.weights is None else copies * glm.weights[rows]
        held = replace(glm.observations().take(rows), weights=weights, family=net.data.family)
        deviances = _deviances(held, np.array([coefficients for coefficients, _ in fits]))
        return HeldOutPath(deviances, weights.sum(), all(converged for _, converged in fits))

    def spec_at(self, strength: float) -> GlmSpec:
        return replace(self.spec, penalty=replace(self.problem.penalty, lambda_=strength))

    def seconds(self, count: int) -> float:
        return self.problem.path_seconds(count)


def _until_level(net: ElasticNet, count: int, least_ratio: float) -> Iterator[NetFit]:
    """Even in log λ, and ended when the fit no longer improves."""
    largest = net.largest_strength
    information = net.null.bowl.curvature.diagonal.max(initial=0)
    perfect = net.unit * np.sqrt(net.null.loss * information) / net.sizes.max(initial=TINY)
    if not largest > NO_CORRELATION * perfect:
        detail = (
            "There is no path, because every coefficient is 0 at any 'lambda': the response, or "
            "every column, is constant, or they are exactly uncorrelated."
        )
        raise InputError("empty_path", detail, "model.formula")
    explained: list[float] = []
    for fit in net.path(largest * np.geomspace(1, least_ratio, count)):
        yield fit
        explained.append(1 - fit.deviance / net.null_deviance)
        if len(explained) >= FEWEST_STRENGTHS and _has_levelled(explained, net.data.family.name):
            return


def _has_levelled(explained: Sequence[float], family: str) -> bool:
    """By the shares of the null deviance explained so far. glmnet has a rule for each family."""
    last = explained[-1]
    if last > SATURATED:
        return True
    if family == "poisson":
        return last - explained[-5] < LEAST_POISSON_GAIN * last
    return last - explained[-2] < LEAST_GAIN * (last if family == "gaussian" else 1)


def _deviances(data: Observations, coefficients: FloatArray) -> FloatArray:
    """One for each row of `coefficients`."""
    if not data.is_linear:
        return np.array([sweep(data, row, information=False).deviance for row in coefficients])
    assert data.weights is not None
    target = data.response if data.offset is None else data.response - data.offset
    total = np.zeros(len(coefficients))
    for rows in data.matrix.blocks(width=len(coefficients)):
        errors = data.matrix.take(rows).matmul(coefficients.T) - target[rows, None]
        total += data.weights[rows] @ errors**2
    return total
