"""`GLM_SOURCES`, and who may use each source."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote

from service.engine.base.errors import InputError, quoted, suggestion
from service.sources.bucket import Bucket
from service.sources.folder import Folder
from service.sources.place import Place

_ENTRY = re.compile(r"\s*([A-Za-z0-9][\w.-]{0,63})\s*=\s*(.*?)\s*", re.ASCII)
_S3 = re.compile(r"s3://(?:([^:@/]+):([^@]+)@)?([\w.-]+(?:/[^/?@]+)*)/?(?:\?([^@]*))?")
_S3_OPTIONS = {
    "region": r"[\w-]+",
    "endpoint_override": r"\S+",
    "scheme": "https?",
    "anonymous": "true|false",
}


@dataclass(frozen=True)
class Sources:
    places: Mapping[str, Place] = field(default_factory=dict)
    grants: Mapping[str, Collection[str]] | None = None
    """The sources of each owner. With None, every owner has them all."""

    def granted(self, owner: str) -> tuple[str, ...]:
        return tuple(self.places if self.grants is None else self.grants.get(owner, ()))

    def place(self, name: str, granted: Collection[str], field: str | None = None) -> Place:
        """To an owner, a source that is not granted does not exist."""
        known = [one for one in granted if one in self.places]
        if name not in known:
            detail = (
                f"There is no source {quoted(name)} that you may use. The operator names them in "
                f"GLM_SOURCES, and grants them in the owners file. {suggestion(name, known)}"
            )
            raise InputError("unknown_source", detail, field)
        return self.places[name]


def read_places(setting: str) -> dict[str, Place]:
    """A `ValueError` says what is wrong, and never quotes a location, which may hold a key."""
    places: dict[str, Place] = {}
    for number, entry in enumerate(setting.split(","), 1):
        if not entry.strip():
            continue
        if not (match := _ENTRY.fullmatch(entry)):
            raise ValueError(
                f"entry {number} is not like lake=/data/lake or old=s3://bucket/prefix"
            )
        name, location = match.groups()
        if name in places:
            raise ValueError(f"has {name!r} twice")
        is_folder = Path(location).is_absolute()
        places[name] = Folder(name, Path(location)) if is_folder else _bucket(name, location)
    return places


def _bucket(name: str, url: str) -> Bucket:
    if not (match := _S3.fullmatch(url)):
        raise ValueError(f"{name!r} is neither an absolute path nor like s3://bucket/prefix")
    key, secret, root, query = match.groups()
    options = dict(parse_qsl(query or "", keep_blank_values=True))
    if not all(re.fullmatch(_S3_OPTIONS.get(x, "(?!)"), value) for x, value in options.items()):
        raise ValueError(
            f"{name!r} has an option other than region=…, endpoint_override=…, scheme=http and "
            "anonymous=true"
        )
    anonymous = options.pop("anonymous", None) == "true"
    if anonymous and key:
        raise ValueError(f"{name!r} is anonymous, and has a key")
    keys = {"access_key": unquote(key), "secret_key": unquote(secret)} if key else {}
    return Bucket(name, unquote(root), anonymous=anonymous, **options, **keys)
