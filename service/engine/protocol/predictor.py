"""The capability behind ratios, effective doses and the exact errors of marginal effects.

A model has one or more equations ηⱼ = Xⱼβⱼ + oⱼ, and each of its outputs is a function μₖ(η₁, …) of
one row's values. By the chain rule ∂μₖ/∂βⱼ = (∂μₖ/∂ηⱼ) Xⱼ, so a model type states only Xⱼ, μ and
∂μ/∂η. A slope in a column x also takes ∂Xⱼ/∂x, and its gradient the second derivatives of μ.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import Notice
from service.engine.design import Design, Terms
from service.engine.families.links import Link
from service.engine.frame.table import Table
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Model

Measure = Literal[
    "odds_ratio",
    "hazard_ratio",
    "risk_ratio",
    "rate_ratio",
    "mean_ratio",
    "relative_risk_ratio",
    "dispersion_ratio",
    "precision_ratio",
]


def measure_of(link: Link, under_log: Measure = "risk_ratio") -> Measure | None:
    """What exp of a change in η is under this link, if it is the ratio of anything."""
    measures: dict[str, Measure] = {
        "logit": "odds_ratio",
        "cloglog": "hazard_ratio",
        "log": under_log,
    }
    return measures.get(link.name)


@dataclass(frozen=True, eq=False)
class Equation:
    """One linear predictor."""

    span: slice
    """Its coefficients among the model's."""
    terms: Terms | None
    """None for a constant, such as a cut point."""
    link: Link
    measure: Measure | None = None
    """The ratio that exp(`sign` × a change in η) is, if it is one."""
    sign: int = 1
    prefix: str = ""
    """What its coefficients' names start with: a part, or a class."""
    side: int = 0
    """Which right-hand side it reads. The equations of one side have the same rows."""


def repeated_equation(
    design: Design, prefixes: Sequence[str], link: Link, measure: Measure | None = None
) -> tuple[Equation, ...]:
    """One design with its own coefficients for each class or quantile, which follow each other."""
    width = len(design.names)
    return tuple(
        Equation(slice(at * width, (at + 1) * width), design.terms, link, measure, prefix=prefix)
        for at, prefix in enumerate(prefixes)
    )


class DesignRows(NamedTuple):
    matrix: Matrix
    offset: FloatArray | float

    def dense(self) -> FloatArray:
        """The rows, with the offset as a last column."""
        offset = np.broadcast_to(self.offset, self.matrix.n_rows)
        return np.column_stack([self.matrix.dense(), offset])


RowSlopes = tuple[Matrix, FloatArray | None]
"""Of a design, and of its `offset()` terms if it has any."""


class LinearPredictor(Capability):
    """Predictions are smooth functions of linear predictors. `model` is any fit of the problem.

    By default the mean is the link's inverse of the first equation.
    """

    lack = Lack("its predictions are steps, and no function of a linear predictor", "kind")

    equations: tuple[Equation, ...]
    models_event: bool = False
    """Whether the link's inverse of its only equation is the probability of an event."""
    absorbed_columns: tuple[str, ...] = ()
    """Those whose levels' effects are refitted with the coefficients, and cannot be varied."""
    combines: bool = False
    """Whether a mean combines equations. If not, each is the link's inverse of one of them."""

    @abstractmethod
    def rows(self, model: Model, table: Table, side: int) -> DesignRows:
        """The design of one side, for any complete rows."""

    @abstractmethod
    def row_slopes(self, model: Model, table: Table, side: int, column: str) -> RowSlopes:
        """The derivatives of `rows` in a numeric column, but for the `offset` of the spec."""

    @abstractmethod
    def null_space(self, model: Model, side: int) -> FloatArray:
        """Directions of an equation's coefficients that aliasing leaves undetermined."""

    def row_sizes(self, model: Model) -> FloatArray | None:
        """How much a copy of each fitted row counts in an average. Trials do; precisions do not."""
        return None

    def mean_notices(self, model: Model) -> tuple[Notice, ...]:
        """How `means` differ from the response's mean in the population, if they do."""
        return () if self.equations[0].link.name == "identity" else model.expected_notices

    def group_columns(self, model: Model) -> tuple[str, ...]:
        """Columns whose values have effects that are no coefficients, as a panel's entities do."""
        return ()

    def group_root(self, model: Model, table: Table, pulls: Iterable[FloatArray]) -> FloatArray:
        """A root of what those effects add to the covariance of sums over the rows.

        Each pull holds one sum's derivatives in the rows' η. Under the identity link there is one.
        """
        raise NotImplementedError

    @property
    def mean_equations(self) -> tuple[Equation, ...]:
        """Those that the mean depends on. `means` and `slopes` are given their η."""
        return self.equations

    def means(self, model: Model, etas: Sequence[FloatArray]) -> FloatArray:
        """μ, with a column for each output. A parameter such as θ is read from `model`."""
        return self.equations[0].link.inverse(etas[0])[:, None]

    def slopes(self, model: Model, etas: Sequence[FloatArray]) -> Iterator[FloatArray]:
        """∂μ/∂η for each equation in turn, shaped like `means`."""
        yield self.equations[0].link.derivative(etas[0])[:, None]

    def rates(
        self, model: Model, etas: Sequence[FloatArray], moves: Sequence[FloatArray]
    ) -> FloatArray:
        """How fast `means` change as the η move at the rates t: Σⱼ tⱼ ∂μ/∂ηⱼ."""
        pairs = zip(self.slopes(model, etas), moves, strict=True)
        return np.asarray(sum(slope * move[:, None] for slope, move in pairs))

    def bends(
        self, model: Model, etas: Sequence[FloatArray], moves: Sequence[FloatArray]
    ) -> Iterator[FloatArray]:
        """The same for each of `slopes` in turn: Σⱼ tⱼ ∂²μ/∂η∂ηⱼ."""
        yield (self.equations[0].link.second_derivative(etas[0]) * moves[0])[:, None]


class MeanRows:
    """The means of one table's rows and their derivatives, for any fit with the same design."""

    def __init__(self, predictor: LinearPredictor, model: Model, table: Table) -> None:
        self.predictor = predictor
        sides = dict.fromkeys(equation.side for equation in predictor.mean_equations)
        designs = {side: predictor.rows(model, table, side) for side in sides}
        self.equations = [(one.span, designs[one.side]) for one in predictor.mean_equations]

    def etas(self, model: Model) -> list[FloatArray]:
        return _etas(model, self.equations)

    def means(self, model: Model) -> FloatArray:
        """A row for each row, and a column for each output."""
        return self.predictor.means(model, self.etas(model))

    def gradient(self, model: Model, weights: FloatArray) -> FloatArray:
        """∂/∂β of the rows' weighted sum of μ, as outputs × coefficients."""
        slopes = self.predictor.slopes(model, self.etas(model))
        return _pulled_back(model, self.equations, slopes, weights)

    def pulls(self, model: Model) -> FloatArray:
        """∂μ/∂η, where there is one of each."""
        return next(self.predictor.slopes(model, self.etas(model)))[:, 0]


class SlopeRows:
    """The slopes of one table's means in a column x, and their derivatives in the coefficients.

    With tⱼ = ∂ηⱼ/∂x the slope is Σ (∂μ/∂ηⱼ) tⱼ. Both factors depend on βⱼ, so its gradient is
    (∂μ/∂ηⱼ) ∂Xⱼ/∂x + (Σₗ tₗ ∂²μ/∂ηⱼ∂ηₗ) Xⱼ.
    """

    def __init__(self, rows: MeanRows, model: Model, table: Table, column: str) -> None:
        self.rows, predictor = rows, rows.predictor
        designs = {}
        for side in dict.fromkeys(equation.side for equation in predictor.mean_equations):
            matrix, terms = predictor.row_slopes(model, table, side, column)
            offset = 0.0 if side else model.spec.offset_slope(table, column)
            designs[side] = DesignRows(matrix, offset if terms is None else terms + offset)
        self.equations = [(one.span, designs[one.side]) for one in predictor.mean_equations]

    def moves(self, model: Model) -> list[FloatArray]:
        """Each ∂η/∂x."""
        return _etas(model, self.equations)

    def means(self, model: Model) -> FloatArray:
        """∂μ/∂x, shaped as `MeanRows.means` is."""
        return self.rows.predictor.rates(model, self.rows.etas(model), self.moves(model))

    def gradient(self, model: Model, weights: FloatArray) -> FloatArray:
        predictor, etas = self.rows.predictor, self.rows.etas(model)
        direct = _pulled_back(model, self.equations, predictor.slopes(model, etas), weights)
        bends = predictor.bends(model, etas, self.moves(model))
        return direct + _pulled_back(model, self.rows.equations, bends, weights)

    def pulls(self, model: Model) -> FloatArray:
        """The derivative of `means` in η, where there is one of each."""
        rows = self.rows
        return next(rows.predictor.bends(model, rows.etas(model), self.moves(model)))[:, 0]


def _etas(model: Model, equations: Sequence[tuple[slice, DesignRows]]) -> list[FloatArray]:
    known = model.known_coefficients
    return [rows.matrix.matvec(known[span]) + rows.offset for span, rows in equations]


def _pulled_back(
    model: Model,
    equations: Sequence[tuple[slice, DesignRows]],
    slopes: Iterator[FloatArray],
    weights: FloatArray,
) -> FloatArray:
    """From derivatives in each η to those of the weighted sum in the coefficients."""
    gradient = np.zeros((len(model.outputs) or 1, len(model.names)))
    for (span, rows), slope in zip(equations, slopes, strict=True):
        for output in np.flatnonzero(slope.any(axis=0)):
            gradient[output, span] += rows.matrix.transpose_matvec(weights * slope[:, output])
    return gradient
