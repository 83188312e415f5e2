"""Drawing many rows with few marks."""

from collections.abc import Callable, Sequence

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.numerics.long_arrays import BLOCK_ROWS, by_block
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


def largest(values: FloatArray, count: int) -> IntArray:
    """The positions of the largest values that are not NaN, the largest first."""
    if len(values) > BLOCK_ROWS:
        # The largest of all are no smaller than those of a sample, and few others are as large.
        some = values[::_STRIDE]
        if len(best := largest(some, count)) == count > 0:
            above = np.flatnonzero(values > some[best[-1]])
            near = np.union1d(above, _STRIDE * best) if len(above) < count else above
            return near[_largest(values[near], count)]
    return _largest(values, count)


def _largest(values: FloatArray, count: int) -> IntArray:
    known = np.where(np.isnan(values), -np.inf, values)
    top = np.arange(len(known))
    if len(known) > count:
        top = np.argpartition(known, -count)[-count:]
    top = top[np.argsort(-known[top], kind="stable")]
    return top[known[top] > -np.inf]


def _shares_of(values: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """How far along their range some of them are. Halving keeps the range from overflowing."""
    low, high = values.min() / 2, values.max() / 2
    return lambda some: (some / 2 - low) / (high - low or 1.0)


def _last_in_cells(x: FloatArray, y: FloatArray) -> IntArray:
    """The position of the last point in each occupied cell of a grid over the values' ranges."""
    (width, height), across, up = _GRID, _shares_of(x), _shares_of(y)
    found = np.full(width * height, -1)
    for start in range(0, len(x), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        cell = np.minimum((across(x[block]) * width).astype(np.int32), width - 1) * height
        cell += np.minimum((up(y[block]) * height).astype(np.int32), height - 1)
        found[cell] = np.arange(start, start + len(cell))
    return found[found >= 0]


def one_in_each_step(x: FloatArray, steps: int) -> IntArray:
    """The positions of rows that are spread over the range of x, in its order."""
    found, known = np.full(steps + 1, -1), np.flatnonzero(~np.isnan(x))
    if len(known):
        x = x if len(known) == len(x) else x[known]
        found[(_shares_of(x)(x) * steps).astype(np.int64)] = known
        found[0] = known[x.argmin()]
    return found[found >= 0]


def thin(x: FloatArray, y: FloatArray, priority: FloatArray | None = None) -> IntArray:
    """The positions of the points to draw.

    One point of each occupied cell of a grid keeps the outline and every isolated point, a random
    sample shows where the points are dense, and the extremes are kept in any case.
    """
    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(finite) <= ALL_POINTS:
        return finite
    if len(finite) < len(x):
        x, y, priority = x[finite], y[finite], None if priority is None else priority[finite]
    sample = np.random.default_rng(0).choice(len(x), _SAMPLED, replace=False)
    rankings = [x, -x, y, -y, *([] if priority is None else [priority])]
    kept = [_last_in_cells(x, y), sample, *(largest(values, _EXTREMES) for values in rankings)]
    return np.asarray(finite[np.unique(np.concatenate(kept))])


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
    across, up = _shares_of(x)(x), _shares_of(y)(y)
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
    some = slice(None, None, max(1, len(x) // 50_000))
    shares = np.arange(1, n_groups) / n_groups
    edges = np.quantile(x[some], shares, weights=counts[some], method="inverted_cdf")
    # With so few edges, counting those below is several times quicker than a search.
    below = np.unique(edges)[:, None]
    groups = by_block(lambda some: (below < some).sum(axis=0, dtype=np.uint16), x)
    return np.concatenate([*groups], dtype=np.int64)


def group_means(
    x: FloatArray, y: FloatArray, weights: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """The means of both in groups of similar x, to guide the eye; none for a few rows."""
    finite = np.isfinite(x) & np.isfinite(y)
    counts = np.ones(len(x)) if weights is None else weights
    if not finite.all():
        x, y, counts = x[finite], y[finite], counts[finite]
    if counts.sum() < 40:
        return np.empty(0), np.empty(0)
    n_groups = int(np.clip(np.sqrt(counts.sum()) / 2, 4, 30))
    group = quantile_groups(x, counts, n_groups)
    total, across, up = (np.bincount(group, counts * values) for values in (1.0, x, y))
    return across[total > 0] / total[total > 0], up[total > 0] / total[total > 0]


def add_trend(panel: Panel, x: FloatArray, y: FloatArray, weights: FloatArray | None) -> str:
    across, up = group_means(x, y, weights)
    if len(across) < 3:
        return ""
    panel.add("line", "trend", x=across, y=up)
    return "The orange line joins the means of groups of rows."
