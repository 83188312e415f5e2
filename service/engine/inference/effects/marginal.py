"""Average marginal effects: the change in the mean, row by row, averaged over the fitted rows.

An effect is Σ wᵢ ∂μᵢ/∂x, or Σ wᵢ(μ(highᵢ) − μ(lowᵢ))/widthᵢ where the column has no slope. Its
variance is gᵀVg for its exact gradient g in the coefficients (the delta method).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice, RowError, listing, quoted
from service.engine.inference.effects.base import (
    EffectFunction,
    EffectQuery,
    estimable,
    not_estimable_notices,
    row_blocks,
)
from service.engine.inference.effects.moves import Change, Slope, UndefinedSlopeError, Window
from service.engine.inference.effects.row_sums import EffectRows, Move, Probe
from service.engine.inference.effects.settings import Covariates, Value, undefined_at
from service.engine.protocol.model import Model, Problem

SAME_EFFECT = 0.01
"""A 0/1 column's slope that is within this share of its change would mislead nobody."""

FINITE_CHANGE = Notice(
    "finite_change",
    "This model's predictions are steps, which have no slope. A numeric column's effect is the "
    "change per unit across a window of half its interquartile range. None has a standard error.",
)


R = TypeVar("R")


class MarginalEffects(EffectFunction):
    def __init__(self, problem: Problem, model: Model, query: EffectQuery) -> None:
        covariates = Covariates(problem, model)
        self.problem, self.model, self.at = problem, model, covariates.fixed(query.at)
        self.rows = EffectRows(problem.stand_in, model, self.at)
        self.predictor = self.rows.predictor
        if self.predictor is None:
            self.notices = (FINITE_CHANGE,)
        names = covariates.explanatory
        if query.term is not None:
            names = (covariates.require(query.term, "term"),)
        self.terms: list[str] = []
        self.moves: dict[int, Move] = {}
        """By the term's index; a term without an effect has none."""
        with np.errstate(all="ignore"):
            for name in names:
                self._add(covariates, name, query.binary == "change")
            try:
                self._drop_undefined(covariates)
                self._drop_unreachable(covariates)
                if query.binary is None:
                    self._check_binary(covariates)
            except InputError as error:
                raise undefined_at(error, "The model") if query.at else error from None
        prefixes = [f"{output}:" for output in model.outputs] or [""]
        self.labels = tuple(prefix + term for prefix in prefixes for term in self.terms)

    def _each(self, work: Callable[[EffectRows], R]) -> list[R]:
        """`work` of each part of the fitted rows."""
        if self.problem.stand_in is self.problem:
            return [work(self.rows)]
        return list(self.problem.each(partial(_on_part, self.model, self.at, work)))

    def _add(self, covariates: Covariates, name: str, binary_change: bool) -> None:
        if levels := covariates.levels(name):
            for level in levels[1:]:
                self.moves[len(self.terms)] = Change(name, levels[0], level)
                self.terms.append(name + level)
            return
        index = len(self.terms)
        self.terms.append(name)
        try:
            if binary_change and covariates.two_values(name) == (0, 1):
                self.moves[index] = Change(name, 0.0, 1.0)
            elif self.predictor is None:
                self.moves[index] = Window.of(covariates.table, name, self.rows.sample.frequency)
            else:
                self.moves[index] = slope = Slope.of(name, covariates.uses(name))
                if slope.jumps:
                    message = (
                        f"The effect of {quoted(name)} is its slope between steps, without any "
                        "jump."
                    )
                    self.notices += (Notice("steps_ignored", message, (name,)),)
        except UndefinedSlopeError as error:
            self._refuse_slope(name, error)

    def _refuse_slope(self, name: str, error: UndefinedSlopeError) -> None:
        message = (
            f"No marginal effect for {quoted(name)}: {error}. Compare two values of it with "
            "'means', or make the transformed value a column."
        )
        self.notices += (Notice("undefined_effect", message, (name,)),)

    def _drop_undefined(self, covariates: Covariates) -> None:
        table, lost = self.rows.table, []
        self.model.mean_function(table.take(np.arange(min(table.n_rows, 1000))))
        aliased = bool(np.isnan(self.model.coefficients).any())
        doubtful = {
            index: move
            for index, move in self.moves.items()
            if aliased or (isinstance(move, Slope) and move.curved)
        }
        if not doubtful:
            return
        parts = self._each(partial(EffectRows.probes, moves=doubtful, aliased=aliased))
        for index in doubtful:
            probes = [part[index] for part in parts]
            if error := next((x for x in probes if isinstance(x, UndefinedSlopeError)), None):
                self._refuse_slope(self.terms[index], error)
                del self.moves[index]
            elif aliased and not self._estimable(covariates, probes):
                lost.append(self.terms[index])
                del self.moves[index]
        self.notices += not_estimable_notices(lost)

    def _estimable(self, covariates: Covariates, probes: Sequence[Probe]) -> bool:
        if any(probe is None for probe in probes):
            return False
        sums = [block for probe in probes if isinstance(probe, list) for block in probe]
        if self.predictor is None or not sums:
            return True
        return all(
            estimable(self.predictor, equation, covariates, np.array(rows)).all()
            for equation, *rows in zip(self.predictor.mean_equations, *sums, strict=True)
        )

    def _drop_unreachable(self, covariates: Covariates) -> None:
        """A window's ends occur in its column, but a term such as log(a − b) may not allow them."""
        for index, move in list(self.moves.items()):
            uses = covariates.uses(move.name)
            if isinstance(move, Window) and any(len(use.columns) > 1 for use in uses):
                try:
                    for _, block in row_blocks(self.rows.table, self.model):
                        for table in move.ends(block)[:2]:
                            self.model.expected(table)
                except RowError:
                    reason = UndefinedSlopeError("a term is undefined at an end of its window")
                    self._refuse_slope(move.name, reason)
                    del self.moves[index]

    def _check_binary(self, covariates: Covariates) -> None:
        slopes = {
            index: move
            for index, move in self.moves.items()
            if isinstance(move, Slope) and covariates.two_values(move.name) == (0, 1)
        }
        if not slopes:
            return
        changes = {index: Change(move.name, 0.0, 1.0) for index, move in slopes.items()}
        try:
            slope, change = (
                self._averages(moves, self.model, None, False)[0] for moves in (slopes, changes)
            )
        except RowError:  # a term such as log(a − b) allows no change, so only the slope exists
            return
        apart = np.abs(slope - change).max(axis=0) > SAME_EFFECT * np.abs(change).max(axis=0)
        if names := [self.terms[index] for index in np.flatnonzero(apart)]:
            message = (
                f"{listing([quoted(name) for name in names])} can only be 0 or 1, and the slope "
                "differs from the change between them. For that change, set 'binary' to 'change'."
            )
            self.notices += (Notice("binary_slope", message, tuple(names)),)

    def _averages(
        self, moves: Mapping[int, Move], model: Model, counts: FloatArray | None, gradients: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The effects as outputs × terms, and on request their gradients."""
        options = {"model": model, "counts": counts, "gradients": gradients}
        work = methodcaller("sums", moves, len(self.terms), keep=moves is self.moves, **options)
        values, gradient, sizes = (
            np.sum(own, axis=0) for own in zip(*self._each(work), strict=True)
        )
        return values / sizes, gradient / sizes[:, None]

    def evaluate(
        self, model: Model, root: FloatArray | None, counts: FloatArray | None
    ) -> tuple[FloatArray, FloatArray | None]:
        values, gradient = self._averages(self.moves, model, counts, root is not None)
        values[:, [index not in self.moves for index in range(len(self.terms))]] = np.nan
        if root is None:
            return values.ravel(), None
        spread, predictor = gradient.reshape(values.size, len(root)) @ root, self.predictor
        grouped = predictor is not None and predictor.group_columns(model) and self.moves
        # Under the identity link no effect depends on the groups' levels.
        if predictor and grouped and predictor.equations[0].link.name != "identity":
            moves = map(self.moves.get, range(len(self.terms)))
            pulls = (self.rows.pulls(move, model, counts) for move in moves)
            spread = np.hstack([spread, predictor.group_root(model, self.rows.table, pulls)])
        return values.ravel(), spread


def _on_part(
    model: Model, at: Mapping[str, Value], work: Callable[[EffectRows], R], part: Problem
) -> R:
    return work(EffectRows(part, model, at))
