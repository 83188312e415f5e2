"""The map of a two-way table."""

import numpy as np

from service.plots.canvas import Axis, Figure, Panel, floats, usual_height
from service.plots.declaration import Chart, ChartOptions
from service.plots.source import Source, refuse
from service.plots.text import distinct_labels, shortened
from service.plots.thinning import largest

_MOST_POINTS = 300
_MOST_NAMES = 15
_SIDES = ("rows", "columns")


def _check(source: Source, _options: ChartOptions) -> float:
    inertias = source.job_result("contingency")[1]["correspondence"]["inertias"]
    if not inertias or not inertias[0]:
        raise refuse("Rows and columns are exactly independent, so there is nothing to map.")
    return 0.0


def _draw(source: Source, options: ChartOptions) -> Figure:
    assert source.job is not None
    result = source.job_result("contingency")[1]["correspondence"]
    titles = [
        f"Axis {at + 1} ({share:.1%} of the inertia)"
        for at, share in enumerate(result["shares"][:2])
    ]
    groups = distinct_labels([str(source.job.request[side]) for side in _SIDES], 24)
    places = {side: floats([point["coordinates"][:2] for point in result[side]]) for side in _SIDES}
    everything = np.concatenate([*places.values()])
    flat = len(titles) == 1
    if flat:
        panel = Panel(Axis(titles[0]), Axis(None, labels=groups), groups)
    else:
        across, up = _equal_scales(everything, options)
        panel = Panel(Axis(titles[0], across), Axis(titles[1], up), groups)
        panel.add("rule", "reference", y=[0])
    panel.add("rule", "reference", x=[0])
    for index, (side, group) in enumerate(zip(_SIDES, groups, strict=True)):
        order = largest(floats([point["inertia"] for point in result[side]]), _MOST_POINTS)
        x = places[side][order, 0]
        y = np.array([group] * len(x)) if flat else places[side][order, 1]
        names = [shortened(result[side][at]["level"], 20) for at in order]
        panel.add(
            ("circle", "square")[index], "estimate", x=x, y=y, group=[group] * len(x), level=names
        )
        label = {"type": "text", "dy": (-11, 12)[index]}
        top = slice(_MOST_NAMES)
        panel.add(label, "name", x=x[top], y=y[top], text=names[top])
    crowded = max(len(result[side]) for side in _SIDES) > _MOST_NAMES
    notes = [
        "Principal coordinates of both rows and columns.",
        "The table has only one axis." if flat else "",
        f"The {_MOST_NAMES} of each with the most inertia are named." if crowded else "",
    ]
    return Figure("Correspondence analysis", [panel], notes)


def _equal_scales(
    places: np.typing.NDArray[np.float64], options: ChartOptions
) -> list[tuple[float, float]]:
    """Domains under which a distance is about the same across as it is up."""
    pixels = np.array([options.width - 75, options.height or usual_height(options.width)])
    low, high = places.min(axis=0), places.max(axis=0)
    half = 0.6 * ((high - low) / pixels).max() * pixels
    centre = (low + high) / 2
    return list(zip((centre - half).tolist(), (centre + half).tolist(), strict=True))


CHARTS = (
    Chart(
        "correspondence",
        "Correspondence analysis",
        "Rows that lie close together have similar profiles, and so have columns. A row and a "
        "column in the same direction from the centre go together more than by chance.",
        _draw,
        _check,
    ),
)
