"""Running an analysis's own code on each part of rows that do not fit in memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from service.analyses.core.context import Context, Environment
from service.analyses.core.large import outgrows_memory, read_parts
from service.analyses.core.requests import Request
from service.data import Dataset
from service.data.parted import PartedDataset
from service.engine.base.errors import Notice
from service.engine.base.limits import Limits
from service.engine.frame.table import DeclaredType, Needs, Table
from service.engine.protocol.model import Problem
from service.engine.streaming.parts import Parts
from service.engine.streaming.problem import predicts_by_row

R = TypeVar("R")

_KNOWN = ("spec", "model", "wald_model", "types", "date_orders")
"""What a part's context is told of the fit."""
_SOURCES = ("data", "dataset_id", "model_id", "new_data")


@dataclass(frozen=True, eq=False)
class _TypedRows(Dataset):
    """A part whose columns have been read already, as the whole reads them."""

    typed: Table | None = None

    @classmethod
    def having(cls, table: Table) -> "_TypedRows":
        """`n_rows` counts those that `table` leaves out between its first and its last."""
        span = table.row_number(-1) + 1 - table.row_number(0)
        return cls(table.columns, span, False, typed=table)

    @property
    def first_row(self) -> int:
        assert self.typed is not None
        return self.typed.row_number(0)

    def table(self, needs: Needs, *_: Any, **__: Any) -> tuple[Table, tuple[Notice, ...]]:
        assert self.typed is not None
        self._require_all(needs, ())
        columns = {name: own for name, own in self.typed.columns.items() if name in needs.columns}
        return Table(columns, self.typed.n_rows, self.typed.row_numbers), ()


class _Answer(NamedTuple, Generic[R]):
    value: R
    notices: list[Notice]
    span: tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Brief(Generic[R]):
    """The work, the request and the fit, without any rows."""

    work: Callable[[Any, Context], R]
    request: Request
    limits: Limits
    known: Mapping[str, object]

    @classmethod
    def of(cls, context: Context, work: Callable[[Any, Context], R]) -> "_Brief[R]":
        request = context.request
        changes: dict[str, object] = dict.fromkeys(request.given(*_SOURCES))
        known = {x: getattr(context, x) for x in _KNOWN if request.given("model", "model_id")}
        changes["model"] = known.get("spec")
        return cls(work, request.model_copy(update=changes), context.limits, known)

    def on_rows(self, table: Table) -> _Answer[R]:
        return self._answer(self.request, table, dataset=_TypedRows.having(table))

    def on_new_rows(self, table: Table) -> _Answer[R]:
        return self._answer(
            self.request.model_copy(update={"new_data": _TypedRows.having(table)}), table
        )

    def on_fitted_rows(self, part: Problem, others: Table | None) -> _Answer[R]:
        table = part.sample.table
        return self._answer(
            self.request, table, problem=part, dataset=_TypedRows.having(others or table)
        )

    def _answer(self, request: Request, table: Table, **rows: object) -> _Answer[R]:
        context = Context(request, Environment(self.limits))
        vars(context).update(self.known, **rows)
        value = self.work(request, context)
        return _Answer(value, context.notices, (table.row_number(0), table.row_number(-1)))


def streams_new_rows(context: Context, data: Dataset | None) -> bool:
    """Whether they are read a part at a time."""
    if not isinstance(data, PartedDataset) or not (data.n_rows and predicts_by_row(context.spec)):
        return False
    needs = Needs(tuple(context.types))
    return context.must_stream or outgrows_memory(data, needs, context.limits)


def new_parts(
    context: Context, columns: Iterable[str], types: Mapping[str, DeclaredType] | None = None
) -> Parts:
    """Those of these columns that `new_data` has, read as in training or else by `types`."""
    data = vars(context.request)["new_data"]
    names = tuple(name for name in dict.fromkeys(columns) if name in data.names)
    known = {**(types or {}), **context.types}
    needs = Needs(names, fields=dict.fromkeys(names, "new_data"))
    how = {name: known[name] for name in names}, context.date_orders
    return read_parts(data, needs, *how, context.limits, context.environment.part_map)[0]


def over_new_rows(context: Context, parts: Parts, work: Callable[[Any, Context], R]) -> Iterator[R]:
    """`work(request, context)`, with each part as `new_data`. It has to be picklable."""
    return _noted(context, parts.each(_Brief.of(context, work).on_new_rows))


def over_rows(context: Context, parts: Parts, work: Callable[[Any, Context], R]) -> Iterator[R]:
    """The same with each part as the dataset."""
    return _noted(context, parts.each(_Brief.of(context, work).on_rows))


def over_fitted_rows(
    context: Context, work: Callable[[Any, Context], R], others: Needs | None = None
) -> Iterator[R]:
    """The same with each part as the problem, and its `others` columns as the dataset."""
    assert context.streamed is not None
    beside = context.read_parts(others) if others and others.columns else None
    brief = _Brief.of(context, work)
    return _noted(context, context.streamed.rows.beside(beside, brief.on_fitted_rows))


def _noted(context: Context, answers: Iterable[_Answer[R]]) -> Iterator[R]:
    """At the end, notes each kind of warning once, as the first part that had it worded it."""
    said: dict[tuple[str, tuple[str, ...]], list[tuple[Notice, tuple[int, int]]]] = {}
    n_parts = 0
    for value, notices, span in answers:
        for notice in notices:
            said.setdefault((notice.code, notice.terms), []).append((notice, span))
        n_parts += 1
        yield value
    context.note(list(map(partial(_of_all, n_parts), said.values())))


def _of_all(n_parts: int, said: Sequence[tuple[Notice, tuple[int, int]]]) -> Notice:
    notice, (first, last) = said[0]
    if len(said) == n_parts and all(other == notice for other, _ in said):
        return notice
    message = f"Among rows {first:,} to {last:,}: {notice.message}"
    if later := len({span for _, span in said}) - 1:
        message += f" There are such rows in {later:,} more of the data's parts."
    return replace(notice, message=message)
