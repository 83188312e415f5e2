"""What is said of a link's columns. A large one is not read through for that."""

from service.data.columns import Source, Text
from service.data.dataset import Dataset
from service.data.joining import joined, taken, trimmed
from service.data.survey import Survey
from service.engine.base.deadline import checked
from service.engine.base.errors import Notice
from service.engine.frame.table import Categorical
from service.memory import claims
from service.sources.linking import Linked
from service.sources.parquet import constant

READ_CELLS, READ_PARTS = 2**23, 256
"""A link with no more is described from all of its rows."""
_SAMPLE_ROWS = 2**16
_CELL_BYTES = 32
"""While a column is decoded, joined and typed."""


def survey(linked: Linked) -> Survey:
    dataset = linked.dataset
    cells = dataset.n_rows * len(dataset.names)
    complete = cells <= READ_CELLS and len(dataset.parts) <= READ_PARTS
    parts = dataset.parts if complete else dataset.parts[:1]
    sizes = [part.n_rows for part in parts]
    claims.expect(_CELL_BYTES * sum(sizes) * len(dataset.names))
    runs = [part.load(dataset.names).sources for part in checked(parts)]
    found = Survey()
    for name in checked(dataset.names):
        source, n_rows = joined([run[name] for run in runs], sizes), sum(sizes)
        is_partition = name not in linked.link.columns
        if not complete:
            source, n_rows = _partition(linked, name) if is_partition else _sample(source, n_rows)
        found.add(Dataset({name: source}, n_rows, dataset.has_numbers))
        if not complete:
            found.columns[-1]["missing"] = linked.nulls[name]
        if not (complete or is_partition):
            found.columns[-1]["n_levels"] = None
            if name in linked.opaque:
                found.shown.pop(name, None)
            elif name in found.shown:
                unseen = {"TRUE": True, "FALSE": False} if isinstance(source, Categorical) else {}
                found.shown[name] = {"": None, **unseen, **found.shown[name]}
    found = found.finished(dataset)
    if not complete:
        message = (
            "The data is large, so 'columns' describes only its first rows, 'missing' counts the "
            "nulls that the files record, and 'n_levels' is left out. An analysis decides each "
            "type from all rows."
        )
        found.doubts.append(Notice("partly_described", message))
    return found


def _sample(source: Source, n_rows: int) -> tuple[Source, int]:
    source = taken(source, slice(_SAMPLE_ROWS))
    return trimmed(source) if isinstance(source, Text) else source, min(n_rows, _SAMPLE_ROWS)


def _partition(linked: Linked, name: str) -> tuple[Source, int]:
    """One row for each file."""
    runs = [constant(member.partition[name], 1) for member in linked.link.members]
    return joined(runs, [1] * len(runs)), len(runs)
