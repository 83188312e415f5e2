"""From the bytes of a file or a request to a fitted logit, against polars and scikit-learn."""

import io
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import orjson
import polars as pl
from sklearn.linear_model import LogisticRegression

from benchmarks.speed.problems import estimates, make
from benchmarks.speed.race import OURS, Row, duration, loosest, race, versus
from benchmarks.speed.servers import Client, encode, serving

WIDTH = 16
DECIMALS = 4
NAMES = [f"x{j}" for j in range(WIDTH)]
MODEL = {"formula": "y ~ " + " + ".join(NAMES), "family": "binomial"}


def unrounded(rows: int) -> pl.DataFrame:
    return pl.DataFrame(make("binomial", rows, WIDTH).data).with_columns(pl.col("y").cast(int))


def table(rows: int) -> pl.DataFrame:
    return unrounded(rows).with_columns(pl.col(NAMES).round(DECIMALS))


def with_timestamps(frame: pl.DataFrame) -> pl.DataFrame:
    """Nearly all differ, and they are in no order."""
    seconds = np.random.default_rng(2).integers(10**8, size=len(frame))
    times = np.datetime64("2022-01-01") + seconds.astype("timedelta64[s]")
    return frame.with_columns(at=pl.Series(times.astype(str)))


def _peer(read: Callable[[], pl.DataFrame], tolerance: float) -> list[float]:
    frame = read()
    model = LogisticRegression(C=np.inf, tol=tolerance, max_iter=1000)
    model.fit(frame.select(NAMES).to_numpy(), frame["y"].to_numpy())
    return [*model.intercept_, *model.coef_[0]]


def _upload_and_fit(client: Client, file: bytes) -> list[float]:
    stored = client.call("/v1/datasets", file)["id"]
    return estimates(client.call("/v1/fit", encode({"dataset_id": stored, "model": MODEL})))


def csv() -> Iterator[Row]:
    frame, peer = table(1_000_000), "polars and scikit-learn"
    times = []
    for one in (frame, with_timestamps(frame), unrounded(len(frame))):
        file = one.write_csv().encode()
        with serving() as client:
            ours = partial(_upload_and_fit, client, file)
            theirs = partial(_peer, lambda file=file: pl.read_csv(io.BytesIO(file)))
            times.append(race({OURS: ours, peer: loosest(theirs, ours())}))
    plain, stamped, long = times
    yield versus(f"A CSV of 1,000,000 × {WIDTH}, from upload to a fitted logit", plain, {peer: 1})
    yield Row(
        "The same with an unused column of timestamps",
        f"**{duration(stamped[OURS])}**, {stamped[OURS] / plain[OURS]:.1f}× the time without; "
        f"{peer} {duration(stamped[peer])}",
        "none",
        None,
    )
    yield versus(f"The same with every digit of its doubles, not {DECIMALS} decimals", long, {})


def records() -> Iterator[Row]:
    body = encode({"data": table(100_000).to_dicts(), "model": MODEL})
    peer = "orjson, polars and scikit-learn"
    theirs = partial(_peer, lambda: pl.from_dicts(orjson.loads(body)["data"]))
    with serving() as client:

        def ours() -> list[float]:
            return estimates(client.call("/v1/fit", body))

        times = race({OURS: ours, peer: loosest(theirs, ours())})
    yield versus(f"100,000 JSON records of {WIDTH} numbers, to a fitted logit", times, {peer: 2})
