"""The capability of a fit by iteratively weighted least squares in an exponential family."""

from abc import abstractmethod

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.limits import Limits
from service.engine.design.design import Design
from service.engine.irls.observations import Observations
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model


class WorkingRegression(Capability):
    """At its estimate the fit is one weighted regression, which has a hat matrix."""

    lack = Lack("it is not one weighted regression of independent rows in an exponential family")

    penalised: bool = False
    """Whether the regression has a quadratic penalty, so that the hat matrix is no projection."""
    has_all_rows: bool = True
    """False for one part of a larger regression, whose `root` is that of the whole."""
    design: Design
    """Of the parametric terms, whose columns come first."""
    data: Observations
    """With a column for each coefficient. An estimated θ is not yet in its family."""
    response_label: str
    limits: Limits

    @property
    @abstractmethod
    def solves_scores(self) -> bool:
        """Whether the estimate maximises the (penalised) likelihood, as score tests assume."""

    @abstractmethod
    def rows(self, model: Model) -> FamilyRows: ...

    @abstractmethod
    def root(self, model: Model, weights: FloatArray) -> FloatArray:
        """An upper-triangular root of (XᵀWX + S)⁻¹, for the columns that are not aliased."""

    def minimised_chi_square(self, patterns: IntArray | None) -> tuple[float, int] | None:
        """The criterion of an estimate by minimum chi-square, and its number of groups."""
        return None
