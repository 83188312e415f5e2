import json
import logging
import sys

from service.logs import JsonFormatter


def written(logger, message, *args, error=None):
    record = logging.LogRecord(logger, logging.ERROR, "", 0, message, args, error)
    return JsonFormatter().format(record)


def test_an_exception_is_logged_by_class_and_place_without_its_message():
    try:
        try:
            float("secret cell")
        except ValueError as error:
            raise KeyError("secret column") from error
    except KeyError:
        line = written("service.api", "failed", error=sys.exc_info())
    assert "secret" not in line
    exceptions = json.loads(line)["exceptions"]
    assert [item["type"] for item in exceptions] == ["KeyError", "ValueError"]
    assert "test_an_exception_is_logged" in exceptions[0]["frames"][0]


def test_other_libraries_arguments_and_tracebacks_are_left_out():
    assert json.loads(written("sqlalchemy", "bound %r", "secret"))["message"] == "bound %r"
    assert "secret" not in written("uvicorn.error", "Traceback:\nValueError: secret")
    assert "secret" not in written("asyncio", "Exception in callback f('secret')")
    assert "secret" not in written("distributed", ValueError("secret"))
    assert json.loads(written("service.jobs", "took %d", 3))["message"] == "took 3"
