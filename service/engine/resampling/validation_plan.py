"""Settling how a cross-validation cuts the sample, and refusing what cannot be cut so."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.protocol.model import Assessment, Problem
from service.engine.protocol.refit import shortcuts
from service.engine.resampling import folds
from service.engine.resampling.folds import Splits
from service.engine.resampling.held_out import training_seconds
from service.engine.resampling.population import (
    Population,
    RowUnit,
    find_population,
    require_countable,
)

ValidationMethod = Literal["k_fold", "leave_one_out", "holdout", "bootstrap"]

RESPONSE_STRATA = 5
"""A numeric response is stratified by this many quantile groups."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ValidationPlan:
    problem: Problem
    method: ValidationMethod
    folds: int
    repeats: int
    test_fraction: float
    replicates: int
    given: CodeArray | None
    """The caller's own fold of each row."""
    groups: CodeArray | None
    """Rows that stay together."""
    strata: CodeArray | None
    stratified: bool
    """By the response, which is known once there is a fit."""

    @property
    def size(self) -> float:
        """How many observations, or groups, there are to share out."""
        return self.problem.sample.n_obs if self.groups is None else float(self.groups.max() + 1)

    @property
    def is_random(self) -> bool:
        return self.method != "leave_one_out" and self.given is None

    @property
    def n_fits(self) -> int:
        if self.given is not None:
            return int(self.given.max()) + 1
        if self.method == "leave_one_out":
            return self.problem.sample.n_rows if self.groups is None else int(self.size)
        if self.method == "bootstrap":
            return self.replicates
        return self.repeats * (self.folds if self.method == "k_fold" else 1)

    def check(self, problems: list[Problem], limits: Limits) -> float:
        """Returns a guess at the seconds that validating all `problems` takes."""
        self._check_sizes()
        chosen = self.given is not None or (self.groups is not None and self.method != "bootstrap")
        if not chosen and not all(problem.exchangeable for problem in problems):
            detail = (
                "The rows of this model depend on each other, so a row held out at random is "
                "predicted by its neighbours. Hold out blocks, with 'fold_column' or 'group'."
            )
            raise InputError("unsupported", detail, "method")
        if self.method == "bootstrap":
            self._population(self.strata)
        sample, single = self.problem.sample, self.method == "leave_one_out" and self.groups is None
        refitted = [one for one in problems if not (single and shortcuts(one).leave_one_out)]
        fields = {"bootstrap": "replicates", "leave_one_out": "method"}
        field = "fold_column" if self.given is not None else "repeats" * (self.repeats > 1)
        limits.require_replicates(
            self.n_fits * len(refitted), field or fields.get(self.method, "folds")
        )
        entries = self.repeats * min(sample.n_obs, sample.n_rows * self.folds) * len(problems)
        limits.require_memory(256.0 * entries, "Keeping the held-out predictions")
        each = sum(map(training_seconds, refitted))
        if self.method == "bootstrap":
            each = sum(2 * p.seconds() + 1e-3 + 4e-7 * sample.n_rows for p in problems)
        elif not single:
            each += 1e-4 + 2e-8 * min(sample.n_obs, folds.MOST_COPIES_DEALT)
        return sum(problem.seconds() for problem in problems) + self.n_fits * each + 1e-6 * entries

    def _check_sizes(self) -> None:
        require_countable(self.size)
        given = self.given is not None
        wanted = self.folds if self.method == "k_fold" else 0
        require_folds(self.size, self.n_fits if given else wanted, self.groups is not None, given)

    def splits(self, apparent: Assessment, seed: int) -> Splits:
        frequency = self.problem.sample.copies
        if self.given is not None:
            return folds.partitions([self.given], frequency)
        if self.method == "leave_one_out" and self.groups is not None:
            return folds.partitions([self.groups], frequency)
        if self.method == "leave_one_out":
            return folds.single_rows(frequency)
        strata = self._strata(apparent)
        if self.method == "k_fold":
            return folds.k_fold(frequency, self.folds, self.repeats, seed, strata, self.groups)
        return folds.holdout(frequency, self.test_fraction, self.repeats, seed, strata, self.groups)

    def population(self, apparent: Assessment) -> Population:
        return self._population(self._strata(apparent))

    def _population(self, strata: CodeArray | None) -> Population:
        unit: RowUnit | None = "repeated_rows" if self.groups is None else None
        return find_population(self.problem, unit, strata, self.groups)

    def _strata(self, apparent: Assessment) -> CodeArray | None:
        if not self.stratified:
            return self.strata
        return _response_strata(apparent, self.problem.sample.copies)


def require_folds(size: float, count: int, grouped: bool, given: bool) -> None:
    """`count` folds of `size` observations or groups, unless they are `given` by a column."""
    what = "groups" if grouped else "observations"
    if given:
        if count < 2:
            detail = "'fold_column' has one value in all fitted rows, and needs at least two."
            raise InputError("invalid_field", detail, "fold_column")
    elif size < 2:
        detail = f"Cross-validation needs at least two {what}."
        raise InputError("too_few_rows", detail, "group" if grouped else "data")
    elif count > size:
        detail = f"'folds' is {count:,}, but there are only {size:,.0f} {what}."
        raise InputError("invalid_field", detail, "folds")


def _response_strata(apparent: Assessment, frequency: FloatArray) -> CodeArray:
    values, codes = np.unique(apparent.observed, return_inverse=True)
    if apparent.kind != "classes" and len(values) > RESPONSE_STRATA:
        sizes = np.bincount(codes, frequency)
        bins = ((sizes.cumsum() - sizes / 2) * RESPONSE_STRATA / sizes.sum()).astype(np.int64)
        codes = np.unique(bins, return_inverse=True)[1][codes]
    return codes.astype(np.int32)
