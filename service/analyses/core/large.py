"""Choosing between holding a dataset's columns in memory and reading them a part at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from service.data import Dataset
from service.data.parted import PartedDataset, PartTable
from service.engine.base.errors import Notice
from service.engine.base.limits import Limits
from service.engine.base.threads import thread_count
from service.engine.frame.dates import DateOrder
from service.engine.frame.table import DeclaredType, Needs, Table
from service.engine.streaming.parts import InThreads, PartMap, Parts
from service.engine.streaming.refusal import too_large

_COLUMN_BYTES = 16
"""For each row of a fit: the column, and its copy without the rows that are left out."""
_WORKING_BYTES = 64
"""For each row, what a fit takes beside its columns."""


def _fit_bytes(n_rows: int, needs: Needs) -> int:
    return n_rows * (_COLUMN_BYTES * len(needs.columns) + _WORKING_BYTES)


def outgrows_memory(dataset: PartedDataset, needs: Needs, limits: Limits) -> bool:
    return _fit_bytes(dataset.n_rows, needs) > limits.memory_bytes


def require_room(dataset: Dataset, needs: Needs, limits: Limits) -> None:
    """Refuse to load whole columns that the memory cannot hold."""
    if isinstance(dataset, PartedDataset) and dataset.bytes_of(needs.columns) > limits.memory_bytes:
        for name in needs.columns:
            dataset.require(name, (needs.fields or {}).get(name))
        raise too_large("This request")


@dataclass(frozen=True)
class _Headed:
    """A part's table, with the names that a formula may mention."""

    part: PartTable
    header: tuple[str, ...]

    @property
    def n_rows(self) -> int:
        return self.part.n_rows

    def __call__(self) -> Table:
        return replace(self.part(), header=self.header)


def read_parts(
    dataset: PartedDataset,
    needs: Needs,
    types: Mapping[str, DeclaredType],
    orders: Mapping[str, DateOrder],
    limits: Limits,
    run: PartMap | None = None,
) -> tuple[Parts, Sequence[Notice]]:
    """`Dataset.table` by part. By default this process's threads read as many as fit the memory."""
    each = _fit_bytes(max(part.n_rows for part in dataset.parts), needs)
    at_once = min(max(limits.memory_bytes // each, 1), thread_count())
    limits.require_memory(min(at_once * each, limits.memory_bytes), "Reading the parts")
    run = run or InThreads(at_once)
    tables, notices = dataset.tables(needs, types, orders, run)
    parts = [_Headed(table, dataset.names) for table in tables if table.n_rows]
    empty = replace(parts[0].part.empty, header=dataset.names)
    return Parts(parts, dataset.n_rows, run, empty), notices
