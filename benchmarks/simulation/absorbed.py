"""The settings for absorbed factors: each group has an effect, and so has each time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.simulation import worlds as w
from benchmarks.simulation.mixed import world
from benchmarks.simulation.setting import FEW_SAMPLES, SAMPLES, Ask, Setting, covers
from benchmarks.simulation.worlds import Rows, X, Z

MODEL = {"formula": "y ~ x + z", "absorb": ["g", "t"]}


def setting(
    name: str,
    response: Callable[[Rows], np.ndarray],
    model: dict[str, str],
    why: str = "",
    request: dict[str, str] | None = None,
    **shape: float,
) -> Setting:
    body = {"model": MODEL | model, **(request or {})}
    ask = Ask("fit", body, covers("coefficients", {"x": X, "z": Z}))
    samples = FEW_SAMPLES if why else SAMPLES
    return Setting(name, replace(world(response), **shape), (ask,), why, not why, samples)


CLUSTERED = {"cluster": "g", "covariance": "HC1"}
SETTINGS = (
    setting("absorbed", w.normal, {}),
    setting(
        "absorbed, serial, clustered", w.normal, {}, "", CLUSTERED, serial=0.7, rows=800, groups=80
    ),
    setting("Poisson absorbed", w.poisson, {"family": "poisson"}, rows=800),
    setting("gamma absorbed", w.gamma, {"family": "gamma", "link": "log"}),
    setting("binomial absorbed, 40 rows each", w.binary, {"family": "binomial"}, rows=1600),
    setting(
        "binomial absorbed, 4 rows each",
        w.binary,
        {"family": "binomial"},
        "incidental_parameters",
        rows=2000,
        groups=500,
    ),
)
