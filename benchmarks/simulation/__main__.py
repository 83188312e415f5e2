"""Runs the settings and prints the table of docs/simulation.md.

    python -m benchmarks.simulation [--scale 1] [--seed 1] [--detail] [NAME ...]

Exits with 1 if a setting misses that is not known to.
"""

import argparse
import sys
import time

from benchmarks.simulation import absorbed, bootstraps, covariances, intervals, mixed, sizes
from benchmarks.simulation.setting import simulate
from service.engine.base.threads import set_thread_count

SETTINGS = (
    *intervals.SETTINGS,
    *mixed.SETTINGS,
    *absorbed.SETTINGS,
    *covariances.SETTINGS,
    *bootstraps.SETTINGS,
    *sizes.SETTINGS,
)
KNOWN_MISSES = {
    "gaussian, clusters not named": "nothing that was sent shows the clusters",
    "quasipoisson, quadratic variance": "at the warning's threshold",
    "gaussian, 40 rows, HC0": "at the warning's threshold; HC3 holds",
    "hurdle, 50 clusters": "at the warning's threshold",
    "quantile 0.9": "the density in a tail is estimated roughly",
    "bootstrap: binomial, 80 rows": "`basic` and `normal` cover too often",
    "bootstrap: unequal variances, 200 rows": "`bca` is too short",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the settings whose names hold one of these")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of samples")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--detail", action="store_true", help="list each check and each warning")
    options = parser.parse_args()
    chosen = [one for one in SETTINGS if any(name in one.name for name in options.names or [""])]
    if not chosen:
        parser.error("no setting has such a name")
    set_thread_count(1)
    print("| Setting | Samples | Holds, % | Warned, % | Verdict |")
    print("| --- | ---: | ---: | ---: | --- |")
    failed = False
    for setting in chosen:
        started = time.process_time()
        tally = simulate(setting, options.scale, options.seed)
        failed |= bool(tally.faults) and setting.name not in KNOWN_MISSES
        print(tally.row(KNOWN_MISSES.get(setting.name)), flush=True)
        if options.detail:
            print(f"    {time.process_time() - started:.1f} s; {tally.detail()}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
