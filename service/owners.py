"""Owners: whose things are whose, and the file that names them (`GLM_OWNERS_FILE`)."""

import hashlib
import json
import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, SecretStr, TypeAdapter, ValidationError

LOCAL_OWNER = "local"
"""The one owner of a service without keys."""

_NAME = re.compile("(?![0-9a-f]{32}$)[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_Limit = Annotated[int, Field(ge=0, lt=2**63, strict=True)]


def key_owner(key: SecretStr) -> str:
    """The id under which a key of no named owner stores. It is slow to guess keys from."""
    secret = key.get_secret_value().encode()
    return hashlib.pbkdf2_hmac("sha256", secret, b"glm-service owner", 20_000, 16).hex()


class Owner(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    keys: tuple[SecretStr, ...] = ()
    read_keys: tuple[SecretStr, ...] = ()
    """These may only read and predict."""
    max_stored_bytes: _Limit | None = None
    max_queued_jobs: _Limit | None = None
    sources: tuple[str, ...] = ()
    """The names in `GLM_SOURCES` that it may link and read."""

    @property
    def all_keys(self) -> tuple[SecretStr, ...]:
        return self.keys + self.read_keys


def read_owners(path: Path) -> dict[str, Owner]:
    """By name. A `ValueError` says what is wrong with the file, and never quotes a key."""
    try:
        content = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
        owners = TypeAdapter(dict[str, Owner]).validate_python(content)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"is not JSON, at line {error.lineno}, column {error.colno}") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        form = '{"team": {"keys": ["…"]}}, with ' + ", ".join(list(Owner.model_fields)[1:])
        raise ValueError(f"{place}: {first['msg']}. The form is {form}") from None
    _check(owners)
    return owners


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, times in Counter(name for name, _ in pairs).items():
        if times > 1:
            raise ValueError(f"has {name!r} twice")
    return dict(pairs)


def _check(owners: dict[str, Owner]) -> None:
    if not owners:
        raise ValueError("names no owner")
    seen: dict[SecretStr, str] = {}
    for name, owner in owners.items():
        if not _NAME.fullmatch(name):
            raise ValueError(
                "an owner's name has 1 to 64 letters, digits, '_', '.' and '-', and is not 32 "
                "hexadecimal digits"
            )
        for key in owner.all_keys:
            if not re.fullmatch("[!-~]([ -~]*[!-~])?", key.get_secret_value()):
                raise ValueError(f"a key of {name!r} is empty, or cannot be sent in a header")
            if key in seen:
                raise ValueError(f"a key of {name!r} is already listed for {seen[key]!r}")
            seen[key] = name
