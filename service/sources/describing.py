"""What is said of a link's columns. A large one is not read through for that."""

from service.data.dataset import Dataset
from service.data.joining import joined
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
    if cells > READ_CELLS or len(dataset.parts) > READ_PARTS:
        return _from_first_rows(linked)
    claims.expect(_CELL_BYTES * cells)
    runs = [part.load(dataset.names).sources for part in checked(dataset.parts)]
    found, sizes = Survey(), [part.n_rows for part in dataset.parts]
    for name in checked(dataset.names):
        source = joined([run[name] for run in runs], sizes)
        found.add(Dataset({name: source}, dataset.n_rows, dataset.has_numbers))
    return found.finished(dataset)


def _from_first_rows(linked: Linked) -> Survey:
    dataset, members, found = linked.dataset, linked.link.members, Survey()
    first = linked.first_part.load_rows(list(linked.link.columns), slice(_SAMPLE_ROWS))
    for name, source in checked(first.sources.items()):
        found.add(Dataset({name: source}, first.n_rows, dataset.has_numbers))
        found.columns[-1]["n_levels"] = None
        if name in linked.opaque:
            found.shown.pop(name, None)
        elif name in found.shown:
            unseen = {"TRUE": True, "FALSE": False} if isinstance(source, Categorical) else {}
            found.shown[name] = {"": None, **unseen, **found.shown[name]}
    for name in members[0].partition:
        values = joined([constant(x.partition[name], 1) for x in members], [1] * len(members))
        found.add(Dataset({name: values}, len(members), dataset.has_numbers))
    for column in found.columns:
        column["missing"] = linked.nulls[column["name"]]
    message = (
        "The data is large, so 'columns' describes only its first rows, 'missing' counts the "
        "nulls that the files record, and 'n_levels' is left out. An analysis decides each type "
        "from all rows."
    )
    found = found.finished(dataset)
    found.doubts.append(Notice("partly_described", message))
    return found
