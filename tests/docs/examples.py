"""The fenced blocks of the manual, and the rules that say which of them are not run here."""

import re
from dataclasses import dataclass

from tests.server import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# By page and language: the blocks that make up one program, which another test runs.
PROGRAMS = {
    ("guide-python.md", "python"): "tests/docs/test_guides.py",
    ("guide-production.md", "python"): "tests/docs/test_guides.py",
    ("guide-javascript.md", "js"): "tests/docs/test_guides.py",
    ("guide-from-r.md", "r"): "tests/docs/test_guides.py",
    ("guide-javascript.md", "ts"): "tests/clients/check.py",
    ("api.md", "python"): "tests/clients/check.py",
}

# A shell block is left out only if every line of it is one of these.
NOT_RUN = {
    r"(\w+=\S+ )*docker |kubectl ": "needs a container engine or a cluster",
    r"export GLM_\w+=": "is an operator's setting",
    r"(\w+=\S+ )*glm-service (serve|worker)\b": "does not end",
    r"createdb ": "needs PostgreSQL; tests/jobs/test_backup.py restores such a backup",
    r"make |\.ci/|python -m (tests|benchmarks)\.": "runs the project's own checks",
    r"npm |npx |pip |openapi-python-client |glm-service openapi >": "is done by .ci/clients",
}

# A `text` block is what the shell block before it prints, unless it is one of these equations.
EQUATIONS = ("seconds = ",)


@dataclass
class Block:
    page: str
    line: int
    language: str
    code: str
    prints: str | None = None

    def __str__(self):
        return f"{self.page}:{self.line}"

    def lines_not_run(self):
        return [any(re.match(rule, line) for rule in NOT_RUN) for line in self.commands()]

    def commands(self):
        return self.code.replace("\\\n", "").splitlines()

    @property
    def is_command(self):
        if self.language == "sh":
            return not any(self.lines_not_run())
        return self.language == "python" and (self.page, "python") not in PROGRAMS

    @property
    def has_rule(self):
        return (
            self.is_command
            or self.language == "json"
            or (self.page, self.language) in PROGRAMS
            or (self.language == "sh" and all(self.lines_not_run()))
            or (self.language == "text" and self.code.startswith(EQUATIONS))
        )


def blocks_of(page, text):
    blocks, end = [], 0
    for found in re.finditer(r"^ *(```+|~~~+)(.*)\n((?s:.*?))^ *\1", text, re.MULTILINE):
        adjoins = blocks and blocks[-1].is_command and not text[end : found.start()].strip()
        if found[2] == "text" and adjoins:
            blocks[-1].prints = found[3]
        else:
            blocks.append(Block(page, text.count("\n", 0, found.start()) + 1, found[2], found[3]))
        end = found.end()
    return blocks


BLOCKS = [block for page in PAGES for block in blocks_of(page.name, page.read_text("utf-8"))]
