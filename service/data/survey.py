"""What is said of a dataset when it is stored. A large one is gone through a column at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from service.data.cells import DecimalMark
from service.data.columns import LazySources, Text
from service.data.dataset import Cell, ColumnDescription, Dataset, cell_values
from service.data.joining import as_text
from service.data.spill import KeptColumn, kept_numbers
from service.engine.base.deadline import checked
from service.engine.base.errors import Notice
from service.engine.frame.table import Numeric

LARGE_BYTES = 2**21
LEAST_PART_ROWS = 2**12
"""Below this, finding a run of one column would cost more than reading it."""
_LARGE_IF_SHORT = 2**26
_MOST_EXCEPTIONS = 1000


def is_large(dataset: Dataset) -> bool:
    """Whether it is stored in parts."""
    if isinstance(dataset.sources, LazySources):
        size = 8 * dataset.n_rows * len(dataset.names)
    else:
        size = dataset.nbytes
    return size > (LARGE_BYTES if dataset.n_rows >= LEAST_PART_ROWS else _LARGE_IF_SHORT)


@dataclass
class Survey:
    columns: list[ColumnDescription] = field(default_factory=list)
    doubts: list[Notice] = field(default_factory=list)
    shown: dict[str, Mapping[str, Cell]] = field(default_factory=dict)
    """See `PartedDataset.shown`."""
    decimal: DecimalMark | None = None
    """`shown_decimal`, if any column needs it."""
    words: set[str] = field(default_factory=set)
    """The columns that were described from a stand-in."""

    @classmethod
    def of(cls, dataset: Dataset) -> "Survey":
        if not is_large(dataset):
            return cls(dataset.describe(), dataset.doubts())
        survey = cls(decimal=dataset.decimal)
        for name in checked(dataset.names):
            if kept := kept_numbers(dataset.sources, name):
                survey.add_numbers(dataset, name, kept)
                continue
            if survey.add_words(dataset, name):
                continue
            source = dataset.sources[name]
            if isinstance(source, Text) and source.number_spelling.doubtful:
                survey.decimal = dataset.shown_decimal
            alone = {"sources": {name: source}, "decimal": survey.decimal, "column_warnings": ()}
            survey.add(replace(dataset, **alone))  # type: ignore[arg-type]
        return survey.finished(dataset)

    def add_numbers(self, dataset: Dataset, name: str, kept: KeptColumn) -> None:
        """All but the count of missing values can be told from one row."""
        self.add(replace(dataset, sources={name: Numeric(kept[:1])}, column_warnings=()))
        self.columns[-1]["missing"] = kept.count_missing()

    def add_words(self, dataset: Dataset, name: str) -> bool:
        """Whether the column is one of `many_words`, and was described as such."""
        from service.data.many_words import many_words  # loads pyarrow

        words = many_words(dataset.sources, name)
        if words is None or (text := words.stand_in()) is None:
            return False
        self.add(replace(dataset, sources={name: text}, column_warnings=()))
        described = self.columns[-1]
        described["missing"] = words.count(list(self.shown[name]))
        described["n_levels"] = (described["n_levels"] or 0) + text.unlisted
        self.words.add(name)
        return True

    def add(self, alone: Dataset) -> None:
        """A dataset of one column, without `column_warnings`."""
        ((name, source),) = alone.sources.items()
        self.columns += alone.describe()
        self.doubts += alone.doubts()
        column = alone.as_shown(name)
        if isinstance(column, Numeric):
            return
        text, unused = as_text(source), -2
        codes = np.full(len(text.cells) + 1, unused)
        codes[text.codes] = column.codes
        values = cell_values(column)
        pairs = zip(text.cells, codes[:-1].tolist(), strict=True)
        others = {cell: values[x] for cell, x in pairs if x != unused and values[x] != cell}
        if len(others) <= _MOST_EXCEPTIONS:
            self.shown[name] = others

    def finished(self, dataset: Dataset) -> "Survey":
        """With the warnings that only the file gave, all in the order of `Dataset.doubts`."""
        own = dataset.column_warnings
        types = [x for x in (*self.doubts, *own) if x.code == "column_type"]
        orders = [x for x in (*own, *self.doubts) if x.code == "level_order"]
        return replace(self, doubts=types + orders)
