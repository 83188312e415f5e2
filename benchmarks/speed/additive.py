"""A large GAM, from a stored dataset over HTTP, against mgcv's fastest method."""

import os
from collections.abc import Iterator

import numpy as np

from benchmarks.speed import r
from benchmarks.speed.race import OURS, Row, race, versus
from benchmarks.speed.servers import encode, serving

ROWS = 1_000_000
FORMULA = "y ~ s(x0) + s(x1) + s(x2) + s(x3)"
AGREEMENT = 1e-4
"""Of the deviance. The peer rounds each column to 1,000 values, and so fits another model."""


def binomial() -> Iterator[Row]:
    random = np.random.default_rng(12)
    x = random.standard_normal((4, ROWS))
    signal = np.sin(2 * x[0]) + 0.3 * x[1] ** 2 + 0.4 * x[2] + 0.5 * np.tanh(2 * x[3]) - 0.5
    columns = {f"x{j}": column for j, column in enumerate(x)}
    columns["y"] = (signal + random.logistic(size=ROWS) > 0) * 1.0
    r.load(columns)
    bam = f"mgcv::bam({FORMULA}, binomial(), d, discrete = TRUE, nthreads = {os.cpu_count()})"
    with serving() as client:
        stored = client.call("/v1/datasets", encode(columns))["id"]
        body = encode({"dataset_id": stored, "model": {"formula": FORMULA, "family": "binomial"}})

        def ours() -> float:
            return client.call("/v1/fit", body)["summary"]["deviance"]

        times = race({OURS: ours, "R bam": r.contestant(f"deviance({bam})")}, AGREEMENT)
    work = "Binomial GAM, 4 smooths, 1,000,000 rows, stored dataset over HTTP"
    yield versus(work, times, {"R bam": 2})
