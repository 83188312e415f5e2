"""The wild bootstrap, which gives the score of each row or cluster a random sign.

A replicate is one Newton step from the estimate, δ = B Σ vₛuₛ (Kline and Santos 2012), so nothing
is refitted. For least squares that is exactly the refit to fitted values plus signed residuals
(Wu 1986; for clusters, Cameron, Gelbach and Miller 2008).
"""

from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.streams import Purpose, stream
from service.engine.numerics.sandwich import RowScores, cross_products, meat_root, score_sums
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.scores import Scores
from service.engine.resampling.schemes import Draw, Scheme

FEW_SIGNS = 12
"""Fewer units have too few patterns of signs, and take Webb's six values instead."""
_SIGNS = np.array([-1.0, 1.0])
_WEBB = np.outer(_SIGNS, np.sqrt([0.5, 1.0, 1.5])).ravel()


@dataclass(frozen=True, eq=False)
class Wild(Scheme):
    original: Problem
    rows: RowScores
    units: CodeArray
    copies: FloatArray
    """Of each unit."""
    seed: int
    studentized: bool

    @classmethod
    def around(
        cls,
        problem: Problem,
        model: Model,
        clusters: CodeArray | None,
        seed: int,
        studentized: bool,
    ) -> "Wild":
        scores = problem.require(Scores, "The scheme 'wild'")
        rows, units = scores.sandwich_rows(model, "HC0", clusters)
        rows, units = replace(rows, smoothing_bias=None), rows.units if units is None else units
        if units is not None:
            return cls(problem, rows, units, np.ones(int(units.max()) + 1), seed, studentized)
        units = np.arange(len(rows.copies), dtype=np.int32)
        return cls(problem, rows, units, rows.copies, seed, studentized)

    @property
    def problem(self) -> Problem:
        return self.original

    def draw(self, replicate: int) -> Draw:
        return Draw(self.original, replicate=replicate)

    def pivoted(self, model: Model) -> Model:
        """The fit with the covariance that each replicate has: the sandwich without any factor."""
        meat = (self._scores.T * self.copies) @ self._scores
        return replace(model, covariance_root=meat_root(self.rows, meat))

    def refit(self, draw: Draw, model: Model) -> Model:
        assert draw.replicate is not None
        total, squares = self._multipliers(draw.replicate)
        step = self._bread @ (total @ self._scores)
        model = replace(model, coefficients=model.coefficients + self.rows.root @ step)
        if not self.studentized:
            return model
        # Each copy of a unit is left with the score vu − Hδ.
        scores, taken = self._scores, self._taken(step)
        mixed = (scores.T * total) @ taken
        meat = (scores.T * squares) @ scores - mixed - mixed.T + (taken.T * self.copies) @ taken
        return replace(model, covariance_root=meat_root(self.rows, meat))

    def _multipliers(self, replicate: int) -> tuple[FloatArray, FloatArray]:
        """Σv and Σv² over the copies of each unit."""
        random, size = stream(self.seed, Purpose.SIGNS, replicate), self.copies.sum()
        values = _WEBB if size < FEW_SIGNS else _SIGNS
        if (self.copies == 1).all():
            drawn = values[random.integers(len(values), size=len(self.copies))]
            return drawn, drawn**2
        chances = np.full(len(values), 1 / len(values))
        counts = random.multinomial(self.copies.astype(np.int64), chances)
        return counts @ values, counts @ values**2

    @cached_property
    def _scores(self) -> FloatArray:
        """u, for one copy of each unit."""
        return score_sums(self.rows, self.units, len(self.copies)) / self.copies[:, None]

    @cached_property
    def _bread(self) -> FloatArray:
        rows = self.rows
        if rows.observed is None:
            return np.eye(rows.rank)
        return np.asarray(np.linalg.inv(cross_products(rows.matrix, rows.basis, rows.observed)))

    def _taken(self, step: FloatArray) -> FloatArray:
        """Hδ, where H is the information of one copy of a unit. A model without working weights
        has its information shared out by the units' sizes."""
        rows = self.rows
        weights = rows.weights if rows.observed is None else rows.observed / rows.copies
        if weights is None:
            sizes = np.bincount(self.units, rows.copies) / rows.copies.sum()
            return np.outer(sizes / self.copies, step)
        moved = replace(rows, residuals=weights * rows.matrix.matvec(rows.basis @ step))
        return score_sums(moved, self.units, len(self.copies)) / self.copies[:, None]
