"""Storing a dataset whose rows arrive a run at a time, and are never all in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from service.data import stored
from service.data.dataset import ColumnDescription, Dataset
from service.data.joining import cut
from service.data.manifest import PART_ROWS, Manifest
from service.data.survey import Survey
from service.engine.base.deadline import checked
from service.engine.frame.table import Categorical, Numeric

MOST_COUNTED_LEVELS = 100_000
"""Past this a column identifies rows, and its `n_levels` is left unknown."""


class PartWriter:
    """After `segments`, `dataset` has the names and the number of rows, and `survey` the rest."""

    dataset: Dataset

    def __init__(self) -> None:
        self._columns: dict[str, ColumnDescription] = {}
        self._levels: dict[str, set[str]] = {}
        self._unshown: set[str] = set()
        self.survey = Survey()

    def segments(self, runs: Iterable[Dataset]) -> Iterator[bytes]:
        """There is at least one run, and all have rows and the same columns."""
        sizes, places, texts, end = list[int](), dict[str, list[int]](), set[str](), 0
        for run in runs:
            own = [min(PART_ROWS, run.n_rows - at) for at in range(0, run.n_rows, PART_ROWS)]
            for name, source in checked(run.sources.items()):
                self._describe(replace(run, sources={name: source}), sum(sizes))
                texts |= set() if isinstance(source, Numeric) else {name}
                for piece, size in zip(cut(source, own), own, strict=True):
                    yield (segment := stored.write_column(piece, size))
                    places.setdefault(name, []).extend([end, end := end + len(segment)])
            sizes += own
            self.dataset = replace(run, n_rows=sum(sizes))
        self.survey.columns = list(self._columns.values())
        shown = {x: own for x, own in self.survey.shown.items() if x not in self._unshown}
        names = self.dataset.names
        numbers = [name for name in names if name not in texts]
        form = Manifest(stored.about(self.dataset), names, numbers, shown, sizes, places, stride=2)
        yield from form.segments(end)

    def _describe(self, alone: Dataset, rows_before: int) -> None:
        (name,), own = alone.names, Survey()
        own.add(alone)
        (new,) = own.columns
        old = self._columns.get(name)
        if old is not None:
            blank = new["missing"] == alone.n_rows
            if blank or (old["missing"] < rows_before and old["type"] == new["type"]):
                new = old | {"missing": new["missing"]}
            elif old["missing"] < rows_before:
                new["type"] = "mixed"
            new["missing"] += old["missing"]
        column, levels = alone.as_shown(name), self._levels.setdefault(name, set())
        if isinstance(column, Categorical) and len(levels) <= MOST_COUNTED_LEVELS:
            levels.update(column.compact().levels)
        if new["type"] == "category":
            new["n_levels"] = len(levels) if len(levels) <= MOST_COUNTED_LEVELS else None
        self._columns[name] = new
        if name in own.shown:
            self.survey.shown[name] = {**self.survey.shown.get(name, {}), **own.shown[name]}
        elif new["missing"] - (old["missing"] if old else 0) < alone.n_rows:
            self._unshown.add(name)
