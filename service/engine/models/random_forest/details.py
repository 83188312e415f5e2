"""What a forest reports."""

from dataclasses import dataclass
from typing import Literal

from service.engine.arrays import FloatArray
from service.engine.plain import Plain


@dataclass(frozen=True)
class ForestImportance(Plain):
    term: str
    permutation: float
    """How much a tree's out-of-bag error rises, on average, when the term is shuffled."""
    permutation_std_error: float
    """Over the trees. It shrinks with their number, so it gives no test of the term."""
    impurity: float
    """A tree's mean fall in the sum of squares, or in weight times Gini's index."""


@dataclass(frozen=True)
class ConfusionRow(Plain):
    observed: str
    predicted: dict[str, float]
    """The weight of this class's rows, by their out-of-bag class."""
    error: float


@dataclass(frozen=True, eq=False)
class PartialDependence(Plain):
    """The mean prediction when every row is given one value of a term."""

    term: str
    values: FloatArray | None
    """For a number."""
    levels: tuple[str, ...] | None
    """For a factor."""
    fit: FloatArray | dict[str, FloatArray]
    """Means, or the probabilities of each class."""


@dataclass(frozen=True, eq=False)
class ForestDetails(Plain):
    task: Literal["regression", "classification"]
    importance: tuple[ForestImportance, ...]
    """Most important by permutation first."""
    confusion: tuple[ConfusionRow, ...] | None
    partial_dependence: tuple[PartialDependence, ...]
