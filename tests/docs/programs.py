"""Running the code that the guides and the page offer to copy."""

import os
import shutil
import subprocess
import sys

_RUNNERS = {
    "curl": ("sh", "copied.sh"),
    "sh": ("bash", "copied.sh"),
    "python": (sys.executable, "copied.py"),
    "js": ("node", "copied.mjs"),
    "r": ("Rscript", "copied.R"),
}


def has_httr():
    """R is no requirement of the tests, so its code is run only where it is installed."""
    probe = ["Rscript", "-e", "library(httr)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def run_program(language, code, directory, **variables):
    """What it prints."""
    runner, name = _RUNNERS[language.lower()]
    (directory / name).write_text(code, "utf-8")
    environment = os.environ | {"no_proxy": "*", "LC_ALL": "C.UTF-8", **variables}
    done = subprocess.run(
        [runner, name], cwd=directory, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr
    return done.stdout
