"""A tree as an outline, a row for each node, which stays legible at any depth."""

import heapq
from collections.abc import Mapping
from typing import Any

from service.plots.canvas import Axis, Figure, Panel
from service.plots.declaration import Chart, ChartOptions
from service.plots.source import Source, refuse
from service.plots.text import columns_wide, in_prose, number, shortened
from service.plots.theme import LETTER_PIXELS

_WITH_SIZES_FROM = 420
"""A narrower chart needs the room for its conditions."""
_INDENT_PIXELS = 22
_MARGIN_PIXELS = 50


def _nodes(source: Source) -> dict[int, Any]:
    """By number, each before its children, which are 2k and 2k + 1."""
    if not (nodes := source.details("nodes")):
        raise refuse("The model is not a single tree.")
    return {node.node: node for node in nodes}


def _check(source: Source, _options: ChartOptions) -> float:
    _nodes(source)
    return 0.0


def _largest(nodes: Mapping[int, Any], most: int) -> list[int]:
    """The top of the tree, grown by opening the node with the most observations."""
    shown, waiting = {1}, [(0, 1)]
    while waiting and len(shown) + 2 <= most:
        parent = heapq.heappop(waiting)[1]
        for child in {2 * parent, 2 * parent + 1} & nodes.keys():
            shown.add(child)
            heapq.heappush(waiting, (-nodes[child].n_obs, child))
    return [at for at in nodes if at in shown]


def _prediction(node: Any) -> str:
    if node.predicted_class is None:
        return number(node.fit)
    return f"{shortened(node.predicted_class, 14)} ({node.fit[node.predicted_class]:.0%})"


def _draw(source: Source, options: ChartOptions) -> Figure:
    nodes = _nodes(source)
    shown = _largest(nodes, options.max_terms or 41)
    # The horizontal axis is in pixels, so that the room for each text is known.
    right = options.width - _MARGIN_PIXELS
    fits = [_prediction(nodes[at]) for at in shown]
    wide = options.width >= _WITH_SIZES_FROM
    sizes = [f"n = {nodes[at].n_obs:,}" * wide for at in shown]
    sizes_end = right - LETTER_PIXELS * max(map(columns_wide, fits)) - 16
    room = sizes_end - LETTER_PIXELS * len(sizes[0]) - 16 * wide
    indent = min(_INDENT_PIXELS, room / 2 / max(shown).bit_length())
    x = {at: 6 + indent * (at.bit_length() - 1) for at in shown}
    y = {at: str(at) for at in shown}
    panel = Panel(
        Axis(None, (0, right), hidden=True), Axis(None, labels=[*y.values()], hidden=True)
    )
    children = shown[1:]
    stems = [x[at // 2] for at in children]
    rows, above = [y[at] for at in children], [y[at // 2] for at in children]
    panel.add("rule", "branch", x=stems, y=above, y2=rows)
    panel.add("rule", "branch", x=stems, x2=[x[at] for at in children], y=rows)
    for is_leaf, dot, words in ((False, "estimate", "note"), (True, "flagged", "name")):
        own = [row for row, at in enumerate(shown) if (nodes[at].term is None) == is_leaf]
        places: dict[str, list[Any]] = {
            "x": [x[shown[row]] for row in own],
            "y": [y[shown[row]] for row in own],
        }
        panel.add("circle", dot, **places, node=[shown[row] for row in own])
        conditions = [
            shortened(nodes[shown[row]].condition, max(6, int((room - left) / LETTER_PIXELS)))
            for row, left in zip(own, places["x"], strict=True)
        ]
        panel.add({"type": "text", "align": "left", "dx": 9}, "name", **places, text=conditions)
        if is_leaf:
            widths = [LETTER_PIXELS * columns_wide(text) + 16 for text in conditions]
            starts = [min(room, left + w) for left, w in zip(places["x"], widths, strict=True)]
            panel.add("rule", "leader", x=starts, x2=[room] * len(own), y=places["y"])
        for end, texts in ((sizes_end, sizes), (right, fits)):
            cells = {"x": [end] * len(own), "y": places["y"], "text": [texts[row] for row in own]}
            panel.add({"type": "text", "align": "right"}, words, **cells)
    value = "mean" if nodes[1].predicted_class is None else "likeliest class, with its share"
    notes = [
        f"Orange nodes are leaves. On the right: each node's {'size and its ' * wide}{value}.",
        f"The {len(shown)} largest of {len(nodes):,} nodes." if len(shown) < len(nodes) else "",
    ]
    return Figure(f"Tree for {in_prose(source.response_label)}", [panel], notes)


CHARTS = (
    Chart(
        "tree",
        "Tree",
        "Start at the top, and follow the conditions that a row meets. The leaf that it reaches "
        "gives its prediction.",
        _draw,
        _check,
        ("max_terms",),
    ),
)
