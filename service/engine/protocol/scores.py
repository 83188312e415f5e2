"""The capability behind every sandwich covariance."""

from abc import abstractmethod
from collections.abc import Sequence

from service.engine.base.arrays import CodeArray
from service.engine.numerics.sandwich import RowScores
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Model


class Scores(Capability):
    """The estimate solves a sum of smooth functions of the rows, which are its scores."""

    lack = Lack("its estimate does not solve a smooth sum of the rows' scores", "covariance")

    @abstractmethod
    def rows(self, model: Model) -> RowScores:
        """The scores at `model`, which is a fit of the whole problem."""

    def sandwich_rows(
        self,
        model: Model,
        kind: str,
        clusters: CodeArray | None,
    ) -> tuple[RowScores, CodeArray | None]:
        """The scores and each one's cluster, or a refusal of this kind or of these clusters."""
        return self.rows(model), clusters

    def multiway_rows(
        self, model: Model, kind: str, ways: Sequence[CodeArray]
    ) -> tuple[RowScores, tuple[CodeArray, ...]]:
        """The same for clusters in one or more ways. Where the df depend on the clusters, as those
        of absorbed factors do, the default takes the most that any one way leaves."""
        found = [self.sandwich_rows(model, kind, way) for way in ways]
        rows = max((rows for rows, _ in found), key=lambda rows: rows.df)
        return rows, tuple(codes for _, codes in found if codes is not None)
