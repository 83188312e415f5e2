"""Large fits of the other families and links, over HTTP from a stored dataset."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.speed import r
from benchmarks.speed.fits import coefficients, make_glum
from benchmarks.speed.problems import estimates, make, many_levels, with_factors
from benchmarks.speed.race import OURS, Contestant, Row, loosest, race, versus
from benchmarks.speed.servers import encode, serving

ROWS = 1_000_000


@contextmanager
def _stored_fit(data: pd.DataFrame, **model: object) -> Iterator[Contestant]:
    file = io.BytesIO()
    data.to_feather(file, compression="uncompressed")
    with serving() as client:
        stored = client.call("/v1/datasets", file.getvalue())["id"]
        body = encode({"dataset_id": stored, "model": {"formula": "y ~ .", **model}})
        yield lambda: estimates(client.call("/v1/fit", body))


def _against_fixest(work: str, y, columns, call: str, target: float, **model: object) -> Row:
    data = pd.DataFrame({"y": y * 1.0} | {f"x{j}": column for j, column in enumerate(columns)})
    r.load(dict(data), r.FIXEST)
    r.evaluate("fixest::setFixest_nthreads(0); f <- reformulate(names(d)[-1], 'y'); 0", r.FIXEST)
    peer = r.contestant(f"coef(fixest::{call})[seq_along(d)]", r.FIXEST)
    with _stored_fit(data, **model) as ours:
        # At its default tolerances fixest stops after about five digits.
        times = race({OURS: ours, "fixest": peer}, agreement=1e-4)
    return versus(f"{work}, 1,000,000 × 16, over HTTP", times, {"fixest": target})


def other_links() -> Iterator[Row]:
    columns, random = make("binomial", ROWS, 16).columns, np.random.default_rng(2)
    signal = random.standard_normal(16) / 4 @ columns
    events, call = random.random(ROWS) < ndtr(signal - 0.3), "feglm(f, d, binomial('probit'))"
    yield _against_fixest("Probit", events, columns, call, 15, family="binomial", link="probit")
    counts = random.poisson(random.gamma(2, np.exp(0.3 + signal / 2) / 2))
    call = "fenegbin(f, d)"
    family = "negative_binomial"
    yield _against_fixest("Negative binomial", counts, columns, call, 20, family=family)


def tweedie() -> Iterator[Row]:
    random = np.random.default_rng(3)
    frame, signal = with_factors(random, ROWS, 3, (5, 12, 40))
    # A Poisson number of exponential claims, which is the Tweedie distribution of power 1.5.
    root = np.exp(signal / 2)
    y = random.gamma(random.poisson(root / 2), 2 * root)

    def peer(tolerance: float):
        return coefficients(make_glum("tweedie (1.5)", tolerance), frame, y)

    with _stored_fit(frame.assign(y=y), family="tweedie", variance_power=1.5) as ours:
        times = race({OURS: ours, "glum": loosest(peer, ours())})
    work = "Tweedie, 1,000,000 rows, factors of 5, 12 and 40 levels and 3 numbers, over HTTP"
    yield versus(work, times, {"glum": 10})


def levels() -> Iterator[Row]:
    frame, y = many_levels()
    with _stored_fit(frame.assign(y=y), family="poisson") as ours:
        peer = loosest(lambda t: coefficients(make_glum("poisson", t), frame, y), ours())
        times = race({OURS: ours, "glum": peer})
    yield versus("The Poisson model with 460 levels, over HTTP", times, {"glum": 5})
