"""Timing contestants side by side, and counting only those whose answers agree."""

import gc
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

OURS = "glm-service"
AGREEMENT = 1e-6
ROUNDS = 5
PATIENCE = 6.0
"""A peer that has used this many seconds, or twice that in one round, sits out the rest."""


@dataclass(frozen=True)
class Timed:
    """An answer from a contestant that measures its own time, such as R."""

    seconds: float
    answer: ArrayLike


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    target: str
    met: bool | None
    """None where there is no target."""


Contestant = Callable[[], Timed | ArrayLike]


def gap(answer: ArrayLike, reference: ArrayLike) -> float:
    """The largest difference: relative above 1, absolute below."""
    got, wanted = np.ravel(answer), np.ravel(reference)
    return float(np.max(np.abs(got - wanted) / np.maximum(1, np.abs(wanted))))


def measure(contestant: Contestant) -> Timed:
    gc.collect()
    time.sleep(0.1)  # the last contestant's BLAS threads spin for a moment after their work
    began = time.perf_counter()
    answer = contestant()
    return answer if isinstance(answer, Timed) else Timed(time.perf_counter() - began, answer)


def loosest(fit: Callable[[float], ArrayLike], reference: ArrayLike) -> Contestant:
    """A peer at the loosest of its tolerances that agrees, which is its best chance."""
    for tolerance in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10):
        if gap(fit(tolerance), reference) <= AGREEMENT:
            break
    return lambda: fit(tolerance)


def race(contestants: Mapping[str, Contestant], agreement: float = AGREEMENT) -> dict[str, float]:
    """Each one's best time over interleaved rounds. The first one's answer is the standard."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    reference = None
    for _ in range(ROUNDS):
        for name in list(times):
            if name != OURS and sum(times[name]) > PATIENCE * (1 if len(times[name]) > 1 else 2):
                continue
            result = measure(contestants[name])
            reference = result.answer if reference is None else reference
            difference = gap(result.answer, reference)
            if difference <= agreement:
                times[name].append(result.seconds)
            else:
                print(f"  {name} does not count: it differs by {difference:.1e}", flush=True)
                del times[name]
    return {name: min(seconds) for name, seconds in times.items()}


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def versus(work: str, times: Mapping[str, float], targets: Mapping[str, float]) -> Row:
    """A row for a race. `targets` are ratios to reach, by peer; "fastest peer" is one too."""
    peers = dict(sorted(((n, t) for n, t in times.items() if n != OURS), key=lambda item: item[1]))
    ratios = {name: seconds / times[OURS] for name, seconds in peers.items()}
    shown = [f"{name} {duration(peers[name])} ({ratio:.1f}×)" for name, ratio in ratios.items()]
    ratios["fastest peer"] = min(ratios.values(), default=0.0)
    return Row(
        work,
        "; ".join([f"**{duration(times[OURS])}**", *shown]),
        ", ".join(f"{factor:g}× {name}" for name, factor in targets.items()) or "none",
        all(ratios.get(name, 0) >= factor for name, factor in targets.items()) if targets else None,
    )
