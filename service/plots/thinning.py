"""Drawing many rows with few marks."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.numerics.long_arrays import BLOCK_ROWS, by_block
from service.engine.numerics.matrix import ones
from service.plots.canvas import Panel

ALL_POINTS = 1500
"""Up to this many rows are all drawn."""
_GRID = (48, 32)
_SAMPLED = 700
_EXTREMES = 20
_CROWD = 400
_LABELLED = 3
_THINNED = "rows are drawn, with the outlying ones kept."
_RUG = 150
_STRIDE = 64
_LINE_POINTS = 1200
_JUST_UNDER = 1 - 1e-12
"""Rounding then leaves the largest value inside the last cell."""
_LEAST_RANGE = 1e-300
"""A number of cells can be divided by this without overflow."""


def largest(values: FloatArray, count: int, sign: int = 1) -> IntArray:
    """The positions of the largest of `sign` × values that are not NaN, the largest first."""
    if len(values) > BLOCK_ROWS:
        # The largest of all are no smaller than those of a sample, and few others are as large.
        some = values[::_STRIDE]
        if len(best := largest(some, count, sign)) == count > 0:
            cut = some[best[-1]]
            beyond = np.flatnonzero(values > cut if sign > 0 else values < cut)
            near = np.union1d(beyond, _STRIDE * best) if len(beyond) < count else beyond
            return near[_largest(sign * values[near], count)]
    return _largest(sign * values, count)


def _largest(values: FloatArray, count: int) -> IntArray:
    known = np.where(np.isnan(values), -np.inf, values)
    top = np.arange(len(known))
    if len(known) > count:
        top = np.argpartition(known, -count)[-count:]
    top = top[np.argsort(-known[top], kind="stable")]
    return top[known[top] > -np.inf]


def _places_in(values: FloatArray, size: float) -> Callable[[FloatArray], FloatArray]:
    """Where some of them are in their range, from 0 to just under `size`.

    Halving keeps the range from overflowing.
    """
    low, high = float(values.min()) / 2, float(values.max()) / 2
    scale = size * _JUST_UNDER / max(high - low, _LEAST_RANGE)
    return lambda some: (some * 0.5 - low) * scale


def _last_in_cells(*axes: tuple[FloatArray, int]) -> IntArray:
    """The position of the last point in each occupied cell of a grid over the values' ranges.

    Each axis has its values and its number of cells.
    """
    places, n_rows = [_places_in(*axis) for axis in axes], len(axes[0][0])
    found = np.full(math.prod(size for _, size in axes), -1)
    for start in range(0, n_rows, BLOCK_ROWS):
        cell: Any = 0
        for (values, size), place in zip(axes, places, strict=True):
            cell = cell * size + place(values[start : start + BLOCK_ROWS]).astype(np.intp)
        found[cell] = np.arange(start, start + len(cell))
    return found[found >= 0]


def one_in_each_step(x: FloatArray, steps: int) -> IntArray:
    """The positions of rows that are spread over the range of x, in its order, with its ends."""
    if np.isnan(x).any():
        known = np.flatnonzero(~np.isnan(x))
        return known[one_in_each_step(x[known], steps)]
    if not len(x):
        return np.empty(0, np.int64)
    found = _last_in_cells((x, steps))
    found[0], top = x.argmin(), x.argmax()
    return found if x[found[-1]] == x[top] else np.append(found, top)


def thin(x: FloatArray, y: FloatArray, priority: FloatArray | None = None) -> IntArray:
    """The positions of the points to draw.

    One point of each occupied cell of a grid keeps the outline and every isolated point, a random
    sample shows where the points are dense, and the extremes are kept in any case.
    """
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.all():
        at = np.flatnonzero(finite)
        return at[thin(x[at], y[at], None if priority is None else priority[at])]
    if len(x) <= ALL_POINTS:
        return np.arange(len(x))
    kept = [
        _last_in_cells(*zip((x, y), _GRID, strict=True)),
        np.random.default_rng(0).choice(len(x), _SAMPLED, replace=False),
        *(largest(values, _EXTREMES, sign) for values in (x, y) for sign in (1, -1)),
        *([] if priority is None else [largest(priority, _EXTREMES)]),
    ]
    return np.unique(np.concatenate(kept))


def scatter(
    panel: Panel,
    x: FloatArray,
    y: FloatArray,
    rows: IntArray,
    weights: FloatArray | None = None,
    priority: FloatArray | None = None,
) -> list[str]:
    """Draw the points, and name the rows of highest `priority`. Returns notes for the reader."""
    shown = thin(x, y, priority)
    sized = weights is not None and np.ptp(weights) > 0
    style = "crowd" if len(shown) > _CROWD else "points"
    sizes = weights[shown] if weights is not None and sized else None
    panel.add("circle", style, x=x[shown], y=y[shown], row=rows[shown], weight=sizes)
    if priority is not None:
        name_rows(panel, x[shown], y[shown], rows[shown], priority[shown])
    return ["Larger points stand for more observations." if sized else "", *left_out(x, y, shown)]


def left_out(x: FloatArray, y: FloatArray, shown: IntArray) -> list[str]:
    undefined = len(x) - int(np.count_nonzero(np.isfinite(x) & np.isfinite(y)))
    notes = [f"Rows with no finite value are not drawn: {undefined:,}."] if undefined else []
    if len(shown) < len(x) - undefined:
        notes.append(f"{len(shown):,} of {len(x):,} {_THINNED}")
    return notes


def merged_notes(notes: Sequence[str]) -> list[str]:
    """The notes of several panels, each once. Their counts of drawn rows differ."""
    kept = [note for note in dict.fromkeys(notes) if not note.endswith(_THINNED)]
    counts = [note for note in dict.fromkeys(notes) if note.endswith(_THINNED)]
    return kept + (counts if len(counts) < 2 else [f"Only some {_THINNED}"])


def name_rows(
    panel: Panel, x: FloatArray, y: FloatArray, rows: IntArray, priority: FloatArray
) -> None:
    """Number the few rows that stand out most, except where two numbers would collide."""
    if not len(x):
        return
    across, up = _places_in(x, 1)(x), _places_in(y, 1)(y)
    named: list[int] = []
    for at in largest(priority, _LABELLED).tolist():
        near = (abs(across[at] - across[named]) < 0.2) & (abs(up[at] - up[named]) < 0.07)
        if not near.any():
            named.append(at)
    for at in named:
        # Towards the middle, so that it stays inside; away from the middle in height.
        align, step = ("left", 7) if across[at] < 0.5 else ("right", -7)
        mark = {"type": "text", "align": align, "dx": step, "dy": 6 if 0.03 < up[at] < 0.4 else -6}
        for style in ("halo", "note"):
            panel.add(mark, style, x=[x[at]], y=[y[at]], text=[f"row {rows[at]}"])
    panel.add("point", "ring", x=x[named], y=y[named])


def strips(panel: Panel, x: FloatArray, y: FloatArray, rows: IntArray) -> list[str]:
    """Points on an axis of categories; x is the place of each one's label, or NaN."""
    shown = thin(x, y)
    labels = [panel.x.labels[int(at)] for at in x[shown]]
    panel.add(
        "circle",
        "crowd" if len(shown) > _CROWD else "points",
        x=labels,
        y=y[shown],
        row=rows[shown],
    )
    return left_out(x, y, shown)


def add_level_marks(panel: Panel, heights: FloatArray) -> None:
    size = min(26, 150 // len(heights))
    tick = {"type": "tick", "orient": "horizontal", "size": size, "opacity": 1, "thickness": 3}
    panel.add(tick, "trend", x=panel.x.labels, y=heights)


def add_rug(panel: Panel, x: FloatArray, floor: float, *, inside: bool = False) -> None:
    """Small marks where there is data: below `floor`, or `inside` an axis that ends there."""
    if len(x):
        rug = x[one_in_each_step(x, _RUG)]
        tick = {"type": "tick", "orient": "vertical", "size": 6, "yOffset": -3 if inside else 7}
        panel.add(tick, "faint", x=rug, y=np.full(len(rug), floor))


def envelope_of(y: FloatArray) -> IntArray:
    """The positions that draw a long line: its ends, and each stretch's lowest and highest."""
    if len(y) <= _LINE_POINTS:
        return np.arange(len(y))
    parts = np.array_split(np.arange(len(y)), _LINE_POINTS // 2)
    extremes = [part[pick(y[part])] for part in parts for pick in (np.argmin, np.argmax)]
    return np.unique([0, len(y) - 1, *extremes])


def quantile_groups(x: FloatArray, counts: FloatArray, n_groups: int) -> IntArray:
    """Each row's group, of about equal counts. Ties stay together, so some may be empty."""
    assert n_groups <= 256
    some = slice(None, None, max(1, len(x) // 50_000))
    shares = np.arange(1, n_groups) / n_groups
    edges = np.quantile(x[some], shares, weights=counts[some], method="inverted_cdf")
    # With so few edges, counting those below is several times quicker than a search.
    below = np.unique(edges)[:, None]
    groups = by_block(lambda some: (below < some).view(np.uint8).sum(axis=0, dtype=np.uint8), x)
    return np.concatenate([*groups], dtype=np.int64)


def group_means(
    x: FloatArray, y: FloatArray, weights: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """The means of both in groups of similar x, to guide the eye; none for a few rows."""
    finite = np.isfinite(x) & np.isfinite(y)
    counts = ones(len(x)) if weights is None else weights
    if not finite.all():
        x, y, counts = x[finite], y[finite], counts[finite]
    if counts.sum() < 40:
        return np.empty(0), np.empty(0)
    n_groups = int(np.clip(np.sqrt(counts.sum()) / 2, 4, 30))
    group: Any = quantile_groups(x, counts, n_groups)

    def sums(groups: IntArray, times: FloatArray, *values: FloatArray) -> FloatArray:
        terms = (times, *(times * own for own in values))
        return np.array([np.bincount(groups, own, n_groups) for own in terms])

    total, across, up = np.sum([*by_block(sums, group, counts, x, y)], axis=0)
    return across[total > 0] / total[total > 0], up[total > 0] / total[total > 0]


def add_trend(panel: Panel, x: FloatArray, y: FloatArray, weights: FloatArray | None) -> str:
    across, up = group_means(x, y, weights)
    if len(across) < 3:
        return ""
    panel.add("line", "trend", x=across, y=up)
    return "The orange line joins the means of groups of rows."
