"""JSON, files and Python objects, read into one kind of table."""

from service.data.dataset import Dataset
from service.data.json_body import parse_request
from service.data.shapes import from_python

__all__ = ["Dataset", "from_python", "parse_request"]
