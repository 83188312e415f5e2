"""Names and numbers as a chart or the report shows them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

# What XML cannot hold, and what would reorder the text around a name.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
MISSING = "–"


def printable(text: str) -> str:
    return _UNSAFE.sub(lambda found: " " if found[0].isspace() else "\ufffd", text)


def columns_wide(text: str) -> int:
    """The width in letters. An East Asian character is as wide as two."""
    if text.isascii():
        return len(text)
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def shortened(text: str, width: int = 36) -> str:
    """Cut in the middle, since the names of one term's columns differ at the end."""
    if len(text) <= width and columns_wide(text) <= width:
        return printable(text)
    keep = min(len(text), width) // 2
    while keep > 1 and columns_wide(text[:keep] + text[-keep:]) >= width:
        keep -= 1
    return printable(f"{text[:keep]}…{text[-keep:]}")


def in_prose(text: str) -> str:
    """A name in a title or a note. Those wrap, so only a name as long as a sentence is cut."""
    return shortened(text, 80)


def distinct_labels(names: Iterable[str], width: int = 36) -> list[str]:
    """Short labels that differ even where the names differ only in what was cut."""
    seen: Counter[str] = Counter()
    labels = []
    for name in names:
        label = short = shortened(name, width)
        while label in seen:
            seen[short] += 1
            label = f"{short} ({seen[short]})"
        seen[label] += 1
        labels.append(label)
    return labels


def wrapped(text: str, width: int) -> list[str]:
    lines: list[str] = []
    for word in printable(text).split():
        if lines and columns_wide(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(shortened(word, width))
    return lines


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return MISSING
    size = abs(value)
    if math.isinf(size):
        text = "∞"
    elif size == 0 or (size < 1e15 and (isinstance(value, int) or size >= 10 ** (digits - 1))):
        text = f"{size:,.0f}"
    elif 1e-4 <= size < 1e15:
        text = (
            f"{size:#,.{digits}g}".rstrip(".") if size < 10 ** (digits - 1) - 1 else f"{size:,.1f}"
        )
    else:
        mantissa, exponent = f"{size:.{digits - 2}e}".split("e")
        text = f"{mantissa}e{int(exponent)}".replace("-", "−")
    return f"−{text}" if value < 0 else text


def p_value(value: float | None) -> str:
    if value is None or math.isnan(value):
        return MISSING
    return "< 0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"
