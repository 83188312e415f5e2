"""Building a Vega-Lite specification.

Field names are fixed here. A caller's names appear only as data and as literal titles, never as a
field or inside an expression.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from service.plots.text import columns_wide, printable, shortened, wrapped
from service.plots.theme import LETTER_PIXELS, Theme, config

Spec = dict[str, Any]

VEGA_LITE = "5.20"
_SCHEMA = "https://vega.github.io/schema/vega-lite/v5.json"
_LABEL_PIXELS = 13
"""The least height at which the labels of a vertical axis do not touch."""
_ROW_PIXELS = 22
_PANEL_PIXELS = 270
# Room for a viewer whose font is wider than the one that the renderer measures.
_WIDER_FONT = 1.15
# Beyond this the span of an axis overflows.
_LARGEST = 1e300


def floats(values: Any) -> np.typing.NDArray[np.float64]:
    """An array or a list from JSON, with NaN for null."""
    return np.asarray(values, dtype=np.float64)


@dataclass(frozen=True)
class Axis:
    title: str | None
    domain: tuple[float, float] | None = None
    log: bool = False
    labels: Sequence[str] = ()
    """The categories in order, if it is an axis of categories."""
    hidden: bool = False
    """For a diagram, whose positions mean nothing."""

    def definition(self, channel: str, values: Sequence[Any], pixels: int) -> Spec:
        title = self.title and _axis_title(self.title, int(pixels / LETTER_PIXELS))
        if self.labels:
            return self._categories(channel, title, pixels)
        sizes = [abs(value) for value in self.domain or values if value is not None]
        largest = max(sizes, default=1.0) or 1.0
        style = "~e" if not 1e-4 < largest < 1e7 else ",f" if largest >= 1e4 else "f"
        ticks = max(
            4 if largest < 1e4 else 3,
            pixels // (50 if channel == "y" else 80 if largest < 1e4 else 110),
        )
        axis: Spec = {"title": title, "format": style, "tickCount": ticks, "labelOverlap": "greedy"}
        if style == "~e":
            axis["labelExpr"] = "datum.value === 0 ? '0' : datum.label"
        scale: Spec = {"type": "log"} if self.log else {"zero": False}
        scale |= {"nice": False, "padding": 0 if self.domain else 10}
        if self.domain:
            scale["domain"] = [float(end) for end in self.domain]
        if self.log and sizes:
            places = _log_ticks(min(sizes), largest, ticks)
            axis |= {"format": "~g", "values": places, "tickCount": 10 * len(places)}
        return {"type": "quantitative", "scale": scale, "axis": axis}

    def _categories(self, channel: str, title: str | list[str] | None, pixels: int) -> Spec:
        widest = LETTER_PIXELS * max(map(columns_wide, self.labels))
        axis: Spec = {"title": title, "ticks": False, "labelPadding": 8}
        if channel == "y":
            axis |= {"domain": False, "grid": True, "minExtent": round(_WIDER_FONT * widest)}
        else:
            axis["labelAngle"] = 0 if (widest + 8) * len(self.labels) < pixels - 60 else -40
        scale = {"type": "point", "domain": list(self.labels), "padding": 0.6}
        return {"type": "nominal", "scale": scale, "axis": axis}


def _axis_title(text: str, letters: int) -> str | list[str]:
    """On two lines of about equal length, where one has no room for it."""
    spaces = [at for at, letter in enumerate(text) if letter == " "]
    if columns_wide(text) <= letters or not spaces:
        return shortened(text, letters)
    cut = min(spaces, key=lambda at: abs(2 * at - len(text)))
    return [shortened(line, letters) for line in (text[:cut], text[cut + 1 :])]


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    ticks = []
    if low < high < 3 * low:  # so short a range is nearly linear
        unit = 10.0 ** math.floor(math.log10((high - low) / most))
        gap = next(unit * step for step in (1, 2, 5, 10) if (high - low) / (unit * step) <= most)
        places = range(math.ceil(low / gap), math.floor(high / gap) + 1)
        return [float(f"{gap * place:.12g}") for place in places] or [float(f"{high:.3g}")]
    coarse: list[list[float]] = [[1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1]]
    for steps in coarse:
        ticks = [float(f"{step}e{power}") for power in range(first, last + 1) for step in steps]
        ticks = [tick for tick in ticks if low / 1.02 <= tick <= high * 1.02]
        if len(ticks) <= most:
            return ticks or [float(f"{high:.3g}")]
    stride = math.ceil(len(ticks) / most)
    return [tick for tick in ticks if round(math.log10(tick)) % stride == 0]


def _cells(values: Any) -> list[Any]:
    numbers = isinstance(values, np.ndarray) and values.dtype.kind in "if"
    if numbers and (np.abs(values) < _LARGEST).all():
        return list(values.tolist())
    cells = values.tolist() if isinstance(values, np.ndarray) else list(values)
    return [_cell(cell.item() if isinstance(cell, np.generic) else cell) for cell in cells]


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return printable(value)
    return value if value is not None and abs(value) < _LARGEST else None


@dataclass
class Panel:
    """Layers of marks on one pair of axes."""

    x: Axis
    y: Axis
    groups: Sequence[str] = ()
    """What the colours stand for, in order."""
    legend: str | None = None
    signed: bool = False
    """Whether shades run both ways from zero, and not from low to high."""
    layers: list[tuple[Spec, dict[str, list[Any]]]] = field(default_factory=list)

    def add(self, mark: str | Spec, style: str, **columns: Any) -> None:
        """A layer. Its columns are named for their channels: `x x2 y y2 text`, `group` or `shade`
        for the colour, `weight` for the size and `series` to tell lines apart. Others are data.
        """
        cells = {name: _cells(values) for name, values in columns.items() if values is not None}
        if all(cells.values()):
            shape = {"type": mark} if isinstance(mark, str) else mark
            self.layers.append(({**shape, "style": style}, cells))

    def spec(self, width: int, height: int) -> Spec:
        channels: dict[str, Spec] = {}
        for name, axis, pixels in (("x", self.x, width), ("y", self.y, height)):
            used = (cells.get(key, ()) for _, cells in self.layers for key in (name, f"{name}2"))
            values = [value for column in used for value in column]
            channels[name] = {"field": name, **axis.definition(name, values, pixels)}
            if axis.hidden:
                channels[name]["axis"] = None
            channels[f"{name}2"] = {"field": f"{name}2"}
        channels |= {
            "text": {"field": "text", "type": "nominal"},
            "detail": {"field": "series", "type": "nominal"},
            "color": self._colour(width),
            "size": {
                "field": "weight",
                "type": "quantitative",
                "legend": None,
                "scale": {"range": [6, min(150, width // 4)], "zero": True},
            },
        }
        layers = [self._layer(mark, cells, channels) for mark, cells in self.layers]
        return {"width": width, "height": height, "layer": layers}

    def _colour(self, width: int) -> Spec:
        if any("shade" in cells for _, cells in self.layers):
            ramp = {"title": self.legend and shortened(self.legend), "gradientThickness": 8}
            ramp |= {"gradientLength": min(200, width - 60), "format": ".3~g"}
            colours = {"domainMid": 0} if self.signed else {"range": "ramp", "zero": False}
            return {
                "field": "shade",
                "type": "quantitative",
                "scale": {**colours, "interpolate": "rgb"},
                "legend": ramp,
            }
        widest = LETTER_PIXELS * max(map(columns_wide, self.groups), default=0) + 30
        legend = {
            "title": self.legend and shortened(self.legend),
            "columns": max(1, int((width - 70) // widest)),
            "labelLimit": 0,
        }
        scale = {"domain": list(self.groups)}
        return {"field": "group", "type": "nominal", "scale": scale, "legend": legend}

    @staticmethod
    def _layer(mark: Spec, cells: dict[str, list[Any]], channels: dict[str, Spec]) -> Spec:
        encoding = {name: item for name, item in channels.items() if item["field"] in cells}
        if mark["type"] == "line":
            # Lines are drawn in the order of their data, as a ROC curve has to be.
            mark = {**mark, "order": False}
        rows = [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]
        return {"data": {"values": rows}, "mark": mark, "encoding": encoding}


@dataclass
class Figure:
    title: str
    panels: Sequence[Panel]
    notes: Sequence[str] = ()
    """Sentences under the title. Empty ones are left out."""

    def spec(self, width: int, height: int | None, theme: Theme) -> Spec:
        """`width` is that of the whole figure, and `height` that of a panel's plotting area."""
        notes = " ".join(filter(None, self.notes))
        title = {
            "text": wrapped(self.title, int((width - 24) / 8.8)),
            "subtitle": wrapped(notes, int((width - 24) / LETTER_PIXELS)),
        }
        head = {"$schema": _SCHEMA, "description": printable(f"{self.title}. {notes}".strip())}
        body = self._single(width, height) if len(self.panels) == 1 else self._grid(width, height)
        return {**head, "title": title, **body, "config": config(theme)}

    def _single(self, width: int, height: int | None) -> Spec:
        panel = self.panels[0]
        usual = _ROW_PIXELS * (len(panel.y.labels) + 1) if panel.y.labels else usual_height(width)
        fit = {"type": "fit-x", "contains": "padding"}
        spec = {**panel.spec(width, height or max(usual, 66)), "autosize": fit}
        if panel.y.labels:
            spec["padding"] = {"left": 12, "top": 12, "bottom": 12, "right": 28}
        return spec

    def _grid(self, width: int, height: int | None) -> Spec:
        across = max(1, min(len(self.panels), width // _PANEL_PIXELS))
        across = math.ceil(len(self.panels) / math.ceil(len(self.panels) / across))
        inner = (width - 24 - 22 * (across - 1)) // across - 52
        labelled = _LABEL_PIXELS * max(len(panel.y.labels) for panel in self.panels)
        usual = max(min(170, inner * 2 // 3), labelled)
        panels = [panel.spec(inner, height or usual) for panel in self.panels]
        # Panels whose colours stand for the same groups have one legend.
        alike = self.panels[0].groups and len({tuple(item.groups) for item in self.panels}) == 1
        own = {"color": "shared" if alike else "independent"}
        return {"columns": across, "concat": panels, "resolve": {"scale": own, "legend": own}}


def usual_height(width: int) -> int:
    return min(max(int(0.52 * width), 220), 460)
