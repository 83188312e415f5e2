"""One R process that stays alive, so that its turns interleave with the others'."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.speed.race import Contestant, Timed

FIXEST = os.environ.get("FIXEST_RSCRIPT", "Rscript")
"""The Rscript that has fixest, which Debian does not package."""
LOOP = """
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  invisible(gc())
  began <- Sys.time()
  answer <- tryCatch(suppressWarnings(suppressMessages(eval(parse(text = line)))),
                     error = function(e) { message(conditionMessage(e)); NaN })
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat("\\n@", seconds, sprintf("%.17g", as.numeric(answer)), "\\n")
  flush(stdout())
}
"""


@cache
def _process(program: str) -> subprocess.Popen[str]:
    if shutil.which(program) is None:
        raise SystemExit("The benchmarks need R: see docs/performance.md for its packages.")
    pipe = subprocess.PIPE
    return subprocess.Popen([program, "-e", LOOP], stdin=pipe, stdout=pipe, text=True)


def evaluate(code: str, program: str = "Rscript") -> Timed:
    """The numbers that one line of R gives, timed inside R."""
    process = _process(program)
    print(code, file=process.stdin, flush=True)
    line = next(line for line in process.stdout if line.startswith("@"))
    seconds, *answer = (float(word.replace("NA", "nan")) for word in line.split()[1:])
    return Timed(seconds, answer)


def contestant(code: str, program: str = "Rscript") -> Contestant:
    return lambda: evaluate(code, program)


def load(data: Mapping[str, ArrayLike], program: str = "Rscript") -> None:
    """Make these numeric columns R's data frame `d`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "columns")
        values = np.array(list(data.values()), dtype=np.float64)
        values.tofile(path)
        names = ", ".join(f'"{name}"' for name in data)
        table = f'matrix(readBin("{path}", "double", {values.size}), ncol = {len(values)})'
        evaluate(f"d <- setNames(as.data.frame({table}), c({names})); 0", program)
