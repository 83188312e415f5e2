"""How time and memory grow with the rows. Each measurement has a fresh process (Linux only)."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import service
from benchmarks.speed.problems import make
from benchmarks.speed.race import Row, duration

ANALYSES = ("fit", "residuals", "roc", "anova")
SIZES = (100_000, 1_000_000, 10_000_000)
WIDTH = 20


def resident(field: str, pid: int | str = "self") -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", status)[1])


def _measure(analysis: str, rows: int) -> dict[str, float]:
    """The best time, and the peak memory above the idle process, which counts the data too."""
    warm = make("binomial", 2000, WIDTH)
    service.analyse(analysis, data=warm.data, model=warm.model)
    idle = resident("VmRSS")
    problem = make("binomial", rows, WIDTH)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of making the data
    times = []
    for _ in range(2 if rows > 10**6 else 5):
        began = time.perf_counter()
        service.analyse(analysis, data=problem.data, model=problem.model)
        times.append(time.perf_counter() - began)
    return {"seconds": min(times), "bytes": resident("VmHWM") - idle}


def _apart(analysis: str, rows: int) -> dict[str, float]:
    command = [sys.executable, "-m", __name__, analysis, str(rows)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def memory() -> Iterator[Row]:
    peak, size = _apart("fit", 10**6)["bytes"], 8 * (WIDTH + 1) * 10**6
    yield Row(
        "Peak memory of a 1,000,000 × 20 logit above the idle process, the data included",
        f"**{peak / 1e6:.0f} MB**, {peak / size:.2f}× the data's {size / 1e6:.0f} MB",
        "at most 2×",
        peak <= 2 * size,
    )


def scaling() -> Iterator[Row]:
    for analysis in ANALYSES:
        runs = [_apart(analysis, rows) for rows in SIZES]
        steps = {key: [runs[i + 1][key] / runs[i][key] for i in (0, 1)] for key in runs[0]}
        times = ", ".join(duration(run["seconds"]) for run in runs)
        shown = {key: " and ".join(f"{step:.1f}×" for step in steps[key]) for key in steps}
        yield Row(
            f"`{analysis}` of a logit with 20 columns and 0.1, 1 and 10 million rows",
            f"{times}: time {shown['seconds']}, memory {shown['bytes']}",
            "at most 12× a step",
            max(max(values) for values in steps.values()) <= 12,
        )


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]))))
