"""Logs: one JSON object a line, on standard error.

Nothing that a caller sent may reach them. The message of an exception or a warning can quote data,
so only its class and where it arose are written.
"""

import logging
import sys
import threading
import traceback
import warnings
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_STANDARD = {*logging.makeLogRecord({}).__dict__, "message", "asctime", "color_message"}


class JsonFormatter(logging.Formatter):
    """Writes a record's `extra` values as fields of their own."""

    def format(self, record: logging.LogRecord) -> str:
        # Other libraries put anything into a message's arguments: SQL parameters, URLs, exceptions.
        ours = record.name.partition(".")[0] == "service"
        entry: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage() if ours else _template(record),
            "pid": record.process,
        }
        if (current := request_id.get()) is not None:
            entry["request_id"] = current
        if ours:
            entry |= {key: record.__dict__[key] for key in record.__dict__ if key not in _STANDARD}
        if record.exc_info and record.exc_info[1] is not None:
            entry["exceptions"] = _chain(record.exc_info[1])
        return orjson.dumps(entry, default=_class_name, option=orjson.OPT_UTC_Z).decode()


def _class_name(value: object) -> str:
    return type(value).__name__


def _template(record: logging.LogRecord) -> str:
    """A library's message without its arguments. One that has none may hold them already."""
    if isinstance(record.msg, str) and (record.args or record.name.startswith("uvicorn")):
        return record.msg.partition("\n")[0][:200]
    return f"message withheld, from {record.filename}:{record.lineno}"


def _chain(error: BaseException | None) -> list[dict[str, Any]]:
    chain: list[dict[str, Any]] = []
    while error is not None and len(chain) < 5:
        frames = [
            f"{frame.f_globals.get('__name__')}:{line} {frame.f_code.co_name}"
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        chain.append({"type": _class_name(error), "frames": frames[-20:]})
        error = error.__cause__ or error.__context__
    return chain


def _log_warning(_message: object, category: type, filename: str, line: int, *_: Any) -> None:
    logging.getLogger(__name__).warning("%s at %s:%d", category.__name__, filename, line)


def _log_uncaught(report: Any) -> None:
    logging.getLogger(__name__).error("uncaught exception", exc_info=report.exc_value)


def configure(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=max(logging.WARNING, _number(level)), handlers=[handler], force=True)
    logging.getLogger("service").setLevel(_number(level))
    warnings.showwarning = _log_warning  # type: ignore[assignment]
    threading.excepthook = sys.unraisablehook = _log_uncaught


def _number(level: str) -> int:
    return logging.getLevelNamesMapping()[level.upper()]
