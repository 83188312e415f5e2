"""JSON, files and Python objects, read into one kind of table."""

from service.data.dataset import Dataset
from service.data.files import read_file
from service.data.json_body import parse_request
from service.data.options import FileOptions
from service.data.shapes import from_python

__all__ = ["Dataset", "FileOptions", "from_python", "parse_request", "read_file"]
