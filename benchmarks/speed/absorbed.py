"""Two absorbed factors at a million rows, with clustered standard errors, against fixest."""

import os
from collections.abc import Iterator

import numpy as np

import service
from benchmarks.speed import r
from benchmarks.speed.race import OURS, Row, race, versus

ROWS, WIDTH = 1_000_000, 5
TERMS = " + ".join(f"x{j}" for j in range(WIDTH))
CASES = (
    ("Least squares", "y", "gaussian", "feols", 1.5),
    ("Poisson", "count", "poisson", "fepois", 2),
)


def data() -> dict[str, np.ndarray]:
    random = np.random.default_rng(17)
    x = random.standard_normal((WIDTH, ROWS))
    a, b = random.integers(30_000, size=ROWS), random.integers(1000, size=ROWS)
    effects = random.normal(0, 0.4, 30_000)[a] + random.normal(0, 0.3, 1000)[b]
    signal = random.normal(0, 0.2, WIDTH) @ x + effects
    return {f"x{j}": column for j, column in enumerate(x)} | {
        "y": signal + random.standard_normal(ROWS),
        "count": random.poisson(np.exp(signal)) * 1.0,
        "a": a * 1.0,
        "b": b * 1.0,
    }


def fits() -> Iterator[Row]:
    """fixest is not in Debian, so it may be in another R, which `FIXEST_RSCRIPT` names."""
    program, columns = os.environ.get("FIXEST_RSCRIPT", "Rscript"), data()
    r.load(columns, program)
    loaded = r.evaluate(f"library(fixest); setFixest_nthreads({os.cpu_count()}); 0", program)
    if loaded.answer != [0]:
        raise SystemExit("Set FIXEST_RSCRIPT to an Rscript that has fixest.")
    for name, response, family, function, target in CASES:
        model = {"formula": f"{response} ~ {TERMS}", "family": family, "absorb": ["a", "b"]}
        call = f"m <- {function}({model['formula']} | a + b, d, cluster = ~a); c(coef(m), se(m))"

        def ours(model=model):
            fit = service.analyse("fit", data=columns, model=model, cluster="a", covariance="HC1")
            return [row[key] for key in ("estimate", "std_error") for row in fit["coefficients"]]

        times = race({OURS: ours, "R fixest": r.contestant(call, program)})
        work = f"{name}, absorbing 30,000 and 1,000 levels, clustered, 1,000,000 × {WIDTH}"
        yield versus(work, times, {"R fixest": target})
