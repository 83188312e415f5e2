"""Whether two fits describe the same data, and whether one model is a special case of the other."""

from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, listing
from service.engine.design.factors import recoded
from service.engine.frame.table import Categorical, Column, Numeric
from service.engine.inference.terms import formula_of
from service.engine.numerics.least_squares import least_squares
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.restriction import Nesting, Predictor, Restriction

SAME_VALUES = 1e-12
"""Responses or weights that agree to this share are one column, computed in two ways."""
SAME_OFFSET = 1e-13
"""The same for offsets, whose small differences would otherwise have to be spanned."""
SPANNED = 1e-13
"""The share of a vector's squared length that may lie outside columns that span it. That is 3e-7
of its length, which allows for columns as collinear as a cubed calendar year."""


@dataclass(frozen=True, eq=False)
class Fitted:
    problem: Problem
    model: Model
    wald_model: Model
    """`model` with the covariance that Wald tests are to use."""

    @cached_property
    def restriction(self) -> Restriction:
        return self.problem.require(Restriction, "A test between nested models")


def require_same_data(first: Problem, other: Problem, number: int, field: str) -> None:
    """`number` is the place of `other` in the request's list."""
    subject, path = f"Models 0 and {number}", f"{field}.{number}"
    rows = first.sample.table.row_numbers, other.sample.table.row_numbers
    if not np.array_equal(*rows):
        raise different_rows((len(rows[0]), len(rows[1])), np.setxor1d(*rows), number, field)
    weights = first.sample.weights, other.sample.weights
    coded, other_coded = _coded_response(first), _coded_response(other)
    if coded is not None and other_coded is not None:
        same, weights = _close(coded[0], other_coded[0]), (coded[1], other_coded[1])
    else:
        ours, theirs = _response(first), _response(other)
        same = len(ours) == len(theirs) and all(map(_same_column, ours, theirs))
    if not same:
        detail = (
            f"{subject} have different responses in their rows, so their likelihoods cannot be "
            "compared. Use one response; 'box-cox' chooses a transformation."
        )
        raise InputError("different_response", detail, path)
    if not (_close(*weights) and _close(first.sample.frequency, other.sample.frequency)):
        detail = f"{subject} weight their rows differently, so they cannot be compared."
        raise InputError("different_weights", detail, path)


def different_rows(counts: tuple[int, int], some: IntArray, number: int, field: str) -> InputError:
    detail = (
        f"Models 0 and {number} are fitted on different rows ({counts[0]:,} and {counts[1]:,}), so "
        f"they cannot be compared. Only one has rows {listing(some.tolist())}. "
        "Remove the rows with missing values from the data, or give both one 'subset'."
    )
    return InputError("different_rows", detail, f"{field}.{number}")


def _coded_response(problem: Problem) -> tuple[FloatArray, FloatArray | None] | None:
    restriction = problem.find(Restriction)
    return None if restriction is None else restriction.coded_response


def _response(problem: Problem) -> tuple[Column, ...]:
    return formula_of(problem).response.learn(problem.sample).evaluate(problem.sample.table)


def _close(first: FloatArray | None, second: FloatArray | None) -> bool:
    ours, theirs = (1.0 if values is None else values for values in (first, second))
    return np.allclose(ours, theirs, SAME_VALUES, 0)


def _same_column(first: Column, second: Column) -> bool:
    if isinstance(first, Numeric) and isinstance(second, Numeric):
        return _close(first.values, second.values)
    ours: Categorical = first.categorical()
    return np.array_equal(ours.codes, recoded(second.categorical(), ours.levels).codes)


def find_nesting(smaller: Fitted, larger: Fitted) -> Nesting | None:
    """The types say whether one distribution holds the other. The terms are judged by what their
    columns span, so that coding and parametrisation do not matter."""
    if smaller.problem.find(Restriction) is None or larger.problem.find(Restriction) is None:
        return None
    nesting = larger.restriction.holds(smaller.restriction.form)
    if nesting is None:
        return None
    outer = larger.restriction.form.predictors
    return nesting if all(map(_holds, outer, nesting.predictors)) else None


def is_nested(smaller: Fitted, larger: Fitted) -> bool:
    """Whether the smaller model is a special case of the larger that a test can tell from it."""
    nesting = find_nesting(smaller, larger)
    return nesting is not None and bool(nesting.tests.allowed)


def offset_difference(inner: Predictor, outer: Predictor) -> FloatArray | None:
    ours, theirs = (np.zeros(1) if one.offset is None else one.offset for one in (inner, outer))
    return None if np.allclose(ours, theirs, SAME_OFFSET, 0) else ours - theirs


def _holds(outer: Predictor, inner: Predictor) -> bool:
    shift = offset_difference(inner, outer)
    if shift is not None and not _spans(outer.matrix, shift):
        return False
    return not inner.matrix.n_columns or _spans(outer.matrix, _probe(inner.matrix))


def _probe(matrix: Matrix) -> FloatArray:
    """A combination of the columns that no proper subspace is likely to hold. It is made of
    orthonormal columns, so that nearly collinear ones count in full."""
    root = least_squares(matrix, np.zeros(matrix.n_rows)).root
    return matrix.matvec(root @ np.random.default_rng(0).uniform(1, 2, root.shape[1]))


def _spans(matrix: Matrix, vector: FloatArray) -> bool:
    if not matrix.n_columns:
        return not vector.any()
    return least_squares(matrix, vector).deviance <= SPANNED * float(vector @ vector)
