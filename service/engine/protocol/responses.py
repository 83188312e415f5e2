"""The capabilities behind replicates that make responses anew."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.frame.table import Table
from service.engine.irls.observations import Observations
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Model, Problem


class Responses(Capability):
    """The response is one number for each row, and the problem can be given other numbers."""

    lack = Lack("it does not describe the response given the other columns")

    @property
    @abstractmethod
    def values(self) -> FloatArray:
        """A measurement, a count, a share of events or a class's index; no offset is taken off."""

    @abstractmethod
    def replaced(self, values: FloatArray) -> Problem: ...

    @abstractmethod
    def repeated(self) -> Problem:
        """The problem with a row for each observation, as `Problem.simulate` lays them out."""


@dataclass(frozen=True, eq=False)
class ErrorForm:
    """Response = mean + spread × error, where any row could have had any other's error."""

    means: FloatArray
    spreads: FloatArray
    errors: FloatArray
    """Estimates of them, from the rows that have one, centred as the model centres its errors."""
    low: FloatArray | float = -math.inf
    high: float = math.inf
    """The range that a response has to stay in."""

    def responses(self, errors: FloatArray) -> FloatArray:
        """For each row of `errors`, before they are held to the range."""
        return self.means + self.spreads * errors


class Errors(Capability):
    """A fit splits the responses into means and exchangeable errors."""

    lack = Lack("its response is not a mean plus an error that another row could have had")

    @abstractmethod
    def form(self, model: Model) -> ErrorForm:
        """For a problem whose rows are single observations; see `Responses.repeated`."""


class FamilyResponse(Capability):
    """Each response follows a GLM family, around the mean that a link gives."""

    lack = Lack("its response does not follow a GLM family around one linear predictor")

    shrinks: bool
    """Whether a penalty pulls the coefficients towards zero."""
    estimates_shape: bool
    fits_likelihood: bool
    """Whether the estimate maximises the family's own likelihood, or quasi-likelihood."""
    fits_means: bool
    """Whether the coefficients depend on a row's copies only through their mean response."""
    prior_weights: FloatArray | None
    """For the binomial they include the trials."""

    @abstractmethod
    def observations(
        self, model: Model | None = None, counts: FloatArray | None = None
    ) -> Observations:
        """With a `model`, θ is at its estimate. The weights are prior times frequency weights."""

    @abstractmethod
    def dispersion(self, model: Model) -> float: ...

    @abstractmethod
    def pearson(self, model: Model) -> float:
        """The sum of squared Pearson residuals."""

    @abstractmethod
    def single_rows(self, rows: IntArray) -> Problem:
        """The problem of the rows at these positions, which may repeat, each counted once."""

    @abstractmethod
    def with_offset(self, offset: FloatArray) -> Problem: ...


class NewRows(Capability):
    """The response of a row that was not fitted is a number, which the model can draw."""

    lack = Lack("it gives a new row no distribution over numbers", "interval")

    @abstractmethod
    def draw(self, model: Model, table: Table, random: np.random.Generator) -> FloatArray:
        """One for each complete row. A precision is 1 unless `table` has the `weights` column."""
