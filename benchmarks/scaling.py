"""How the time of every model type's fit, and of every analysis of a logit, grows with the rows.

    python benchmarks/scaling.py
    python benchmarks/scaling.py --only gam roc --seconds 60

Times are of the processor, on one thread, after a small run that pays for the imports. Work is
stopped at its first checkpoint after `--seconds`, and its figures are then marked as lower bounds.
"""

import argparse
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import service
from benchmarks.checkpoints import OF_A_MODEL, OF_DATA, large_data
from service.engine.base.deadline import Stopped, watched
from service.engine.base.errors import InputError
from service.engine.base.threads import set_thread_count
from tests.support.model_examples import MODELS

WARMING_ROWS = 1600
# Box-Cox needs a positive response.
OF_A_LOGIT = {name: options for name, options in OF_A_MODEL.items() if name != "box-cox"}


@cache
def data(rows):
    return large_data(rows, None)


def fitting(name, rows):
    fields = dict(MODELS[name])
    return partial(service.fit, data(rows), fields.pop("formula"), **fields)


@cache
def logit(rows):
    return fitting("glm", rows)()


def of_the_logit(name, options, rows):
    new = {"new_data": data(rows)} if name in ("predict", "validate") else {}
    return partial(logit(rows).analyse, name, **options, **new)


def of_data(name, options, rows):
    return partial(service.analyse, name, data=data(rows), **options)


def cases():
    """Each name, with what makes its work for a number of rows."""
    for name in MODELS:
        yield name, partial(fitting, name)
    for name, options in (OF_A_LOGIT | {"validate": {}}).items():
        yield name, partial(of_the_logit, name, options)
    for name, options in OF_DATA:
        yield f"{name} {options.get('method', '')}".strip(), partial(of_data, name, options)


def timed(work, most_seconds):
    """The seconds, and '>' if the work was stopped."""
    began = time.process_time()

    def watcher():
        if time.process_time() - began > most_seconds:
            raise Stopped

    try:
        with watched(watcher):
            work()
    except Stopped:
        return time.process_time() - began, ">"
    return time.process_time() - began, ""


def cells(make, sizes, most_seconds, logit_seconds):
    timed(make(WARMING_ROWS), most_seconds)
    small, stopped = timed(make(sizes[0]), most_seconds)
    if stopped:
        return f">{small:.2f} | not tried | |"
    large, mark = timed(make(sizes[1]), most_seconds)
    ratios = f"{mark}{large / small:.1f} | {mark}{large / logit_seconds:.1f}"
    return f"{small:.2f} | {mark}{large:.2f} | {ratios}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--only", nargs="*", help="model types and analyses")
    arguments = parser.parse_args()
    set_thread_count(1)
    warnings.simplefilter("ignore", service.FitWarning)
    small, large = arguments.rows
    logit(large)
    logit_seconds, _ = timed(fitting("glm", large), float("inf"))
    print(f"| Work | {small:,} rows, s | {large:,} rows, s | Growth | In fits of the logit |")
    print("| --- | --- | --- | --- | --- |")
    for name, make in cases():
        if not arguments.only or name.split()[0] in arguments.only:
            try:
                found = cells(make, arguments.rows, arguments.seconds, logit_seconds)
            except InputError as refusal:
                found = f"refused: {refusal.code} | | |"
            print(f"| {name} | {found} |", flush=True)


if __name__ == "__main__":
    main()
