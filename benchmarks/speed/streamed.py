"""A logit on Parquet files that are larger than the memory, in a fresh process."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed.race import Row, duration
from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.settings import Settings
from service.sources.folder import Folder
from service.sources.linking import make_link

FILE_ROWS, WIDTH, CONTAINER = 10**6, 7, 2**31


def _write(folder: Path, files: int) -> None:
    folder.mkdir()
    for at in range(files):
        random = np.random.default_rng(at)
        x = random.normal(size=(WIDTH, FILE_ROWS))
        y = random.logistic(size=FILE_ROWS) < np.linspace(-0.5, 0.5, WIDTH) @ x - 1
        columns = {f"x{index}": values for index, values in enumerate(x)}
        pq.write_table(pa.table(columns | {"y": 1.0 * y}), folder / f"{at:03}.parquet")


def _measure(folder: Path) -> dict[str, float]:
    """Seconds on the clock and of the processor, of the fit and then of one plain reading."""
    limits = Settings(total_memory_bytes=CONTAINER, workers=1).limits
    data = make_link(Folder("lake", folder.parent), folder.name).dataset
    body = {"data": data, "model": {"formula": "y ~ .", "family": "binomial"}}
    found = {}
    for name, work in (
        ("fit", Call(analyses()["fit"], body, Environment(limits)).run),
        ("read", lambda: [len(pq.ParquetFile(file).read()) for file in folder.iterdir()]),
    ):
        clock, processor = time.perf_counter(), time.process_time()
        work()
        found[name] = time.perf_counter() - clock
        found[f"{name} processor"] = time.process_time() - processor
    return found | {"bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}


def _apart(files: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as root:
        _write(Path(root, "rows"), files)
        command = [sys.executable, "-m", __name__, str(Path(root, "rows"))]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def fits() -> Iterator[Row]:
    few, many = _apart(6), _apart(60)
    readings = many["fit"] / many["read"]
    yield Row(
        "Logit on 60 million rows of Parquet, with the defaults of a 2 GiB container",
        f"**{duration(many['fit'])}**, {readings:.1f} plain readings; {many['bytes'] / 1e6:.0f} MB",
        "at most 6 readings, within 2 GiB",
        readings <= 6 and many["bytes"] <= CONTAINER,
    )
    longer, larger = many["fit"] / few["fit"], many["bytes"] / few["bytes"]
    yield Row(
        "The same, against 6 million rows",
        f"time {longer:.1f}×, memory {larger:.2f}×",
        "at most 11×, and the same memory",
        longer <= 11 and larger <= 1.1,
    )


if __name__ == "__main__":
    print(json.dumps(_measure(Path(sys.argv[1]))))
