"""Run the speed benchmarks, all or those named, and print the table of docs/performance.md."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks.speed import (
    absorbed,
    additive,
    clusters,
    families,
    fits,
    groups,
    growth,
    mixed,
    models,
    refits,
    report,
    requests,
    stored,
    streamed,
    uploads,
)
from service.engine.numerics import kernel

BENCHMARKS = {
    "long": fits.long,
    "factors": fits.factors,
    "levels": families.levels,
    "links": families.other_links,
    "tweedie": families.tweedie,
    "wide": fits.wide,
    "bootstrap": refits.bootstrap,
    "leave-one-out": refits.leave_one_out,
    "profiles": refits.profiles,
    "long-bootstrap": refits.long_bootstrap,
    "groups": groups.by_group,
    "http": requests.fits,
    "csv": uploads.csv,
    "records": uploads.records,
    "clusters": clusters.least_squares,
    "report": report.of_a_logit,
    "prediction": requests.prediction,
    "memory": growth.memory,
    "scaling": growth.scaling,
    "stored": stored.reading,
    "workers": refits.workers,
    "start": requests.start,
    "models": models.types,
    "gam": additive.binomial,
    "lasso": models.lasso,
    "lasso-factor": models.lasso_with_factor,
    "mixed": mixed.fits,
    "streamed": streamed.fits,
    "absorbed": absorbed.fits,
}
VERDICTS = {True: "yes", False: "**no**", None: ""}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"from: {', '.join(BENCHMARKS)}")
    parser.add_argument("--no-kernel", action="store_true", help="in process, use NumPy alone")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    kernel.enabled = kernel.enabled and not arguments.no_kernel
    peers = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scikit-learn", "glum", "statsmodels"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, kernel {kernel.enabled}; {peers}\n")
    print("| Work | Ours; each peer that agrees | Target | Met |\n| --- | --- | --- | --- |")
    for name in arguments.names or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(
                f"| {row.work} | {row.measured} | {row.target} | {VERDICTS[row.met]} |", flush=True
            )


if __name__ == "__main__":
    main()
