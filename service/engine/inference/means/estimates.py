"""Each cell's mean, with what the delta method needs to compare it with another."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.families.links import Link, get_link
from service.engine.frame.table import Table
from service.engine.inference.effects.base import row_blocks
from service.engine.inference.effects.settings import Value, input_table, undefined_at, with_values
from service.engine.inference.means.grid import Grid, GridQuery, row_sizes
from service.engine.inference.terms import formula_of
from service.engine.inference.wald import NEGLIGIBLE, require_covariance
from service.engine.numerics.distributions import critical_values
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.predictor import LinearPredictor, MeanRows

Scale = Literal["response", "link"]


def _logarithm(base: float, shift: float = 0.0) -> Link:
    """log(μ + shift) in this base, as a link."""
    rate = math.log(base)
    return replace(
        get_link("log"),
        inverse=lambda eta: np.expm1(rate * eta) if shift else np.exp(rate * eta),
        derivative=lambda eta: rate * np.exp(rate * eta),
    )


_TRANSFORMATIONS = {
    "log": get_link("log"),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "log1p": _logarithm(math.e, 1),
    "sqrt": get_link("sqrt"),
}


class Estimates(NamedTuple):
    """A row of each field for each estimate. All but `sizes` are linear in it."""

    values: FloatArray
    gradients: FloatArray
    """In the coefficients."""
    roots: FloatArray
    """Of their covariance."""
    leaks: FloatArray
    """How far each moves along each direction that aliasing leaves undetermined."""
    sizes: FloatArray
    """How far it moves with a typical η, which tells a leak from rounding."""

    def mapped(self, values: FloatArray, slopes: FloatArray) -> "Estimates":
        """A function of each, given with its derivative."""
        gradients, roots, leaks = (part * slopes[:, None] for part in self[1:4])
        return Estimates(values, gradients, roots, leaks, self.sizes * np.abs(slopes))

    def linked(self, link: Link) -> "Estimates":
        inside = (self.values > link.means[0]) & (self.values < link.means[1])
        etas = link.apply(np.where(inside, self.values, np.nan))
        return self.mapped(etas, 1 / link.derivative(etas))

    def differences(self, later: IntArray, earlier: IntArray) -> "Estimates":
        values, gradients, roots, leaks = (part[later] - part[earlier] for part in self[:4])
        return Estimates(values, gradients, roots, leaks, self.sizes[later] + self.sizes[earlier])

    @property
    def undetermined(self) -> BoolArray:
        return np.asarray((np.abs(self.leaks) > NEGLIGIBLE * self.sizes[:, None]).any(axis=1))

    def known(self) -> tuple[FloatArray, FloatArray]:
        """The values and their standard errors, or NaN."""
        values = np.where(self.undetermined, np.nan, self.values)
        errors = np.hypot.reduce(self.roots, axis=1, initial=0.0)
        return values, np.where(np.isnan(values), np.nan, errors)


class Means:
    """For each output in turn, a mean for each cell of the grid.

    On the grid, η is averaged and then mapped to the response, as in emmeans. Where a mean combines
    equations, and over the rows, the predictions themselves are averaged.
    """

    def __init__(self, problem: Problem, model: Model, query: GridQuery, scale: Scale) -> None:
        self.root = require_covariance(model, "A marginal mean")
        self.model, self.scale = model, scale
        self.predictor = predictor = problem.require(LinearPredictor, "A marginal mean")
        self.link = predictor.equations[0].link
        """Between the response and the scale on which limits are made."""
        straight = query.over == "grid" or self.link.name == "identity"
        self.linear = scale == "link" or (straight and not predictor.combines)
        self.outputs = model.outputs
        if predictor.combines and scale == "link":
            prefixes = [one.prefix[:-1] for one in predictor.mean_equations if one.terms]
            self.outputs = tuple(prefixes) if any(prefixes) else ()
        elif predictor.combines:
            self.link = get_link("logit" if model.classifier else "log")
        self.notices: list[Notice] = []
        self.response = self._read_response(problem)
        self.grid = Grid(problem, model, query, self.linear)
        try:
            self.averages = self._averages(problem)
        except InputError as error:
            raise undefined_at(error, "The model") from None
        self.notices += self.grid.notices()
        if self.scale != "link":
            self.notices += self.predictor.mean_notices(self.model)

    def _read_response(self, problem: Problem) -> str:
        """The label of what the means are of. A transformed response counts as a link."""
        response = formula_of(problem).response.expression
        call = response.bare
        if self.link.name != "identity" or len(call.operands) != 1:
            return response.label
        if call.function not in _TRANSFORMATIONS:
            return response.label
        self.link, inner = _TRANSFORMATIONS[call.function], call.operands[0].label
        if self.scale == "link":
            return response.label
        message = (
            f"The means of {quoted(response.label)} are mapped back to {quoted(inner)}. They are "
            "then not its arithmetic means, but medians if the errors are symmetric, and under a "
            "logarithm geometric means. The 'scale' 'link' leaves them as they were fitted."
        )
        self.notices.append(Notice("transformed_response", message))
        return inner

    def _averages(self, problem: Problem) -> Estimates:
        grid, model = self.grid, self.model
        cells = _CellSums(model, grid.cells, self.linear)
        if grid.query.over == "grid":
            by_output = cells.over(self.predictor, grid.table, grid.weights)
        else:
            held = {name: own[0] for name, own in grid.values.items()}
            parts = problem.each(partial(cells.of_rows, held))
            total, size = reduce(lambda one, other: (one[0] + other[0], one[1] + other[1]), parts)
            by_output = total / size
        sums = by_output.reshape(-1, by_output.shape[2])
        gradients = sums[:, :-1]
        roots = gradients @ self.root
        if grid.groups:
            shared = self.predictor.group_root(model, grid.table, self._pulls())
            roots = np.hstack([roots, np.broadcast_to(shared, (len(sums), shared.shape[1]))])
        directions, scales = self._undetermined()
        sizes = (np.abs(gradients) / scales).max(axis=1, initial=float(self.linear))
        return Estimates(sums[:, -1], gradients, roots, gradients @ directions, sizes)

    def _pulls(self) -> Iterator[FloatArray]:
        """Each mean's derivatives in the rows' η. Means of η all have the same."""
        grid, model = self.grid, self.model
        if self.linear:
            yield grid.weights
            return
        for cell in grid.cells:
            blocks = (with_values(block, cell) for _, block in row_blocks(grid.table, model))
            pulls = [MeanRows(self.predictor, model, block).pulls(model) for block in blocks]
            yield grid.weights * np.concatenate(pulls)

    def _undetermined(self) -> tuple[FloatArray, FloatArray]:
        """The aliased directions, each scaled to move terms by about 1, and the columns' sizes."""
        model, equations = self.model, self.predictor.mean_equations
        scales, found = np.ones(len(model.names)), [np.empty((len(model.names), 0))]
        for equation in equations:
            if not np.isnan(model.coefficients[equation.span]).any():
                continue
            matrix = self.predictor.rows(model, self.grid.covariates.table, equation.side).matrix
            sizes = np.sqrt(matrix.gram().diagonal() / matrix.n_rows)
            scales[equation.span] = np.where(sizes > 0, sizes, 1.0)
            own = self.predictor.null_space(model, equation.side)
            own = own / (scales[equation.span] @ np.abs(own))
            found.append(np.zeros((len(scales), own.shape[1])))
            found[-1][equation.span] = own
            for cut in (one for one in equations if one.terms is None):
                found[-1][cut.span] = matrix.dense(slice(1)) @ own
        return np.hstack(found), scales

    @property
    def responses(self) -> Estimates:
        """On the scale of the response."""
        if not self.linear:
            return self.averages
        etas = self.averages.values
        return self.averages.mapped(self.link.inverse(etas), self.link.derivative(etas))

    @property
    def scaled(self) -> Estimates:
        """On the scale that was asked for."""
        return self.averages if self.scale == "link" else self.responses

    def columns(self, level: float) -> dict[str, FloatArray]:
        """Limits are made on the link's scale, so they stay within the response's range."""
        values, errors = self.scaled.known()
        df = self.model.combination_df(self.averages.gradients)
        critical = critical_values(level, df)
        low, high = values - critical * errors, values + critical * errors
        if self.scale == "response":
            etas, spread = (
                self.averages if self.linear else self.averages.linked(self.link)
            ).known()
            low, high = self.link.interval(etas, critical * spread)
        return {
            "estimate": values,
            "std_error": errors,
            "df": df,
            "conf_low": low,
            "conf_high": high,
        }


@dataclass(frozen=True, eq=False)
class _CellSums:
    """For each output and cell, the gradient of a weighted sum over rows, and last the sum."""

    model: Model
    cells: list[dict[str, Value]]
    linear: bool

    def over(self, predictor: LinearPredictor, table: Table, weights: FloatArray) -> FloatArray:
        blocks = (
            [
                self._sums(MeanRows(predictor, self.model, with_values(block, cell)), weights[rows])
                for cell in self.cells
            ]
            for rows, block in row_blocks(table, self.model)
        )
        return reduce(np.add, (np.stack(block, axis=1) for block in blocks))

    def of_rows(self, held: dict[str, Value], part: Problem) -> tuple[FloatArray, float]:
        """Over fitted rows; with their total weight."""
        table, sizes = with_values(input_table(part, self.model), held), row_sizes(part, self.model)
        return self.over(part.require(LinearPredictor, "A mean"), table, sizes), float(sizes.sum())

    def _sums(self, rows: MeanRows, weights: FloatArray) -> FloatArray:
        model = self.model
        if not self.linear:
            return np.column_stack([rows.gradient(model, weights), weights @ rows.means(model)])
        sums = np.zeros((len(rows.equations), len(model.names) + 1))
        for own, (span, design) in zip(sums, rows.equations, strict=True):
            own[:-1][span] = design.matrix.transpose_matvec(weights)
            own[-1] = own[:-1] @ model.known_coefficients + (weights * design.offset).sum()
        # Cut points take the place of an intercept, and η is measured from their middle.
        cuts = np.array([one.terms is None for one in rows.predictor.mean_equations])
        return np.asarray(sums[~cuts] - sums[cuts].mean(axis=0) if cuts.any() else sums)
