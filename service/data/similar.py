"""Categories that are probably one, typed in two ways."""

import re
import unicodedata
from collections.abc import Sequence

from service.engine.base.errors import Notice, listing, quoted

_ACCENT = re.compile(r"(?<=[a-z])[\u0300-\u036f]+")
_JOINT = re.compile(r"(?<=[a-z])[-_](?=[a-z])|(?<=[a-z]{2})\.$")
MOST_LEVELS = 10_000
"""More levels than this are identifiers that a program wrote, in which case may matter."""


def similar_levels(name: str, levels: Sequence[str]) -> Notice | None:
    if len(levels) > MOST_LEVELS:
        return None
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_plain(level), []).append(level)
    alike = [" and ".join(map(quoted, group)) for group in spellings.values() if len(group) > 1]
    if not alike:
        return None
    message = (
        f"Column {quoted(name)} has categories that differ only in case, accents, spaces or "
        f"punctuation: {listing(alike)}. They were kept apart. If they mean the same, spell them "
        "alike in the data."
    )
    return Notice("similar_levels", message, (name,))


def _plain(level: str) -> str:
    level = level.casefold()
    if not level.isascii():
        level = _ACCENT.sub("", unicodedata.normalize("NFKD", level))
    return level if level.isalnum() else "".join(_JOINT.sub("", level).split())
