"""A caller can look up any warning's code."""

import re

from tests.server import ROOT

WRITTEN_OUT = re.compile(r'(?:Notice|\.warn)\(\s*"(\w+)"')


def test_every_warning_code_is_documented():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("service/**/*.py"))
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/*.md"))
    codes = set(WRITTEN_OUT.findall(source))
    assert "separation" in codes
    assert sorted(code for code in codes if f"`{code}`" not in pages) == []
