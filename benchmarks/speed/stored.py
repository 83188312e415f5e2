"""What a call on a large stored dataset costs the server, with no cache (Linux only)."""

import io
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.speed.growth import resident
from benchmarks.speed.race import Row, duration
from benchmarks.speed.servers import Client, encode, serving

SIZES = (10**6, 10**7)
NUMBERS = 9
_BLOCK = 100_000
_ONE_ROW_RATIO = 2
_COLUMN_COPIES = 3


def _csv(rows: int) -> bytes:
    """Nine columns of numbers and one of labels. One block of rows is repeated."""
    random, text = np.random.default_rng(1), io.BytesIO()
    values = np.c_[random.normal(size=(_BLOCK, NUMBERS)), random.integers(50, size=_BLOCK)]
    np.savetxt(text, values, "%.3f," * NUMBERS + "g%d")
    header = ",".join([*(f"x{at}" for at in range(NUMBERS)), "group\n"])
    return header.encode() + text.getvalue() * (rows // _BLOCK)


def _cost(client: Client, call: Callable[[], object], times: int) -> tuple[float, int]:
    """The processor seconds of one call, and the peak memory above that before it."""
    process = psutil.Process(client.pid)
    Path(f"/proc/{client.pid}/clear_refs").write_text("5")
    idle, began = resident("VmRSS", client.pid), sum(process.cpu_times()[:2])
    for _ in range(times):
        call()
    return (sum(process.cpu_times()[:2]) - began) / times, resident("VmHWM", client.pid) - idle


def _calls(client: Client, dataset: dict[str, object]) -> list[Callable[[], object]]:
    fit = encode({"dataset_id": dataset["id"], "model": {"formula": "x0 ~ x1"}})
    row = f"/v1/datasets/{dataset['id']}/rows?limit=1&offset={_BLOCK - 1}"
    return [partial(client.call, row), partial(client.call, "/v1/fit", fit)]


def _costs(rows: int) -> list[tuple[float, int]]:
    """Of the upload, one row and the fit. The upload has a server of its own."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"data_dir": folder, "workers": 1, "job_workers": 0, "cache_bytes": 0}
        with serving(**settings) as client:
            small = client.call("/v1/datasets", _csv(_BLOCK))
            upload = _cost(client, partial(client.call, "/v1/datasets", _csv(rows)), 1)
            large = client.call("/v1/datasets")["items"][0]
        with serving(**settings) as client:
            for warm_up in _calls(client, small):
                warm_up()
            row, fit = _calls(client, large)
            return [upload, _cost(client, row, 20), _cost(client, fit, 2)]


def reading() -> Iterator[Row]:
    upload, row, fit = zip(*map(_costs, SIZES), strict=True)

    def shown(costs: tuple[tuple[float, int], ...]) -> str:
        less, more = (f"{duration(seconds)} and {size / 1e6:.0f} MB" for seconds, size in costs)
        return f"**{more}** (a tenth of the rows: {less})"

    yield Row(
        "One row, or a fit of two columns, from a stored dataset of 10 million rows and 10 "
        "columns: the server's processor time and added memory",
        f"The row {shown(row)}; the fit {shown(fit)}",
        "in proportion to what is read",
        row[1][0] <= _ONE_ROW_RATIO * row[0][0]
        and fit[1][0] <= 12 * fit[0][0]
        and fit[1][1] <= _COLUMN_COPIES * 2 * 8 * SIZES[1],
    )
    size = len(_csv(_BLOCK)) * SIZES[1] / _BLOCK
    yield Row(f"Uploading it as {size / 1e6:.0f} MB of CSV, likewise", shown(upload), "none", None)
