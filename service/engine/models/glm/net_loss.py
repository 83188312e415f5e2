"""The smooth part of the elastic net's objective, and its quadratic approximations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.irls.observations import Observations, sweep
from service.engine.models.glm.active_set import Curvature, Factored, Gram
from service.engine.numerics.matrix import Indicators, Matrix

SEMIDEFINITE = 1e-10
"""A matrix that this share of its diagonal makes definite is indefinite by rounding at most."""
LEAST_OBSERVED = 0.01
"""Where the observed information is of no use, a row gets at least this share of its expected
information. The approximation then bends more than the loss, so its steps do not overshoot."""
MOST_AMPLIFIED = 100
"""An extrapolation whose weights are larger in all reaches too far to be of use."""


@dataclass(frozen=True, eq=False)
class Bowl:
    """The information for the slopes, with the intercept always at its best value."""

    curvature: Curvature
    weight: float
    """The intercept's own information; infinite if there is no intercept."""
    means: FloatArray
    """The columns' means under the working weights; zeros if there is no intercept."""
    slopes: FloatArray
    """Where it was computed."""
    information: FloatArray | None = None
    """With the intercept's row and column, unless columns outnumber rows."""


class Position(NamedTuple):
    """Standardised coefficients, and half the mean deviance with its downhill gradient."""

    level: float
    slopes: FloatArray
    loss: float
    level_pull: float
    pull: FloatArray
    bowl: Bowl
    """Possibly that of an earlier position."""

    @property
    def profiled_pull(self) -> FloatArray:
        return self.pull - self.level_pull * self.bowl.means

    def level_at(self, slopes: FloatArray) -> float:
        """The intercept that the quadratic approximation here gives these slopes."""
        moved = float(self.bowl.means @ (slopes - self.slopes))
        return self.level + self.level_pull / self.bowl.weight - moved

    def size(self, slopes: FloatArray) -> float:
        """The squared length of the step to `slopes`, measured by the information."""
        step, bowl = slopes - self.slopes, self.bowl
        return float(step @ bowl.curvature.times(step)) + self.level_pull**2 / bowl.weight


@dataclass(frozen=True, eq=False)
class Loss:
    """Half the mean deviance."""

    data: Observations
    """Its matrix is the intercept, if there is one, and then the `columns`."""
    columns: Matrix
    total_weight: float

    @property
    def intercept(self) -> bool:
        return self.data.matrix.n_columns > self.columns.n_columns

    @property
    def is_wide(self) -> bool:
        return self.columns.n_columns > self.columns.n_rows

    @cached_property
    def is_canonical(self) -> bool:
        return self.data.family.is_canonical(self.data.link)

    def coefficients(self, level: float, slopes: FloatArray) -> FloatArray:
        return np.concatenate(([level], slopes)) if self.intercept else slopes

    def at(self, level: float, slopes: FloatArray, bowl: Bowl | None = None) -> Position:
        """Unless a `bowl` is kept, with the observed information: Fisher's steps can oscillate."""
        coefficients, observed = self.coefficients(level, slopes), not self.is_canonical
        sums = sweep(self.data, coefficients, observed, information=not (bowl or self.is_wide))
        if bowl is None:
            is_valid = math.isfinite(sums.deviance)
            if self.is_wide or (observed and is_valid and not _semidefinite(sums.information)):
                weights = self.data.working_weights(coefficients)
                if observed:
                    own = self.data.working_weights(coefficients, observed)
                    weights = np.maximum(own, LEAST_OBSERVED * weights)
                bowl = self._weighted_bowl(weights, slopes)
            else:
                bowl = self._bowl(sums.information / self.total_weight, slopes)
        pull, loss = sums.gradient / self.total_weight, sums.deviance / self.total_weight / 2
        level_pull = float(pull[0]) if self.intercept else 0.0
        return Position(level, slopes, loss, level_pull, pull[int(self.intercept) :], bowl)

    def extrapolated(
        self, behind: Sequence[tuple[float, Position]], strength: float
    ) -> Position | None:
        """Lagrange's polynomial, with weights s, through the minima β at other strengths.

        At b = Σ sβ the information is Σ sH and the downhill gradient Σ s (g − H (b − β)/2). Both
        are exact for a cubic loss, whatever corners the path has turned where columns entered.
        """
        known, positions = np.array([at for at, _ in behind]), [one for _, one in behind]
        gaps = known[:, None] - known
        np.fill_diagonal(gaps, strength - known)
        shares = np.prod((strength - known) / gaps, axis=1)
        if len(behind) < 2 or not np.abs(shares).sum() < MOST_AMPLIFIED:
            return None
        points = np.array([self.coefficients(one.level, one.slopes) for one in positions])
        pulls = np.array([self.coefficients(one.level_pull, one.pull) for one in positions])
        point, last, first = shares @ points, positions[-1], int(self.intercept)
        bowl = last.bowl
        if not self.is_wide:
            each = np.array([one.bowl.information for one in positions])
            if _semidefinite(information := each.T @ shares):
                pulls -= (each @ (point - points)[:, :, None])[:, :, 0] / 2
                bowl = self._bowl(information, point[first:])
        level, slopes, pull = point[0] * first, point[first:], shares @ pulls
        return Position(level, slopes, last.loss, pull[0] * first, pull[first:], bowl)

    @cached_property
    def _reach(self) -> FloatArray:
        """Each column's largest absolute value."""
        found = []
        for part in self.data.matrix.parts:
            values, width = (part.values, part.width) if isinstance(part, Indicators) else (part, 1)
            found += [1.0 if values is None else max(values.max(), -values.min())] * width
        return np.array(found)

    def remainder(self, position: Position, slopes: FloatArray) -> float:
        """At most this share of its size is left after Newton's step to `slopes`.

        Under the logit, and the Poisson's log, no working weight changes by more than a factor of
        exp |Δη|, so the gradient misses its forecast by at most (eᵐ − 1)/2 of the step, for the
        largest change m of an η.
        """
        is_fresh = position.bowl.slopes is position.slopes
        if not (is_fresh and self.is_canonical and self.data.link.name in ("logit", "log")):
            return math.inf
        level = position.level_at(slopes)
        step = self.coefficients(level - position.level, slopes - position.slopes)
        return float((np.expm1(np.abs(step) @ self._reach) / 2) ** 2)

    def expected_bowl(self, level: float, slopes: FloatArray) -> Bowl:
        weights = self.data.working_weights(self.coefficients(level, slopes))
        return self._weighted_bowl(weights, slopes)

    def _bowl(self, information: FloatArray, slopes: FloatArray) -> Bowl:
        if not self.intercept:
            return Bowl(
                Gram(information), math.inf, np.zeros(len(information)), slopes, information
            )
        means = information[0, 1:] / information[0, 0]
        centred = information[1:, 1:] - np.outer(means, information[0, 1:])
        return Bowl(Gram(centred), float(information[0, 0]), means, slopes, information)

    def _weighted_bowl(self, weights: FloatArray, slopes: FloatArray) -> Bowl:
        if not self.is_wide:
            return self._bowl(self.data.matrix.gram(weights) / self.total_weight, slopes)
        columns, weights = self.columns.dense().T, weights / self.total_weight
        means = columns @ (weights / weights.sum() * self.intercept)
        factor = (columns - means[:, None]) * np.sqrt(weights)
        curvature = Factored(factor, np.einsum("ij,ij->i", factor, factor))
        return Bowl(curvature, float(weights.sum()) if self.intercept else math.inf, means, slopes)


def _semidefinite(matrix: FloatArray) -> bool:
    return not lapack.dpotrf(matrix + np.diag(SEMIDEFINITE * matrix.diagonal()))[1]
