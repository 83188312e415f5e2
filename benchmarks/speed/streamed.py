"""A logit on Parquet files that are larger than the memory: on one machine, and on Dask."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from logging import ERROR
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed.growth import resident
from benchmarks.speed.race import AGREEMENT, Row, Timed, duration, gap, measure
from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.engine.base.arrays import FloatArray
from service.engine.streaming.parts import PartMap
from service.jobs.checkpoints import Checkpoints
from service.jobs.cluster import Cluster
from service.jobs.passes import JobPasses
from service.settings import Settings
from service.sources.folder import Folder
from service.sources.linking import make_link

FILE_ROWS, WIDTH, CONTAINER = 10**6, 7, 2**31
ROUNDS = 3


def _write(folder: Path, files: int) -> None:
    folder.mkdir()
    for at in range(files):
        random = np.random.default_rng(at)
        x = random.normal(size=(WIDTH, FILE_ROWS))
        y = random.logistic(size=FILE_ROWS) < np.linspace(-0.5, 0.5, WIDTH) @ x - 1
        columns = {f"x{index}": values for index, values in enumerate(x)}
        pq.write_table(pa.table(columns | {"y": 1.0 * y}), folder / f"{at:03}.parquet")


def _fit(folder: Path, passes: PartMap | None = None) -> Callable[[], dict[str, Any]]:
    limits = Settings(total_memory_bytes=CONTAINER, workers=1).limits
    data = make_link(Folder("lake", folder.parent), folder.name).dataset
    body = {"data": data, "model": {"formula": "y ~ .", "family": "binomial"}}
    return Call(analyses()["fit"], body, Environment(limits, part_map=passes)).run


def _measure(folder: Path) -> dict[str, float]:
    """Seconds on the clock and of the processor, of the fit and then of one plain reading."""
    found = {}
    for name, work in (
        ("fit", _fit(folder)),
        ("read", lambda: [len(pq.ParquetFile(file).read()) for file in folder.iterdir()]),
    ):
        clock, processor = time.perf_counter(), time.process_time()
        work()
        found[name] = time.perf_counter() - clock
        found[f"{name} processor"] = time.process_time() - processor
    return found | {"bytes": resident("VmHWM")}


def _apart(folder: Path) -> dict[str, float]:
    """The least times and the most memory of a few fresh processes."""
    command = [sys.executable, "-m", __name__, str(folder)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(ROUNDS)]
    return {key: (max if key == "bytes" else min)(run[key] for run in runs) for key in runs[0]}


def _on_one_machine(few: dict[str, float], many: dict[str, float], files: int) -> Iterator[Row]:
    readings = many["fit"] / many["read"]
    yield Row(
        f"Logit on {files} million rows of Parquet, with the defaults of a 2 GiB container",
        f"**{duration(many['fit'])}**, {readings:.1f} plain readings; {many['bytes'] / 1e6:.0f} MB"
        f"; of the processor {duration(many['fit processor'])}, "
        f"and {duration(many['read processor'])} for the reading",
        "at most 6 readings, within 2 GiB",
        readings <= 6 and many["bytes"] <= CONTAINER,
    )
    longer, larger = many["fit"] / few["fit"], many["bytes"] / few["bytes"]
    yield Row(
        "The same, against a tenth of the rows",
        f"time {longer:.1f}×, memory {larger:.2f}×",
        "at most 11×, and the same memory",
        longer <= 11 and larger <= 1.1,
    )


def _as_a_job(folder: Path, address: str) -> Timed:
    """With a job's passes, from its connection to the scheduler on."""
    with closing(Cluster(address)) as cluster:
        passes = JobPasses(Checkpoints(lambda *_: None, {}, bytes), cluster)
        fit = _fit(folder, passes)
        timed = measure(lambda: [row["estimate"] for row in fit()["coefficients"]])
    if passes.lost_pools:
        raise RuntimeError(f"The fit ran without {passes.lost_pools}")
    return timed


def _rows_of(file: Path) -> FloatArray:
    return np.array([np.ones(FILE_ROWS), *pq.ParquetFile(file).read(use_threads=False).columns]).T


def _dask_glm(folder: Path) -> FloatArray:
    """By Newton's method, its quickest, and with the rows kept in memory if there is room."""
    import dask
    import dask.array as da
    from dask_glm.algorithms import newton

    read, shape = dask.delayed(_rows_of), (FILE_ROWS, WIDTH + 2)
    rows = da.concatenate([da.from_delayed(read(x), shape, float) for x in folder.iterdir()])
    if 2 * rows.nbytes < psutil.virtual_memory().available:
        rows = rows.persist()
    return newton(rows[:, :-1], rows[:, -1], tol=1e-3, normalize=False)


def _on_dask(few: Path, many: Path) -> Row:
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    ours = {}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=0, threads_per_worker=1, silence_logs=ERROR, **options) as cluster,
        Client(cluster) as client,
    ):
        for workers in (1, 2):
            cluster.scale(workers)
            client.wait_for_workers(workers)
            _as_a_job(few, cluster.scheduler_address)  # The workers import the service.
            runs = (_as_a_job(many, cluster.scheduler_address) for _ in range(ROUNDS))
            ours[workers] = min(runs, key=lambda run: run.seconds)
        _dask_glm(few)
        peer = measure(lambda: _dask_glm(many))
    if gap(ours[1].answer, ours[2].answer):
        raise RuntimeError("The estimates depend on the number of workers")
    one, two = ours[1].seconds, ours[2].seconds
    shown = f"**{duration(two)}**, {one / two:.2f}× one worker's {duration(one)}"
    if gap(peer.answer, ours[2].answer) <= AGREEMENT:
        shown += f"; dask-glm on both {duration(peer.seconds)} ({peer.seconds / two:.1f}×)"
    else:
        shown += "; dask-glm differs"
    return Row("The same on two Dask workers", shown, "1.7× one worker", one / two >= 1.7)


def fits(files: int = 60) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as root:
        few, many = Path(root, "few"), Path(root, "many")
        _write(many, files)
        few.mkdir()
        for file in sorted(many.iterdir())[: files // 10]:
            (few / file.name).hardlink_to(file)
        os.sync()  # Otherwise the writing goes on beside the first fits.
        yield from _on_one_machine(_apart(few), _apart(many), files)
        yield _on_dask(few, many)


if __name__ == "__main__":
    print(json.dumps(_measure(Path(sys.argv[1]))))
