"""The forward pass: again and again, add the pair of hinges that lowers the squared error most.

The terms so far are kept as an orthonormal basis. For every parent term, column and knot, three
numbers say what is left of the candidate outside that basis. A new term updates them in one pass
over the rows, so no candidate is ever fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.deadline import checked
from service.engine.base.threads import map_threads
from service.engine.models.additive.mars.hinges import Hinge, Product
from service.engine.models.additive.mars.knots import KnotGrid, Spans, knot_grids
from service.engine.models.additive.mars.model import StopReason
from service.engine.numerics.matrix import Matrix

R = TypeVar("R")

NEW_SHARE = 1e-10
"""A candidate with less of its square outside the basis is taken to lie within it."""
TIE = 1e-9
"""Gains this close count as equal, so that rounding does not choose among them."""
THREADED_ROWS = 10_000
"""With fewer rows, handing a pass to threads costs more than it saves."""
EXACT_SQUARES = 1e-20
"""A squared error below this share of the response's is rounding: residuals of 1e-10."""
_WORST_GCV = 11
"""The pass ends when GCV is this many times the intercept's: a generalised R² of −10."""
_NEW_TERM_SHARE = NEW_SHARE / 100
"""Looser than for a candidate, so that rounding does not refuse a term that was just chosen."""


class Candidate(NamedTuple):
    gain: float
    parent: int
    """Its place among the terms that may be parents."""
    column: int
    knot: float
    is_line: bool


class Candidates:
    """One grid's hinges times each parent. Arrays have the axes column, knot and parent."""

    def __init__(self, grid: KnotGrid) -> None:
        self.grid = grid
        empty = np.empty((*grid.knots.shape, 0))
        self.squares, self.with_line, self.with_residual = empty, empty, empty
        """Products of what is left of a candidate: with itself, with what is left of the column's
        straight line, and with the residual."""
        self.floor = empty
        """The least `squares` that count; infinite for a candidate that is not allowed."""

    def add_parent(self, parent: FloatArray, times_basis: FloatArray, allowed: BoolArray) -> None:
        """`times_basis` is the parent times the residual, and then times each basis vector."""
        squares, with_line = self.grid.squares(parent[:, None] ** 2)
        products = self.grid.products(times_basis)
        inside = products[..., 1:]
        new = (
            squares - np.einsum("ijk,ijk->ij", inside, inside)[..., None],
            with_line - inside @ inside[:, 0, :, None],
            products[..., :1],
            np.where(allowed, NEW_SHARE * squares, np.inf),
        )
        old = (self.squares, self.with_line, self.with_residual, self.floor)
        self.squares, self.with_line, self.with_residual, self.floor = (
            np.concatenate(pair, axis=2) for pair in zip(old, new, strict=True)
        )

    def remove(self, times_parents: FloatArray, along: float) -> None:
        """Take out a new basis vector, of which the residual had `along`."""
        products = self.grid.products(times_parents)
        self.squares -= products**2
        self.with_line -= products * products[:, :1]
        self.with_residual -= products * along

    def gains(self) -> tuple[FloatArray, FloatArray]:
        """The fall in the squared error from the straight line, and from each hinge after it."""
        line, residual = self.squares[:, :1], self.with_residual[:, :1]
        inverse = np.where(line > self.floor[:, :1], 1 / line, 0.0)
        slope = self.with_line * inverse
        squares = self.squares - slope * self.with_line
        hinges = (self.with_residual - slope * residual) ** 2 / squares
        return residual**2 * inverse, np.where(squares > self.floor, hinges, 0.0)

    def best(self) -> Candidate:
        lines, hinges = self.gains()
        hinges[:, 0] = 0
        gains = lines + hinges
        first = (gains >= (1 - TIE) * gains.max()).argmax()
        at, knot, parent = map(int, np.unravel_index(first, gains.shape))
        column, value = int(self.grid.columns[at]), float(self.grid.knots[at, knot])
        return Candidate(float(gains[at, knot, parent]), parent, column, value, knot == 0)


@dataclass(frozen=True)
class Settings:
    degree: int
    max_terms: int
    threshold: float
    knot_penalty: float
    spans: Spans

    def parameters(self, n_terms: int) -> float:
        """A pair of hinges has one knot, which counts as `knot_penalty` parameters."""
        return n_terms + self.knot_penalty * (n_terms - 1) / 2

    def gcv(self, squares: float, n_terms: int, n_obs: float) -> float:
        """(RSS/n) / (1 − parameters/n)², as in Friedman (1991)."""
        left = 1 - self.parameters(n_terms) / n_obs
        return squares / n_obs / left**2 if left > 0 else np.inf


class ForwardPass:
    """The response has a weighted mean of 0 and a weighted sum of squares of 1, or is all 0.

    Every vector here is multiplied by the root of the weights.
    """

    def __init__(
        self,
        design: Matrix,
        response: FloatArray,
        weights: FloatArray,
        counts: FloatArray,
        settings: Settings,
    ) -> None:
        self.design, self.counts, self.settings = design, counts, settings
        self.candidates = [Candidates(grid) for grid in knot_grids(design, counts, settings.spans)]
        self.ranges = np.ones(design.n_columns)
        for own in self.candidates:
            self.ranges[own.grid.columns] = own.grid.ranges
        self.residual = response * np.sqrt(weights)
        self.basis = np.empty((settings.max_terms, design.n_rows))
        self._room = np.empty((settings.max_terms + 1) * design.n_rows)
        self.upper = np.zeros((settings.max_terms, settings.max_terms))
        """The terms, scaled in some way, are `basis` times this."""
        self.along: list[float] = []
        """The response's coordinates in the basis."""
        self.terms: list[Product] = []
        self.parents: list[tuple[Product, FloatArray]] = []
        self._new_parents: list[tuple[Product, FloatArray]] = []
        self._removed = 1
        self._add((), np.sqrt(weights))

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual)

    def run(self) -> StopReason:
        """Add terms, and return the reason for stopping."""
        settings, n_obs = self.settings, float(self.counts.sum())
        for _ in checked(range((settings.max_terms - 1) // 2)):
            if self.squares <= max(settings.threshold, EXACT_SQUARES):
                return "exact_fit"
            best = self.best()
            if best is None or best.gain <= max(settings.threshold, EXACT_SQUARES):
                return "threshold"
            left = self.squares - best.gain
            if settings.gcv(left, len(self.terms) + 1, n_obs) > _WORST_GCV * settings.gcv(
                1.0, 1, n_obs
            ):
                return "gcv"
            self.take(best)
        return "max_terms"

    def best(self) -> Candidate | None:
        self._update()
        found = self._each(Candidates.best)
        most = max((one.gain for one in found), default=0.0)
        return next((one for one in found if one.gain >= (1 - TIE) * most), None)

    def take(self, chosen: Candidate) -> None:
        """The second hinge is left out where the model already holds the straight line."""
        (parent, vector), values = self.parents[chosen.parent], self.design.column(chosen.column)
        for direction in (0,) if chosen.is_line else (1, -1):
            hinge = Hinge(chosen.column, chosen.knot, direction)
            product = tuple(sorted((*parent, hinge), key=lambda one: one.column))
            self._add(product, vector * (hinge.of(values) / self.ranges[chosen.column]))

    def _add(self, product: Product, vector: FloatArray) -> None:
        rank, length = len(self.terms), float(np.linalg.norm(vector))
        vector = vector / length
        rest, inside = vector.copy(), np.zeros(rank)
        for _ in range(2):
            part = self.basis[:rank] @ rest
            rest -= part @ self.basis[:rank]
            inside += part
        new = float(np.linalg.norm(rest))
        if not new**2 > _NEW_TERM_SHARE:
            return
        self.basis[rank], self.upper[:rank, rank], self.upper[rank, rank] = rest / new, inside, new
        self.along.append(float(self.basis[rank] @ self.residual))
        self.residual -= self.along[-1] * self.basis[rank]
        self.terms.append(product)
        if len(product) < self.settings.degree:
            self._new_parents.append((product, vector))

    def _update(self) -> None:
        """Bring the candidates up to date with the terms that were added since the last time."""
        rank = len(self.terms)
        parents = [vector for _, vector in self.parents]
        for index in checked(range(self._removed, rank) if parents else ()):
            times_parents = self._times(parents, self.basis[index])
            self._each(Candidates.remove, times_parents, self.along[index])
        for product, parent in self._new_parents:
            times_basis = self._times([self.residual, *self.basis[:rank]], parent)
            self._each(self._offer, product, parent, times_basis)
        self.parents += self._new_parents
        self._new_parents, self._removed = [], rank

    def _times(self, vectors: list[FloatArray], factor: FloatArray) -> FloatArray:
        """A column for each vector times `factor`. The next call writes over it."""
        products = self._room[: len(factor) * len(vectors)].reshape(-1, len(vectors))
        for rows in self.design.blocks(width=4 * len(vectors)):
            products[rows] = (np.array([vector[rows] for vector in vectors]) * factor[rows]).T
        return products

    def _offer(
        self, candidates: Candidates, product: Product, parent: FloatArray, times_basis: FloatArray
    ) -> None:
        """The spans count the rows where the parent is not 0; an interaction's ends are doubled."""
        grid, spans = candidates.grid, self.settings.spans
        counts = np.where(parent != 0, self.counts, 0.0)
        above, end = grid.above(counts[:, None]), spans.end * (2 if product else 1)
        allowed = (above >= end) & (counts.sum() - above > end)
        if product:
            steps = (above - end) // spans.between
            allowed[:, :-1] &= steps[:, :-1] > steps[:, 1:]
        allowed[:, 0] = True
        for hinge in product:
            allowed[grid.columns == hinge.column] = False
        candidates.add_parent(parent, times_basis, allowed)

    def _each(self, action: Callable[..., R], *arguments: object) -> list[R]:
        def act(candidates: Candidates) -> R:
            return action(candidates, *arguments)

        if self.design.n_rows < THREADED_ROWS:
            return list(map(act, self.candidates))
        return map_threads(act, self.candidates)
