"""`glm-service openapi`."""

import argparse
import sys

import orjson

from service.api.openapi import document
from service.api.routing import operations


def add_arguments(_parser: argparse.ArgumentParser) -> None:
    """It takes none, and reads no setting: the document is the same everywhere."""


def run(_arguments: argparse.Namespace) -> int:
    options = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    sys.stdout.buffer.write(orjson.dumps(document(operations()), option=options))
    return 0
