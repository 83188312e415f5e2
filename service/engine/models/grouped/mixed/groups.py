"""The groups of a mixed model, and what their effects multiply."""

from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.design import Design
from service.engine.design.combinations import Groups
from service.engine.frame.table import Table


@dataclass(frozen=True, eq=False)
class Grouping(Groups, stored_as="MixedGrouping"):
    """All the random terms that have the same groups."""

    designs: tuple[Design, ...]
    """One for each term."""

    @property
    def names(self) -> list[str]:
        return [name for design in self.designs for name in design.names]

    def values(self, table: Table) -> FloatArray:
        """What its effects multiply, as columns × rows."""
        return np.vstack([design.matrix(table).dense().T for design in self.designs])
