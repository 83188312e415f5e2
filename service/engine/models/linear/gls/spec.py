"""The fields of a `gls` model, and their checks against the data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import lapack

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, RowError, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.frame.dates import whole_steps
from service.engine.frame.table import Needs, Table
from service.engine.models.linear.data import linear_data, refuse_frequency_weights, time_order
from service.engine.models.linear.gls.errors import Known, Series
from service.engine.models.linear.gls.problem import GlsProblem
from service.engine.protocol.model import ModelSpec

_MATRIX = "model.covariance_matrix"
ASYMMETRY = 1e-8
"""Mirrored correlations may differ by this much, as those of a computed inverse do."""
NO_VARIANCE = 1e-7
"""A row with this share of its standard deviation left has only rounding error in its variance."""


@dataclass(frozen=True, kw_only=True)
class GlsSpec(ModelSpec, stored_as="GlsSpec"):
    """Generalised least squares, for errors that are correlated."""

    maximises_likelihood = True

    type: Literal["gls"] = "gls"
    covariance_matrix: tuple[tuple[float, ...], ...] | None = None
    """The errors' covariance up to a factor, with a row and a column for each row of the data."""
    correlation: Literal["ar1"] | None = None
    """`ar1`: errors k steps apart have the correlation ρᵏ, and ρ is estimated."""
    time: str | None = None
    """With `ar1`, whole numbers or dates. By default each row is one step after the last."""
    group: str | None = None
    """With `ar1`, a column that tells independent series apart."""
    method: Literal["reml", "ml"] = "reml"
    """Restricted or full maximum likelihood. Only `ml` can compare models with other terms."""

    @property
    def restricted_likelihood(self) -> bool:
        return self.method == "reml"

    def named_columns(self) -> Needs:
        time = Needs.of("number", **{"model.time": self.time})
        return super().named_columns() | time | Needs.of("category", **{"model.group": self.group})

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> GlsProblem:
        refuse_frequency_weights(self, "a repeated row has no place among correlated errors")
        if self.correlation is not None and self.covariance_matrix is not None:
            detail = "Send either 'correlation' or 'covariance_matrix', not both."
            raise InputError("conflicting_fields", detail, _MATRIX)
        for field in ("time", "group"):
            if self.correlation is None and getattr(self, field) is not None:
                detail = f'\'{field}\' applies only with "correlation": "ar1".'
                raise InputError("conflicting_fields", detail, f"model.{field}")
        data = linear_data(self, table, limits, copies=8)
        restricted = self.restricted_likelihood
        if self.correlation is not None:
            return GlsProblem(data, self._series(data.sample.table), restricted)
        if self.covariance_matrix is None:
            return GlsProblem(data, Known(), restricted)
        matrix = _square(self.covariance_matrix, table, limits)
        return GlsProblem(data, Known(_factor(matrix, data.sample.table)), restricted)

    def _series(self, rows: Table) -> Series:
        groups = np.zeros(rows.n_rows, np.int32)
        if self.group is not None:
            groups = rows.column(self.group).categorical().codes
        if self.time is None:
            times = rows.places.astype(np.float64)
        else:
            times = _whole_times(rows, self.time)
        order = time_order(groups, times, rows, (self.group, self.time))
        linked = np.diff(groups[order]) == 0
        if (
            self.time is None
            and np.count_nonzero(np.diff(groups[times.argsort()])) > (~linked).sum()
        ):
            detail = (
                f"The rows of each {quoted(str(self.group))} are not together, so their order does "
                "not tell the time. Name a 'time' column."
            )
            raise InputError("missing_field", detail, "model.time")
        if not linked.any():
            detail = "No series has two rows, so there is no autocorrelation to estimate."
            raise InputError("too_few_rows", detail, "model.group" if self.group else "data")
        gaps = np.diff(times[order])
        by_row = self.time is None and self.subset is None
        step = 1 if by_row else int(np.gcd.reduce(gaps[linked].astype(np.int64)))
        return Series(order, np.where(linked, gaps / step, np.inf), step)


def _whole_times(rows: Table, name: str) -> FloatArray:
    times = rows.numbers(name, "model.time")
    if rows.column(name).date_order is not None:
        return whole_steps(times)
    bad = (times != np.rint(times)) | (np.abs(times) > 2**52)
    if bad.any():
        detail = (
            f"Column {quoted(name)} ('time') is {times[bad.argmax()]:g} in row {{row}}. Times are "
            "whole numbers of at most 15 digits; count them in another unit."
        )
        raise RowError("invalid_time", detail, rows.row_number(bad.argmax()), "model.time")
    return times


def _square(given: tuple[tuple[float, ...], ...], table: Table, limits: Limits) -> FloatArray:
    # A part of the data, as in cross-validation, comes with the matrix of the whole.
    size = table.n_rows if table.origin is None else max(len(given), int(table.origin.max()) + 1)
    if len(given) != size or any(len(row) != size for row in given):
        detail = (
            f"'covariance_matrix' must be {size:,} × {size:,}: a row and a column for each row of "
            "the data, also for those with a missing value."
        )
        raise InputError("invalid_covariance", detail, _MATRIX)
    limits.require_memory(40 * size**2, "The covariance matrix")
    return np.array(given, dtype=np.float64)


def _factor(matrix: FloatArray, rows: Table) -> FloatArray:
    """The Cholesky factor of the part that belongs to the fitted rows."""
    matrix = matrix[np.ix_(rows.row_numbers, rows.row_numbers)]
    scale = np.sqrt(np.abs(matrix.diagonal()))
    unequal = ~(np.abs(matrix - matrix.T) <= ASYMMETRY * np.outer(scale, scale))
    if unequal.any():
        row, column = map(rows.row_number, np.argwhere(unequal)[0])
        detail = f"'covariance_matrix' is not symmetric: see row {row}, column {column}."
        raise InputError("invalid_covariance", detail, _MATRIX)
    lower, failed = lapack.dpotrf(matrix, lower=True)
    singular = lower.diagonal() <= NO_VARIANCE * scale
    if failed or singular.any():
        detail = (
            "'covariance_matrix' is not positive definite: it leaves row {row} no variance of "
            "its own, given the rows before it."
        )
        at = failed - 1 if failed else singular.argmax()
        raise RowError("invalid_covariance", detail, rows.row_number(at), _MATRIX)
    return np.asarray(lower)
