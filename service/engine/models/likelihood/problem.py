"""What the likelihood models do alike: fitting, warnings, the null model, sandwiches, draws."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice
from service.engine.base.limits import Limits
from service.engine.base.threads import single_threaded_blas
from service.engine.design import Response, Terms
from service.engine.frame.sample import Sample
from service.engine.models.likelihood.basis import Basis, find_basis
from service.engine.models.likelihood.estimate import Maximum
from service.engine.models.likelihood.model import LikelihoodModel, LinearPart
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.weights import is_whole, product
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, ModelSpec, Problem
from service.engine.protocol.notices import aliased_notices, not_converged_notice, separation_notice


@dataclass(frozen=True, kw_only=True)
class LikelihoodSpec(ModelSpec):
    """The fields of any model type that is fitted by maximum likelihood."""

    maximises_likelihood: ClassVar[bool] = True

    @property
    def no_sampling_weights(self) -> Lack | None:
        return None


@dataclass(frozen=True, eq=False)
class Rows:
    """The arrays of one fit."""

    response: FloatArray
    matrices: tuple[Matrix, ...]
    offsets: tuple[FloatArray | None, ...]
    weights: FloatArray
    """What multiplies each row's log-likelihood."""
    positions: IntArray
    """Where the rows are in the sample."""

    def take(self, rows: IntArray) -> "Rows":
        return Rows(
            self.response[rows],
            tuple(matrix.take(rows) for matrix in self.matrices),
            tuple(None if offset is None else offset[rows] for offset in self.offsets),
            self.weights[rows],
            self.positions[rows],
        )

    def bases(self, limits: Limits) -> list[Basis]:
        return [find_basis(matrix, self.weights, limits) for matrix in self.matrices]


def learn_parts(
    spec: ModelSpec, sides: Sequence[Terms], sample: Sample, limits: Limits
) -> tuple[tuple[LinearPart, ...], tuple[Matrix, ...]]:
    """The design of each right-hand side. The spec's `offset` column goes to the first."""
    designs, matrices = zip(*(spec.design(terms, sample, limits) for terms in sides), strict=True)
    first = LinearPart(designs[0], spec.offset, spec.offset_columns(sample.table))
    return (first, *map(LinearPart, designs[1:])), matrices


@dataclass(frozen=True, kw_only=True, eq=False)
class LikelihoodProblem(Problem):
    spec: ModelSpec
    sample: Sample
    expression: Response
    response: FloatArray
    """A count, a measurement, or the index of a class."""
    parts: tuple[LinearPart, ...]
    matrices: tuple[Matrix, ...]
    limits: Limits

    def __post_init__(self) -> None:
        needed = 8.0 * (12 * self.width**2 + self.sample.n_rows * self.numbers_per_row)
        self.limits.require_memory(needed, "This fit")

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        """The estimate from rows whose weights are all positive."""

    @abstractmethod
    def model(self, rows: Rows, shared: dict[str, Any]) -> LikelihoodModel:
        """This type's model, from the fields that every type has."""

    def reported(self, model: LikelihoodModel, rows: Rows) -> LikelihoodModel:
        """The model with what only a first fit reports."""
        deviance, n_parameters = self.null_fit(rows)
        null = {"null_deviance": deviance, "df_null": model.n_obs - n_parameters}
        return replace(model, statistics=null | model.statistics)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def numbers_per_row(self) -> int:
        """About how many arrays as long as the data a fit holds."""
        return 64

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        return self.matrices

    @property
    def multipliers(self) -> FloatArray | None:
        """The prior weights, if they multiply the log-likelihood."""
        return self.sample.weights

    @cached_property
    def offsets(self) -> tuple[FloatArray | None, ...]:
        return tuple(part.offset(self.sample.table) for part in self.parts)

    def rows(self, counts: FloatArray | None = None) -> Rows:
        """The rows that count."""
        weights = product(self.multipliers, self.sample.counted(counts))
        weights = np.ones(self.sample.n_rows) if weights is None else weights.astype(np.float64)
        if not weights.any():
            raise InputError("no_rows", "No row has a positive weight.", "data")
        rows = Rows(self.response, self.matrices, self.offsets, weights, np.arange(len(weights)))
        return rows if weights.all() else rows.take(np.flatnonzero(weights))

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> LikelihoodModel:
        """A refit (one with a `start`) has no null deviance and no tests."""
        narrow = self.width < 100 and not self.matrices[0].is_small
        with np.errstate(all="ignore"), single_threaded_blas() if narrow else nullcontext():
            rows, frequency = self.rows(counts), self.sample.counted(counts)
            found = self.maximum(rows, start)
            if found.log_likelihood == -math.inf:
                detail = (
                    "The likelihood cannot be computed: some value, or an offset, is too large. "
                    "Rescale the data; the offset of a log link is a logarithm."
                )
                raise InputError("overflow", detail, "data")
            n_obs = float(self.sample.n_rows if frequency is None else frequency.sum())
            model = self.model(rows, self._shared_fields(found, n_obs))
            return self.reported(model, rows) if start is None else model

    def _shared_fields(self, found: Maximum, n_obs: float) -> dict[str, Any]:
        n_parameters = found.root.shape[1] + found.held
        return {
            "spec": self.spec,
            "inputs": tuple(dict.fromkeys(name for part in self.parts for name in part.columns)),
            "names": self.names,
            "coefficients": found.coefficients,
            "covariance_root": found.root,
            "n_obs": n_obs,
            "n_parameters": n_parameters,
            "df_residual": n_obs - n_parameters,
            "deviance": -2 * found.log_likelihood,
            "log_likelihood": found.log_likelihood,
            "converged": found.converged and not found.separated,
            "separated": bool(found.separated),
            "on_boundary": found.at_limit,
            "iterations": found.iterations,
            "notices": self._notices(found),
            "statistics": found.statistics,
            "response": self.expression,
            "parts": self.parts,
            "null_spaces": found.null_spaces,
        }

    def _notices(self, found: Maximum) -> tuple[Notice, ...]:
        notices = aliased_notices(self.names, found.coefficients)
        if found.separated:
            notices += (separation_notice([self.names[index] for index in found.separated]),)
        elif not found.converged:
            notices += (not_converged_notice(found.iterations),)
        return notices + found.notices

    def null_fit(self, rows: Rows) -> tuple[float, int]:
        """The deviance and size of the model that keeps only intercepts and offsets."""
        if self.pools_rows and all(offset is None for offset in rows.offsets):
            values, first, codes = np.unique(rows.response, return_index=True, return_inverse=True)
            totals = np.bincount(codes, rows.weights).astype(np.float64)
            rows = Rows(values, (), rows.offsets, totals, rows.positions[first])
        size = len(rows.response)
        matrices = tuple(Matrix(size, [ones(size)] * part.design.intercept) for part in self.parts)
        found = self.maximum(replace(rows, matrices=matrices), None)
        deviance = -2 * found.log_likelihood if found.converged else math.nan
        return deviance, found.root.shape[1] + found.held

    @property
    def pools_rows(self) -> bool:
        """Whether rows with the same response and predictors can be fitted as one."""
        return True

    def simulate(self, model: Model, random: np.random.Generator) -> Self:
        assert isinstance(model, LikelihoodModel)
        problem = self.repeated
        with np.errstate(all="ignore"):
            return replace(problem, response=model.draw(problem.sample.table, random))

    @cached_property
    def repeated(self) -> Self:
        """The same problem with a row for each observation, since each needs its own draw."""
        copies = product(self.multipliers, self.sample.frequency)
        if copies is None:
            return self
        if not is_whole(copies) or copies.min() < 0.5:
            detail = (
                "The response cannot be simulated: the weights count observations, and are not "
                "whole. Resample cases instead."
            )
            raise InputError("unsupported", detail, "model.weights")
        rows = repeated_rows(copies, self.sample, self.matrices, self.limits)
        sample = replace(self.sample.take(rows), frequency=None)
        return replace(
            self,
            sample=sample if self.multipliers is None else replace(sample, weights=None),
            response=self.response[rows],
            matrices=tuple(matrix.take(rows) for matrix in self.matrices),
        )

    def seconds(self) -> float:
        dense = sum(len(matrix.parts) for matrix in self.matrices)
        each = 4e-7 + 2e-8 * dense + 3e-10 * dense**2
        return 4e-3 + self.sample.n_rows * each + 1e-9 * self.width**3


def repeated_rows(
    copies: FloatArray, sample: Sample, matrices: Sequence[Matrix], limits: Limits
) -> IntArray:
    """Each row's position, as often as `copies` says."""
    width = sum(len(matrix.parts) for matrix in matrices) + len(sample.table.columns) + 64
    limits.require_memory(8 * float(copies.sum()) * width, "Repeating the weighted rows")
    return np.repeat(np.arange(len(copies)), np.rint(copies).astype(np.int64))
