"""The capability behind the speed of resampling: many refits at once.

Each shortcut gives what `Problem.fit` would, and says where it cannot, so that the caller falls
back on that. No result depends on whether a model has this capability.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Assessment, Model


class Batch(ABC):
    """Refits that were solved together. Arrays have a row for each refit."""

    settled: BoolArray
    """False where a refit did anything unusual; its other numbers then mean nothing."""

    @property
    @abstractmethod
    def coefficients(self) -> FloatArray: ...

    @abstractmethod
    def std_errors(self) -> FloatArray: ...

    @abstractmethod
    def model(self, refit: int, summarised: bool) -> Model:
        """With its own coefficients; if `summarised`, also covariance, deviance and dispersion."""

    @abstractmethod
    def assess(self, refits: IntArray, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """The prediction and the deviance of each of `rows`, by the refit that stands beside it."""


class BatchSolver(ABC):
    """Refits around one fit."""

    @property
    def suits_threads(self) -> bool:
        """Whether `solve` spends nearly all its time outside the interpreter's lock."""
        return False

    @abstractmethod
    def solve(self, counts: FloatArray | None, responses: FloatArray | None = None) -> Batch:
        """A refit for each row of `counts`, which may be negative, or of `responses`."""


class Batches(ABC):
    """How a problem is refitted in batches."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many refits share a batch."""

    @abstractmethod
    def seconds(self) -> float:
        """A guess at one refit's share of a batch."""

    @abstractmethod
    def solver(self, model: Model) -> BatchSolver | None:
        """None where `model`, the fit of the whole problem, gives no firm ground to start from."""


class LeftOut(NamedTuple):
    """For each of some rows, what the fit without it says about it."""

    predicted: FloatArray
    deviance: FloatArray
    settled: BoolArray


class LeaveOneOut(ABC):
    """Leave-one-out predictions in closed form."""

    @abstractmethod
    def suits(self, model: Model) -> bool: ...

    @abstractmethod
    def predict(
        self, model: Model, apparent: Assessment, rows: IntArray, removed: FloatArray
    ) -> LeftOut:
        """`apparent` is `model` on its own rows, and `removed` the copies that each row loses."""


class FastRefit(Capability):
    """The shortcuts that a problem has; None for each one that it lacks."""

    lack = Lack("it has no quicker way to refit than to fit")

    keeps_design: bool = False
    """Whether leaving rows out changes only their weights: no knot or centre is learnt."""
    batches: Batches | None = None
    leave_one_out: LeaveOneOut | None = None


def shortcuts(problem: object) -> FastRefit:
    found = FastRefit.of(problem)
    return FastRefit() if isinstance(found, Lack) else found
