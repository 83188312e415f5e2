"""Least squares with clustered errors, from a stored dataset over HTTP, against fixest."""

from collections.abc import Iterator

import numpy as np

from benchmarks.speed import r
from benchmarks.speed.race import OURS, Row, race, versus
from benchmarks.speed.servers import encode, serving

ROWS, WIDTH, CLUSTERS = 1_000_000, 16, 1000
SCALE = 1000
"""Standard errors are compared in thousandths, so that their agreement is relative."""


def least_squares() -> Iterator[Row]:
    random = np.random.default_rng(11)
    x, groups = random.standard_normal((WIDTH, ROWS)).round(3), random.integers(CLUSTERS, size=ROWS)
    noise = random.standard_normal(CLUSTERS)[groups] + random.standard_normal(ROWS)
    columns = {f"x{j}": column for j, column in enumerate(x)}
    formula = "y ~ " + " + ".join(columns)
    columns |= {"y": (random.normal(0, 0.3, WIDTH) @ x + noise).round(3), "g": groups}
    r.load(columns, r.FIXEST)
    r.evaluate("library(fixest); setFixest_nthreads(0); d$g <- as.integer(d$g); 0", r.FIXEST)
    peer = r.contestant(f"{SCALE} * se(feols({formula}, d, cluster = ~g))", r.FIXEST)
    with serving() as client:
        stored = client.call("/v1/datasets", encode(columns))["id"]
        options = {"model": {"formula": formula}, "cluster": "g", "covariance": "HC1"}
        body = encode({"dataset_id": stored, **options})

        def ours() -> list[float]:
            rows = client.call("/v1/fit", body)["coefficients"]
            return [SCALE * row["std_error"] for row in rows]

        times = race({OURS: ours, "R fixest": peer})
    work = f"Least squares, 1,000,000 × {WIDTH}, 1,000 clusters, stored dataset over HTTP"
    yield versus(work, times, {"R fixest": 3})
