"""Making a link from the footers of a folder's files."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from service.data.cells import EXACT_INTEGERS, tidy
from service.data.columnar import PANDAS_INDEX
from service.data.columns import all_exact
from service.data.parted import PartedDataset
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.frame.table import Numeric
from service.sources.link import Link, Member, Span
from service.sources.parquet import MAGIC, Footer, ParquetPart, identify, opened, parsed
from service.sources.place import Found, Place, plain_path, shown
from service.sources.thrift import Chunk, RowGroup

PART_ROWS, PART_BYTES = 2**20, 2**27
"""A row group that has more, decoded, is cut. Small ones are joined up to half as much."""

_READERS = 8
"""Threads that fetch footers, and mostly wait."""
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBERS, _NOTHING, _BYTES, _NESTED = "numbers", "nothing", "bytes", "nested values"


@dataclass(frozen=True)
class _Finding:
    """What one file's footer tells. The columns go by the file's own names."""

    path: str
    member: Member
    kinds: dict[str, str]
    maybe_long: set[str]
    """Numbers of which the footer does not show that a double holds them exactly."""
    warnings: tuple[Notice, ...]
    nulls: Counter[str]


class Linked(NamedTuple):
    link: Link
    first_part: ParquetPart
    dataset: PartedDataset
    nulls: Counter[str]
    """Of each column, as far as the footers have them."""
    opaque: set[str]
    """Columns of bytes or nested values, which may be unusable in only some parts."""


def make_link(place: Place, path: str) -> Linked:
    path = plain_path(path)
    first, members, others = None, [], []
    kinds: dict[str, tuple[str, str]] = {}
    maybe_long, warnings, nulls = set[str](), dict[Notice, None](), Counter[str]()
    for found, finding in _findings(place, path):
        if finding is None:
            others.append(shown(found.path))
        elif finding.member.spans:
            first = first or finding
            _require_agreement(first, finding, kinds)
            members.append(finding.member)
            maybe_long |= finding.maybe_long
            warnings |= dict.fromkeys(finding.warnings)
            nulls += finding.nulls
    if first is None:
        detail = f"{shown(path)} of source {quoted(place.name)} holds no Parquet file with rows."
        raise InputError("empty_data", detail, "path")
    columns = _named(first)
    numbers = [
        name
        for name, own in columns.items()
        if kinds.get(own, (_NUMBERS,))[0] in (_NUMBERS, "durations") and own not in maybe_long
    ]
    message = f"Files that are not Parquet were left out: {listing(others)}."
    link = Link(place.name, columns, numbers, members)
    dataset = PartedDataset.over(
        parts := link.parts(place),
        [*columns, *first.member.partition],
        numbers=frozenset(numbers),
        has_numbers=any(kind == _NUMBERS for kind, _ in kinds.values()),
        read_as={"format": "parquet", "source": place.name, "path": path, "files": len(members)},
        notices=(Notice("skipped_files", message),) if others else (),
        column_warnings=tuple(warnings),
    )
    opaque = {tidy(name) for name, (kind, _) in kinds.items() if kind in (_BYTES, _NESTED)}
    return Linked(link, parts[0], dataset, Counter({tidy(x): n for x, n in nulls.items()}), opaque)


def _findings(place: Place, path: str) -> Iterator[tuple[Found, _Finding | None]]:
    files = place.files(path)
    with ThreadPoolExecutor(_READERS) as pool:
        for at in checked(range(0, len(files), 4 * _READERS)):
            some = files[at : at + 4 * _READERS]
            yield from zip(some, pool.map(partial(_finding, place, path), some), strict=True)


def _finding(place: Place, path: str, found: Found) -> _Finding | None:
    """None for a file that is not Parquet, and does not claim to be."""
    with opened(place, found.target) as file:
        linked, content = identify(file, found.target)
        claims = found.path == path or found.path.lower().endswith((".parquet", ".parq", ".pq"))
        if not (content or claims or file.read(0, 4) in (MAGIC, b"PARE")):
            return None
        footer = parsed(content)
        groups = footer.groups
        fields = [field for field in footer.schema if not PANDAS_INDEX.fullmatch(field.name)]
        _require_distinct([tidy(field.name) for field in fields], found.path)
        kinds = {field.name: _kind(field, footer) for field in fields}
        partition = _partition(found.path, path, {tidy(name) for name in kinds})
        member = Member(linked, partition, list(_spans(groups)))
        n_rows = sum(span[3] for span in member.spans)
        nulls = Counter({key: n_rows for key, value in partition.items() if value is None})
        maybe_long = set()
        for field in fields:
            name, leaf = field.name, footer.leaves[field.name][0]
            chunks = [group.chunks[leaf] for group in groups if group.n_rows]
            if footer.is_flat(name):
                nulls[name] += sum(chunk.nulls for chunk in chunks)
            if kinds[name] == _NUMBERS and not _surely_exact(field.type, chunks):
                maybe_long.add(name)
    # Left in doubt, a column would be read as text at each use, by all its distinct values.
    own = {name: name for name in maybe_long}
    doubtful = Link(place.name, own, list(own), [member]).parts(place)
    maybe_long = {name for name in maybe_long if not all(_is_exact(x, name) for x in doubtful)}
    return _Finding(found.path, member, kinds, maybe_long, footer.warnings, nulls)


def _spans(groups: list[RowGroup]) -> Iterator[Span]:
    first, n_rows, load = 0, 0, 0.0
    for at, group in enumerate(groups):
        size = max(8 * group.n_rows * len(group.chunks), group.n_bytes)
        own = max(group.n_rows / PART_ROWS, size / PART_BYTES) if group.n_rows else 0
        if n_rows and load + own > 0.5:
            yield first, at, None, n_rows
            first, n_rows, load = at, 0, 0
        if own > 1:
            count = min(int(2 * own), group.n_rows)
            if count > 2**20:
                raise ValueError("no file holds so large a row group")
            bounds = (group.n_rows * piece // count for piece in range(count + 1))
            yield from ((at, at + 1, start, stop - start) for start, stop in pairwise(bounds))
            first = at + 1
        else:
            n_rows, load = n_rows + group.n_rows, load + own
    if n_rows:
        yield first, len(groups), None, n_rows


def _kind(field: Any, footer: Footer) -> str:
    """Files agree on a column if they give the same word for it."""
    kind, types = getattr(field.type, "storage_type", field.type), pa.types
    if types.is_dictionary(kind) or field.name in footer.declared:
        return "text"
    tests = {
        _NOTHING: types.is_null(kind),
        _NUMBERS: types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind),
        "booleans": types.is_boolean(kind),
        "dates": types.is_date(kind) or types.is_timestamp(kind),
        "durations": types.is_duration(kind),
        _BYTES: types.is_binary(kind)
        or types.is_large_binary(kind)
        or types.is_fixed_size_binary(kind),
        _NESTED: types.is_nested(kind),
    }
    return next((word for word, holds in tests.items() if holds), "text")


def _surely_exact(kind: Any, chunks: list[Chunk]) -> bool:
    if pa.types.is_decimal(kind):
        return bool(10 ** (kind.precision - kind.scale) < EXACT_INTEGERS)
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and kind.bit_width < 64):
        return True
    return kind in (pa.int64(), pa.uint64()) and all(
        bound and abs(int.from_bytes(bound, "little", signed=kind == pa.int64())) < EXACT_INTEGERS
        for chunk in chunks
        for bound in chunk.bounds
    )


def _is_exact(part: ParquetPart, name: str) -> bool:
    source = part.load([name]).sources[name]
    return isinstance(source, Numeric) and all_exact(source.values)


def _partition(file: str, linked: str, in_file: set[str]) -> dict[str, str | None]:
    """The `key=value` folders below the linked one. A file may also hold such a column itself."""
    folders = (name.partition("=") for name in file[len(linked) :].split("/")[:-1])
    pairs = [(tidy(unquote(key)), unquote(value)) for key, sign, value in folders if key and sign]
    _require_distinct([key for key, _ in pairs], file)
    return {key: None if x == _HIVE_NULL else tidy(x) for key, x in pairs if key not in in_file}


def _require_distinct(names: list[str], path: str) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            detail = f"{shown(path)} has the column {quoted(name)} twice. Rename one."
            raise InputError("duplicate_column", detail, "path")


def _named(finding: _Finding) -> dict[str, str]:
    if not finding.kinds and not finding.member.partition:
        raise InputError("empty_data", f"{shown(finding.path)} has no columns.", "path")
    names = [tidy(own) or f"column_{at}" for at, own in enumerate(finding.kinds, 1)]
    _require_distinct([*names, *finding.member.partition], finding.path)
    return dict(zip(names, finding.kinds, strict=True))


def _require_agreement(
    first: _Finding, finding: _Finding, kinds: dict[str, tuple[str, str]]
) -> None:
    """`kinds` gathers each column's kind, with the first file that showed it."""
    for has, lacks in ((first, finding), (finding, first)):
        for what, own, other in (
            ("column", has.kinds, lacks.kinds),
            ("partition", has.member.partition, lacks.member.partition),
        ):
            if missing := [quoted(name) for name in own if name not in other]:
                raise _disagreement(
                    f"{shown(has.path)} has the {what} {listing(missing)}, which "
                    f"{shown(lacks.path)} lacks."
                )
    for name, kind in finding.kinds.items():
        if kind != _NOTHING:
            known, path = kinds.setdefault(name, (kind, finding.path))
            if known != kind:
                raise _disagreement(
                    f"Column {quoted(name)} holds {known} in {shown(path)}, but {kind} in "
                    f"{shown(finding.path)}."
                )


def _disagreement(fault: str) -> InputError:
    advice = "Link a folder whose files agree, or rewrite those that differ."
    return InputError("schema_mismatch", f"{fault} {advice}", "path")
