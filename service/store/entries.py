"""What stored things have in common: an id, a time and a description."""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

_ID = re.compile("[0-9a-f]{32}")


def new_id() -> str:
    return secrets.token_hex(16)


def is_id(text: str) -> bool:
    """Other text is kept from the database, which refuses a NUL or half a surrogate pair."""
    return _ID.fullmatch(text) is not None


def timestamp(seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True)
class Entry:
    id: str
    created_at: str
    description: Mapping[str, Any]

    def view(self) -> dict[str, Any]:
        return {"id": self.id, "created_at": self.created_at, **self.description}
