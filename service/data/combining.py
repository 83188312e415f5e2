"""Datasets with the same columns as one, in which every cell means what it did in its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.data.columns import Text
from service.data.dataset import ColumnDescription, Dataset, cell_values
from service.data.distinct import Distinct
from service.data.parted import Part, PartedDataset
from service.data.survey import Survey
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, listing, quoted
from service.engine.frame.table import Categorical, Column, Numeric

_FIELD = "dataset_ids"
_ADVICE = "Upload them with the same options; 'types' settles how a column is read."


@dataclass(frozen=True, eq=False)
class Member:
    id: str
    dataset: PartedDataset
    columns: dict[str, ColumnDescription]

    @property
    def blank(self) -> frozenset[str]:
        """The columns without a value, which have no type of their own."""
        n_rows = self.dataset.n_rows
        return frozenset(name for name, x in self.columns.items() if x["missing"] == n_rows)


@dataclass(frozen=True, eq=False)
class BlankedPart:
    """A part in which some columns are missing numbers, however their gaps were spelt."""

    part: Part
    blank: frozenset[str]

    @property
    def n_rows(self) -> int:
        return self.part.n_rows

    def load(self, columns: Sequence[str]) -> Dataset:
        rows = self.part.load([name for name in columns if name not in self.blank])
        gaps = Numeric(np.full(self.n_rows, np.nan))
        return replace(
            rows, sources={x: gaps if x in self.blank else rows.sources[x] for x in columns}
        )


def blanked(parts: Sequence[Part], blank: frozenset[str]) -> Sequence[Part]:
    return [BlankedPart(part, blank) for part in parts] if blank else parts


def combined(members: Sequence[Member]) -> tuple[PartedDataset, Survey]:
    """The columns stand in the order of the first. Only those that are not numbers are read."""
    names, blanks = members[0].dataset.names, [member.blank for member in members]
    _require_same_names(members)
    filled = {
        name: [member for member, blank in zip(members, blanks, strict=True) if name not in blank]
        for name in checked(names)
    }
    _require_same_types(filled)
    datasets = [member.dataset for member in members]
    marks = {dataset.decimal for dataset in datasets} - {None}
    notes = {
        name: tuple({note: None for x in datasets for note in x.column_notes.get(name, ())})
        for name in names
    }
    whole = PartedDataset.over(
        (part for x, own in zip(datasets, blanks, strict=True) for part in blanked(x.parts, own)),
        names,
        numbers=frozenset(x for x in names if all(x in one.dataset.numbers for one in filled[x])),
        has_numbers=any(dataset.has_numbers for dataset in datasets),
        decimal=marks.pop() if len(marks) == 1 else None,
        column_notes={name: own for name, own in notes.items() if own},
        column_warnings=tuple({x: None for one in datasets for x in one.column_warnings}),
    )
    survey = Survey(decimal=whole.decimal)
    for name in checked(names):
        if name in whole.numbers:
            alone = Dataset({name: Numeric(np.empty(0))}, 0, True)
        else:
            distinct, alone = whole.distinct([name])[name]
            for member in checked(dict.fromkeys(filled[name])):
                _require_same_reading(name, member, distinct, alone)
        survey.add(replace(alone, column_notes=whole.column_notes))
        survey.columns[-1]["missing"] = sum(x.columns[name]["missing"] for x in members)
    return whole, survey.finished(whole)


def _require_same_names(members: Sequence[Member]) -> None:
    first = members[0]
    for other in members[1:]:
        for has, lacks in ((first, other), (other, first)):
            if absent := [quoted(name) for name in has.columns if name not in lacks.columns]:
                detail = (
                    f"Dataset {lacks.id} lacks columns that dataset {has.id} has: "
                    f"{listing(absent)}. Only datasets with the same columns can be combined."
                )
                raise InputError("columns_differ", detail, _FIELD)


def _require_same_types(filled: dict[str, list[Member]]) -> None:
    def differences() -> Iterator[tuple[str, str]]:
        for name, members in filled.items():
            holder = {x.columns[name]["type"]: x.id for x in reversed(members)}
            if len(holder) > 1:
                yield (
                    quoted(name),
                    ", ".join(f"{kind} in {holder[kind]}" for kind in sorted(holder)),
                )

    if found := dict(differences()):
        told = "; ".join(f"{name} is {kinds}" for name, kinds in list(found.items())[:20])
        more = f" So do {listing(list(found)[20:])}." * (len(found) > 20)
        detail = f"Columns differ in type between the datasets: {told}.{more} {_ADVICE}"
        raise InputError("column_types_differ", detail, _FIELD)


def _require_same_reading(name: str, member: Member, distinct: Distinct, all_: Dataset) -> None:
    """A type is decided from all of a column's cells, so other rows could change it: 1,234 is
    another number beside 2,5 than beside 2.5."""
    cells, alone = member.dataset.distinct([name])[name]
    (own, kind), (among, kind_among) = alone.read_leniently(name), all_.read_leniently(name)
    if kind != kind_among:
        fault = f"is {kind} in dataset {member.id}, but would be {kind_among} among all the rows"
    elif kind == "unusable":
        return
    elif not _same_values(own.column, among.column.take(distinct.places(cells.source))):
        fault = f"has cells in dataset {member.id} that would be read otherwise among all the rows"
    elif _order_lost(cells, own.column, among.column):
        fault = f"has an order of levels in dataset {member.id} that the others do not share"
    else:
        return
    raise InputError("column_types_differ", f"Column {quoted(name)} {fault}. {_ADVICE}", _FIELD)


def _same_values(own: Column, among: Column) -> bool:
    if isinstance(own, Numeric):
        return isinstance(among, Numeric) and np.array_equal(own.values, among.values, True)
    assert isinstance(among, Categorical)
    first, second = cell_values(own), cell_values(among)
    pairs = zip(own.codes.tolist(), among.codes.tolist(), strict=True)
    return all(first[one] == second[other] for one, other in pairs)


def _order_lost(cells: Distinct, own: Column, among: Column) -> bool:
    if not (isinstance(cells.source, Text) and cells.source.origin == "ordered"):
        return False
    levels = iter(among.categorical().levels)
    return not all(level in levels for level in own.categorical().levels)
