"""A GLM as arrays, and one pass over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.families.families import Binomial, Family, NegativeBinomial, Power, RowTerms
from service.engine.families.links import Link
from service.engine.numerics import kernel
from service.engine.numerics.kernel import Kind, Likelihood, Sweep, Variance
from service.engine.numerics.matrix import BLOCK_CELLS, Matrix
from service.engine.numerics.weights import total


@dataclass(frozen=True, eq=False)
class Observations:
    matrix: Matrix
    response: FloatArray
    family: Family
    link: Link
    weights: FloatArray | None = None
    """Prior weights times frequency weights: the estimate cannot tell them apart."""
    offset: FloatArray | None = None

    @property
    def is_linear(self) -> bool:
        """Whether this is least squares."""
        constant = isinstance(self.family, Power) and self.family.power == 0
        return constant and self.link.name == "identity"

    @property
    def has_constant_information(self) -> bool:
        """Whether the expected information never changes, as for the gamma with a log link."""
        return isinstance(self.family, Power) and self.family.power == 2 and self.link.name == "log"

    @property
    def means(self) -> tuple[float, float]:
        """The open range of the mean that both the family and the link allow."""
        (low, high), (floor, ceiling) = self.family.means, self.link.means
        return max(low, floor), min(high, ceiling)

    @cached_property
    def mean_response(self) -> float:
        if self.weights is None:
            return float(self.response.sum()) / len(self.response)
        return float(self.response @ self.weights / self.weights.sum())

    @cached_property
    def central_mean(self) -> float:
        """The mean response, moved inside `means` if it is not there."""
        mean = self.mean_response
        low, high = self.means
        if low < mean < high and mean != 0:
            return mean
        return 0.5 if high == 1 else float(np.abs(self.response).mean()) or 1.0

    @cached_property
    def response_size(self) -> float:
        """The response's squared length in the deviance's units: the scale of rounding errors."""
        variance = float(self.family.variance(np.array([self.central_mean]))[0])
        # BLAS would wake its threads, which then spin on the cores that the next pass needs.
        squares = float(np.einsum("i,i", self.response, self.weighted(self.response)))
        size = squares / variance if variance else 0.0
        return size if math.isfinite(size) else 0.0

    @property
    def compiled(self) -> Likelihood | None:
        """The family and link as the kernel knows them, if it is there and does."""
        family = self.family
        if not kernel.enabled or self.link.name not in kernel.LINKS:
            return None
        link = kernel.LINKS.index(self.link.name)
        if type(family) is Binomial:
            return Likelihood(Variance.BINOMIAL, link)
        if type(family) is Power:
            return Likelihood(Variance.POWER, link, family.power)
        if type(family) is NegativeBinomial:
            return Likelihood(Variance.NEGATIVE_BINOMIAL, link, family.theta)
        return None

    def take(self, rows: IntArray | slice) -> "Observations":
        return Observations(
            self.matrix.take(rows),
            self.response[rows],
            self.family,
            self.link,
            None if self.weights is None else self.weights[rows],
            None if self.offset is None else self.offset[rows],
        )

    def select(self, columns: IntArray | list[int]) -> "Observations":
        return replace(self, matrix=self.matrix.select(columns))

    def without_zero_weights(self) -> "Observations":
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))

    def weighted(self, values: FloatArray) -> FloatArray:
        return values if self.weights is None else values * self.weights

    def linear_predictor(self, coefficients: FloatArray) -> FloatArray:
        """Xβ plus the offset, for coefficients that hold no NaN."""
        eta = self.matrix.matvec(coefficients)
        if self.offset is not None:
            eta += self.offset
        return eta

    def constant_deviance(self, mean: float) -> float:
        """The deviance when every row has this mean."""
        low, high = self.means
        if low < mean < high and self.compiled is not None:
            n_rows = self.matrix.n_rows
            level = np.broadcast_to(self.link.apply(np.array([mean])), n_rows)
            constant = replace(self, matrix=Matrix(n_rows, []), offset=level)
            return sweep(constant, np.empty(0)).deviance

        def over(span: slice) -> float:
            return sum(
                total(
                    self.family.unit_deviance(self.response[rows], np.array([mean])),
                    None if self.weights is None else self.weights[rows],
                )
                for rows in self.matrix.blocks(span, 4)
            )

        return sum(self.matrix.map_spans(over))

    def row_terms(self, eta: FloatArray) -> RowTerms:
        """Each row's deviance, score and working weight, before `weights`."""
        with np.errstate(all="ignore"):
            return self.family.row_terms(self.link, self.response, eta)

    def information_at(self, eta: FloatArray, observed: bool = False) -> FloatArray:
        """Each row's expected or observed information about its η, before `weights`."""
        terms = self.row_terms(eta)
        if observed:
            return self.family.observed_information(self.link, self.response, eta, terms)
        return terms.information

    def working_weights(self, coefficients: FloatArray, observed: bool = False) -> FloatArray:
        """The W of the information XᵀWX."""
        return self.weighted(self.information_at(self.linear_predictor(coefficients), observed))


def sweep(
    data: Observations, coefficients: FloatArray, observed: bool = False, information: bool = True
) -> Sweep:
    """The deviance and its derivatives, in one pass that makes nothing as long as the data.

    `observed` asks for the observed information in place of the expected.
    """
    kind = Kind.OBSERVED if observed else Kind.EXPECTED
    return sweeps([(data, coefficients)], kind, information)[0]


def sweeps(
    fits: Sequence[tuple[Observations, FloatArray]], kind: Kind, information: bool
) -> list[Sweep]:
    """Of fits with one matrix, family and link. The kernel reads the matrix once for them all.

    With `Kind.SCORE` the deviance only tells whether it is infinite.
    """
    matrix, likelihood = fits[0][0].matrix, fits[0][0].compiled

    def compiled(span: slice) -> list[Sweep]:
        assert likelihood is not None
        own = [kernel.Fit(data.response, data.weights, data.offset, at) for data, at in fits]
        rows = matrix.kernel_parts, matrix.n_columns, span
        return kernel.sums(kind, *rows, own, likelihood=likelihood, information=information)

    def plain(span: slice) -> list[Sweep]:
        return [_span_sweep(*fit, span, kind != Kind.EXPECTED, information) for fit in fits]

    fused = likelihood is not None and (matrix.has_kernel_products or not information)
    spans = matrix.map_spans(compiled if fused else plain)
    return [_validated(reduce(added_sweeps, own)) for own in zip(*spans, strict=True)]


def sweep_by_row(
    data: Observations, coefficients: FloatArray, out: FloatArray, observed: bool = False
) -> Sweep:
    """A `sweep` that stops short of the products with the columns. The two lines of `out` get what
    those would be made of: each row's score and working weight, both times `weights`."""
    matrix, likelihood = data.matrix, data.compiled

    def compiled(span: slice) -> Sweep:
        assert likelihood is not None
        kind = Kind.OBSERVED if observed else Kind.EXPECTED
        fit = kernel.Fit(data.response, data.weights, data.offset, coefficients)
        rows = matrix.kernel_parts, matrix.n_columns, span
        return kernel.by_row(kind, *rows, fit, likelihood, out)

    def block(rows: slice) -> Sweep:
        sums, out[0, rows], out[1, rows] = _block_terms(data.take(rows), coefficients, observed)
        return sums

    def plain(span: slice) -> Sweep:
        return reduce(added_sweeps, map(block, matrix.blocks(span, 8)))

    with np.errstate(all="ignore"):
        spans = matrix.map_spans(plain if likelihood is None else compiled)
    return _validated(reduce(added_sweeps, spans))


def _validated(sums: Sweep) -> Sweep:
    valid = math.isfinite(sums.deviance) and math.isfinite(sums.gradient.sum())
    return sums if valid else sums._replace(deviance=math.inf)


def _span_sweep(
    data: Observations, coefficients: FloatArray, span: slice, observed: bool, information: bool
) -> Sweep:
    matrix = data.matrix
    if matrix.n_rows <= BLOCK_CELLS // 8 and span.stop - span.start == matrix.n_rows:
        return _block_sweep(data, coefficients, observed, information)
    blocks = (data.take(rows) for rows in matrix.blocks(span, 8))
    return reduce(
        added_sweeps, (_block_sweep(b, coefficients, observed, information) for b in blocks)
    )


def _block_sweep(
    data: Observations, coefficients: FloatArray, observed: bool, information: bool
) -> Sweep:
    sums, scores, weights = _block_terms(data, coefficients, observed)
    return sums._replace(
        gradient=data.matrix.transpose_matvec(scores),
        information=data.matrix.gram(weights) if information else np.empty((0, 0)),
    )


def _block_terms(
    data: Observations, coefficients: FloatArray, observed: bool
) -> tuple[Sweep, FloatArray, FloatArray]:
    eta = data.linear_predictor(coefficients)
    terms = data.family.row_terms(data.link, data.response, eta)
    weights = terms.information
    if observed:
        weights = data.family.observed_information(data.link, data.response, eta, terms)
    deviance, pearson = (float(data.weighted(one).sum()) for one in (terms.deviance, terms.pearson))
    sums = Sweep(deviance, pearson, np.empty(0), np.empty(0), float(terms.information.min()))
    return sums, data.weighted(terms.score), data.weighted(weights)


def added_sweeps(one: Sweep, other: Sweep) -> Sweep:
    return Sweep(
        one.deviance + other.deviance,
        one.pearson + other.pearson,
        one.gradient + other.gradient,
        one.information + other.information,
        min(one.least_weight, other.least_weight),
        one.theta_score + other.theta_score,
        one.theta_bend + other.theta_bend,
    )
