"""Who may call: bearer keys, or else the rules that keep web pages away from a keyless service."""

import hashlib
import hmac
import ipaddress
from functools import lru_cache

from starlette.datastructures import Headers

from service.api.problems import HttpError
from service.settings import Settings

LOCAL_OWNER = "local"


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()


def _owner_of(key: bytes) -> str:
    """The id under which a key's things are stored. It is slow to guess keys from, on purpose."""
    return hashlib.pbkdf2_hmac("sha256", key, b"glm-service owner", 20_000, 16).hex()


class Access:
    def __init__(self, settings: Settings) -> None:
        keys = [key.get_secret_value().encode() for key in settings.api_keys]
        self._keys = [(_digest(key), key) for key in keys]
        self._owners: dict[bytes, str] = {}
        self._origins = settings.cors_origins
        self._hosts = {host.lower() for host in settings.allowed_hosts}
        self._any_host = "*" in self._hosts
        self._waived = settings.allow_unauthenticated

    def owner(self, headers: Headers) -> str:
        """The caller's owner id. It raises if the caller may not use the service."""
        if self._keys:
            return self._authenticate(headers.get("authorization", ""))
        self._require_own_host(headers)
        self._require_own_page(headers)
        return LOCAL_OWNER

    def _authenticate(self, authorization: str) -> str:
        scheme, _, token = authorization.partition(" ")
        offered = _digest(token.strip().encode("latin-1"))
        # Digests are equally long and all are compared, so the time says nothing about a key.
        matches = [key for digest, key in self._keys if hmac.compare_digest(digest, offered)]
        if scheme.lower() != "bearer" or not matches:
            detail = "Send one of this service's keys, as 'Authorization: Bearer KEY'."
            raise HttpError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})
        if matches[0] not in self._owners:
            self._owners[matches[0]] = _owner_of(matches[0])
        return self._owners[matches[0]]

    def _require_own_host(self, headers: Headers) -> None:
        """Against DNS rebinding: a foreign page whose own name has been pointed at this machine."""
        name = _host_name(headers.get("host", ""))
        if self._any_host or name in self._hosts or _cannot_be_rebound(name):
            return
        # With the waiver, proxies and other containers call it by names that it cannot know.
        if self._waived and not self._hosts and not _may_be_rebound_page(name, headers):
            return
        detail = (
            "A service without keys answers only to its own names. Add the name in this request's "
            "Host header to GLM_ALLOWED_HOSTS, or set GLM_API_KEYS."
        )
        raise HttpError(403, "forbidden_host", detail)

    def _require_own_page(self, headers: Headers) -> None:
        """Browsers say where a request comes from; other clients send neither header."""
        origin, site = headers.get("origin"), headers.get("sec-fetch-site")
        if site in ("same-origin", "none"):
            return
        # An image, such as a chart in a dashboard, is asked for with a Referer and no Origin.
        if (origin or "/".join(headers.get("referer", "").split("/")[:3])) in self._origins:
            return
        if site is None and (origin is None or self._is_own_origin(origin, headers)):
            return
        detail = (
            "A page on another site may not use a service that has no keys. Add the page's origin "
            "to GLM_CORS_ORIGINS."
        )
        raise HttpError(403, "forbidden_origin", detail)

    @staticmethod
    def _is_own_origin(origin: str, headers: Headers) -> bool:
        # A page cannot add X-Forwarded-Host without a preflight, which is refused.
        own = (headers.get("host"), headers.get("x-forwarded-host"))
        return origin.partition("://")[2] in own and "://" in origin


def _may_be_rebound_page(name: str, headers: Headers) -> bool:
    """A browser, at a public name, on plain HTTP (it sends Sec-Fetch-Site only over TLS)."""
    browser = "origin" in headers or headers.get("user-agent", "").startswith("Mozilla/")
    return browser and "." in name and "sec-fetch-site" not in headers


def _host_name(host: str) -> str:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return name.lower()


@lru_cache(maxsize=64)
def _cannot_be_rebound(name: str) -> bool:
    if name in ("", "localhost") or name.endswith(".localhost"):
        return True
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
