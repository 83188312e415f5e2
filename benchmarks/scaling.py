"""How the time of every model type's fit, and of every analysis, grows with the rows.

    python benchmarks/scaling.py
    python benchmarks/scaling.py --only gam roc --seconds 60
    python benchmarks/scaling.py --of ordinal mixed --only anova intervals

Times are of the processor, on one thread, from data that has been read, after a small run that pays
for the imports. Work is stopped at its first checkpoint after `--seconds`, and its figures are then
marked as lower bounds. The guess is that by which the service refuses a direct call as too slow.
"""

import argparse
import math
import sys
import time
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.checkpoints import OF_A_MODEL, OF_DATA, large_data
from service.analyses.core.catalogue import Call, analyses
from service.data.shapes import from_python
from service.engine.base.deadline import Stopped, watched
from service.engine.base.errors import InputError
from service.engine.base.threads import set_thread_count
from service.engine.models import MODEL_TYPES
from service.local.calls import holding
from tests.support.model_examples import MODELS

WARMING_ROWS = 1600
ROUNDS, PATIENCE = 3, 1.5
"""Work keeps its best of so many rounds, or of those that begin within so many seconds."""
# A forest's time is that of its trees, one after another.
FITS = MODELS | {"random_forest": MODELS["random_forest"] | {"trees": 2}}
OF_A_FIT = {name: options for name, options in OF_A_MODEL.items() if name != "box-cox"}
OF_A_FIT |= {"validate": {}}
OF_THE_DATA = [
    *OF_DATA,
    ("box-cox", {"model": {"formula": "share ~ x + z + group"}}),
    ("transform", {"formula": "y ~ x + z", "method": "avas"}),
    ("smooth", {"x": "row", "y": "y", "method": "wavelet"}),
]


class Timing(NamedTuple):
    seconds: float
    mark: str
    """'>' if the work was stopped."""
    guess: float


@cache
def data(rows):
    return from_python(large_data(rows, None) | {"row": list(range(rows))})


def of_data(name, options, rows):
    return Call(analyses()[name], {"data": data(rows), **options})


def fitting(model, rows):
    return of_data("fit", {"model": FITS[model]}, rows)


@cache
def stored(model, rows):
    call = fitting(model, rows)
    call.run()
    return holding(call.context.to_save(baseline=False))


def of_a_fit(model, name, options, rows):
    new = {"new_data": data(rows)} if name in ("predict", "validate") else {}
    return Call(analyses()[name], {"model_id": "0", **options, **new}, stored(model, rows))


def cases(models):
    """Each name and label, and what makes its call for a number of rows and its cost's unit."""
    for model in FITS:
        yield model, model, partial(fitting, model), "glm"
    for model in models:
        for name, options in OF_A_FIT.items():
            yield name, f"{name} of {model}", partial(of_a_fit, model, name, options), model
    for name, options in OF_THE_DATA:
        label = f"{name} {options.get('method', '')}".strip()
        yield name, label, partial(of_data, name, options), "glm"


def timed(call, most_seconds):
    began, guess = time.process_time(), math.nan

    def watcher():
        if time.process_time() - began > most_seconds:
            raise Stopped

    try:
        with watched(watcher):
            guess = call.check()
            call.run()
    except Stopped:
        return Timing(time.process_time() - began, ">", guess)
    return Timing(time.process_time() - began, "", guess)


def best(make, rows, most_seconds):
    rounds = []
    while len(rounds) < ROUNDS and sum(one.seconds for one in rounds) < PATIENCE:
        rounds.append(timed(make(rows), most_seconds))
    return min(rounds)


@cache
def fit_seconds(model, rows):
    return best(partial(fitting, model), rows, math.inf).seconds


def cells(make, unit, sizes, most_seconds):
    timed(make(WARMING_ROWS), most_seconds)
    small = best(make, sizes[0], most_seconds)
    if small.mark:
        return f">{small.seconds:.2f} | not tried | | |"
    seconds, mark, guess = best(make, sizes[1], most_seconds)
    growth, cost = seconds / small.seconds, seconds / fit_seconds(unit, sizes[1])
    figures = (f"{mark}{seconds:.2f}", f"{mark}{growth:.1f}", f"{mark}{cost:.1f}", f"{guess:.2f}")
    return " | ".join([f"{small.seconds:.3f}", *figures])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--only", nargs="*", help="model types and analyses")
    parser.add_argument("--of", nargs="+", default=["glm"], choices=FITS, help="models to analyse")
    arguments = parser.parse_args()
    work = list(cases(arguments.of))
    if left_out := {*MODEL_TYPES, *analyses()} - {"fit", *(name for name, *_ in work)}:
        sys.exit(f"This script does not time {', '.join(sorted(left_out))}.")
    set_thread_count(1)
    small, large = arguments.rows
    print(f"| Work | {small:,} rows, s | {large:,} rows, s | Growth | In fits | Guess, s |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, label, make, unit in work:
        if not arguments.only or name in arguments.only:
            try:
                found = cells(make, unit, arguments.rows, arguments.seconds)
            except InputError as refusal:
                found = f"refused: {refusal.code} | | | |"
            print(f"| {label} | {found} |", flush=True)


if __name__ == "__main__":
    main()
