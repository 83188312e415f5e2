"""The deviance of rows in parts, for the one IRLS loop. An evaluation is at most one pass."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.chunks import Chunk
from service.engine.irls.objective import LONGEST_MOVE, STEP_INFLATION_LIMIT, Point, Step
from service.engine.irls.observations import Observations, added_sweeps, sweep
from service.engine.irls.separation import Suspicion
from service.engine.numerics.kernel import Sweep
from service.engine.numerics.linalg import cholesky_root, inflation_limit, qr_root, triangle
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.tolerances import TINY
from service.engine.streaming.forecast import Forecast
from service.engine.streaming.parts import Keeper
from service.engine.streaming.rows import GlmParts, View
from service.engine.streaming.separation import Vanished, stacked_triangles, vanished_rows

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class StreamedDeviance:
    rows: GlmParts
    view: View
    digest: Observations
    """In the view's family and columns."""
    n_rows: int
    weight: float
    response_size: float

    @property
    def is_canonical(self) -> bool:
        return self.view.family.is_canonical(self.digest.link)

    @property
    def forecast(self) -> Forecast | None:
        usable = self.is_canonical and self.view.transform is None and not self.digest.is_linear
        return Forecast(self.digest, self.n_rows, self.weight) if usable else None

    def viewed(self, view: View) -> "StreamedDeviance":
        """`view` has no column that this one lacks."""
        kept = np.searchsorted(self.view.columns, view.columns)
        return replace(
            self, view=view, digest=replace(self.digest.select(kept), family=view.family)
        )

    def total(self, work: Callable[[Observations], R], add: Callable[[Any, Any], Any]) -> R:
        total: R = self.rows.total(partial(self.view.total, work, add), add)
        return total

    def evaluate(
        self, coefficients: FloatArray, observed: bool = False, near: Point | None = None
    ) -> Point:
        sums = None
        if near is not None and self.forecast is not None:
            sums = self.forecast.sums(near, coefficients)
        return Point(coefficients, sums or self._swept(coefficients, observed), observed)

    def _swept(self, coefficients: FloatArray, observed: bool) -> Sweep:
        """A fit that resumes takes the same steps as before, and finds their sums saved."""
        work = partial(sweep, coefficients=coefficients, observed=observed)
        parts, view = self.rows.parts, self.view
        if not isinstance(parts.map, Keeper):
            return self.total(work, added_sweeps)
        # The digest's sums tell this model and these rows from the job's others.
        own = sweep(self.digest, view.untransformed(coefficients), information=False)
        marks = [observed, self.weight, self.response_size, own.deviance, *own.gradient]
        key = hashlib.sha256(np.append(coefficients, marks).tobytes()).hexdigest()

        def make() -> Chunk:
            return {x: np.array(own) for x, own in self.total(work, added_sweeps)._asdict().items()}

        sums = parts.map.kept(key, len(parts.parts), make)
        return Sweep._make(
            x if x.ndim else x.item() for x in (sums[name] for name in Sweep._fields)
        )

    def step(self, point: Point) -> Step:
        root = point.root
        if root is None:
            root = cholesky_root(point.sums.information, STEP_INFLATION_LIMIT)
        if root is None and point.observed:  # which need not be positive definite
            return self.step(self.evaluate(point.coefficients))
        if root is None:
            root = self.exact_root(point.coefficients)
        whitened = point.sums.gradient @ root
        step = Step(point._replace(root=root), root @ whitened, float(whitened @ whitened))
        return step if self.forecast is None else self.forecast.bent(step)

    def triangle(self, coefficients: FloatArray | None) -> FloatArray:
        """R of √W X, for the working weights at these coefficients, or else the rows' own."""
        return self.total(partial(_triangle, coefficients), stacked_triangles)

    def exact_root(self, coefficients: FloatArray) -> FloatArray:
        return qr_root(Matrix.from_dense(self.triangle(coefficients)), None)

    @property
    def inflation_limit(self) -> float:
        return inflation_limit(self.digest.matrix)

    def longest_share(self, step: Step) -> float:
        largest, move = self.total(partial(_reach, step.origin.coefficients, step.change), np.fmax)
        return float((LONGEST_MOVE * largest + LONGEST_MOVE) / (move + TINY))

    def suspects(self, step: Step) -> Suspicion | None:
        """It names no rows, since those are not in memory."""
        found = self.vanished(step)
        return Suspicion(np.empty(0, np.int64)) if found and found.is_suspect else None

    def vanished(self, step: Step, *, keep: bool = False) -> Vanished | None:
        return vanished_rows(self.rows, self.view, self.digest, step, keep)


def _triangle(coefficients: FloatArray | None, data: Observations) -> FloatArray:
    weights = data.weights if coefficients is None else data.working_weights(coefficients)
    return triangle(data.matrix, weights)


def _reach(coefficients: FloatArray, change: FloatArray, data: Observations) -> FloatArray:
    eta, move = data.linear_predictor(coefficients), data.matrix.matvec(change)
    return np.array([np.abs(eta).max(), np.abs(move).max()])
