"""What the text of a cell spells. These rules hold for every format."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import FloatArray

DecimalMark = Literal[".", ","]
Row = Sequence[str]

SAMPLE_COLUMNS = 50
"""So many columns show whether a row is a header, a total or data."""

EXACT_INTEGERS = 2**53
"""Past this, neighbouring integers share one double."""

BLANKS = frozenset({"", "#N/A", "#DIV/0!", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "<NA>", "\\N"})
"""Missing in any column: nobody names a category so."""

MARKERS = BLANKS | {
    spelling
    for word in ("NA", "N/A", "N.A.", "NaN", "NaT", "NULL", "None", ".", "?")
    for spelling in (word, word.lower(), word.upper(), word.title())
}
"""Missing among numbers, booleans and dates; a category like any other among words."""

BOOLEANS = {"false": 0, "true": 1}
DECLARED_BOOLEANS = BOOLEANS | {"f": 0, "t": 1, "no": 0, "yes": 1, "n": 0, "y": 1, "0": 0, "1": 1}

PADDING = " \t\r\n\v\f\0\x1a\u200b\u200e\u200f\ufeff"
_SPACES = str.maketrans(dict.fromkeys("\u00a0\u2007\u2009\u202f", " "))
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－％−", "0123456789.,+-%-")
_SPACERS = " '’"
_CURRENCY = "$€£¥₹"
_UNIT = re.compile(rf"^[-+]?([{_CURRENCY}])|([{_CURRENCY}%])$")
_INFINITY = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE | re.ASCII)
_DIGIT = re.compile(r"\d")
_LEADING_ZERO = re.compile(r"^0[0-9]+$", re.MULTILINE)
_PLAIN_CHARACTERS = re.compile(r"[-+.0-9eE\n]*")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    marks = f"[{group}{_SPACERS}]"
    # Groups of two before the last three digits are the Indian style.
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    grouped = rf"[1-9]\d{{0,2}}(?:{marks}\d{{3}})+{indian}"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACERS),
    ",": str.maketrans(",", ".", "." + _SPACERS),
}


def tidy(cell: str) -> str:
    """Without padding, and with one spelling for texts that look the same."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_SPACES).strip()
    return cell.strip(PADDING)


def is_number(cell: str) -> bool:
    """Whether a cell spells a number in any style."""
    bare = cell.strip(_CURRENCY + "% ")
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


@dataclass(frozen=True, eq=False)
class Spelling:
    """The numbers that some cells spell, NaN where one spells none, and how they are written."""

    values: FloatArray
    decimal: DecimalMark = "."
    proven: bool = False
    """Whether some cell is a number with this decimal mark and with no other."""
    doubtful: str | None = None
    """A cell such as `1,234` whose value depends on the mark, when no cell proves the mark."""
    fraction: bool = False
    grouped: bool = False
    leading_zero: bool = False
    unit: str = ""
    """A currency or percent sign that the cells share."""

    @property
    def mostly_numbers(self) -> bool:
        return 2 * int(np.isnan(self.values).sum()) <= len(self.values)


def shown_marks(spellings: Iterable[Spelling]) -> set[DecimalMark]:
    """The decimal marks that columns of numbers prove."""
    return {item.decimal for item in spellings if item.proven and item.mostly_numbers}


def spell_numbers(cells: Sequence[str], decimal: DecimalMark | None = None) -> Spelling:
    """Read trimmed cells as numbers, with the decimal mark given or the one that fits most."""
    if not any(map(_DIGIT.search, cells)):
        return Spelling(np.full(len(cells), np.nan))
    plain = None if decimal == "," else _plain_numbers(cells)
    return plain or written_numbers(cells, decimal)


def _plain_numbers(cells: Sequence[str]) -> Spelling | None:
    """The quick case of `written_numbers`: every cell is a marker or as a program writes it."""
    text = "\n".join(cell for cell in cells if cell not in MARKERS)
    if not _PLAIN_CHARACTERS.fullmatch(text):
        return None
    try:
        values = np.array([np.nan if cell in MARKERS else float(cell) for cell in cells])
    except ValueError:
        return None
    pointed = [cell for cell in cells if "." in cell and cell not in MARKERS]
    proven = not all(map(_NUMBER[","].fullmatch, pointed))
    return Spelling(
        values,
        proven=proven,
        doubtful=pointed[0] if pointed and not proven else None,
        fraction=bool(pointed) or _any_fraction(values),
        leading_zero=bool(_LEADING_ZERO.search(text)),
    )


def written_numbers(cells: Sequence[str], decimal: DecimalMark | None) -> Spelling:
    unit, cells = _without_unit([c if c.isascii() else c.translate(_FULL_WIDTH) for c in cells])
    point, comma = (
        np.array([_NUMBER[mark].fullmatch(cell) is not None for cell in cells], dtype=bool)
        for mark in ".,"
    )
    only_point, only_comma = int((point & ~comma).sum()), int((comma & ~point).sum())
    mark: DecimalMark = decimal or ("," if only_comma > only_point else ".")
    proven = bool(only_point if mark == "." else only_comma)
    fits = point if mark == "." else comma
    numbers = [cells[index] for index in np.flatnonzero(fits).tolist()]
    values = np.full(len(cells), np.nan)
    # Shifting the exponent in the text rounds once, so 7.3% is the double nearest to 0.073.
    shift = "e-2" if unit == "%" else ""
    values[fits] = [float(cell.translate(_TO_PLAIN[mark]) + shift) for cell in numbers]
    if numbers:
        for index in np.flatnonzero(~fits).tolist():
            if _INFINITY.fullmatch(cells[index]):
                values[index] = float(cells[index])
    text = "\n".join(numbers)
    marked = (cell for cell in numbers if "." in cell or "," in cell)
    return Spelling(
        values,
        mark,
        proven,
        doubtful=None if proven else next(marked, None),
        fraction=mark in text or _any_fraction(values),
        grouped=any(sign in text for sign in _SPACERS + ("," if mark == "." else ".")),
        leading_zero=bool(_LEADING_ZERO.search(text)),
        unit=unit,
    )


def _any_fraction(values: FloatArray) -> bool:
    return bool((values > np.floor(values)).any())


def _without_unit(cells: Sequence[str]) -> tuple[str, Sequence[str]]:
    """Take off a sign that every cell with a digit has; mixed units stay, and are not numbers."""
    unit = ""
    for cell in cells:
        if _DIGIT.search(cell):
            found = _UNIT.search(cell)
            sign = (found[1] or found[2]) if found else ""
            if not sign or unit not in ("", sign) or "e" in cell.lower():
                return "", cells
            unit = sign
    return unit, [cell.replace(unit, "", 1).strip() for cell in cells] if unit else cells
