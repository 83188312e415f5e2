"""A fit's charts and its report, for a notebook or a file."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from service.analyses.core.results import to_json
from service.analyses.core.validation import explain
from service.engine.base.errors import InputError, quoted
from service.plots import catalogue
from service.plots.canvas import Spec
from service.plots.declaration import ChartOptions
from service.plots.render import render
from service.plots.source import Source
from service.web.report import report


class Plot:
    """A chart. A notebook shows it, and `save` writes it."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        """Vega-Lite, with its data."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write it in the format that the name ends in: .svg, .png or .json."""
        form = chart_format(path)
        if form == "json":
            Path(path).write_bytes(to_json(self.spec))
        else:
            Path(path).write_bytes(render(self.spec, "svg" if form == "svg" else "png"))

    def _repr_svg_(self) -> str:
        return render(self.spec, "svg").decode()

    def __repr__(self) -> str:
        return f"<Plot {self.spec['description']!r}; save() writes it to a file>"


def chart_format(path: str | PathLike[str]) -> str:
    form = Path(path).suffix.lower().removeprefix(".")
    if form not in ("svg", "png", "json"):
        detail = f"A chart's file ends in .svg, .png or .json, and {quoted(str(path))} does not."
        raise InputError("invalid_field", detail)
    return form


def plot(source: Source, name: str, options: Mapping[str, Any], exponentiated: bool) -> Plot:
    """A fit that was `exponentiated` has its chart so too, unless the `options` say otherwise."""
    chart = catalogue.named(name)
    if exponentiated and "exponentiate" in chart.options:
        options = {"exponentiate": True, **options}
    try:
        checked = ChartOptions.model_validate(options)
    except ValidationError as error:
        raise explain(error, ChartOptions) from None
    return Plot(catalogue.draw(chart, source, checked, math.inf))


def chart_names(source: Source) -> list[str]:
    found = catalogue.survey(source)
    return [chart.name for chart, outcome in found if not isinstance(outcome, InputError)]


def write_report(source: Source, path: str | PathLike[str]) -> None:
    text = report(source, None, datetime.now(UTC).isoformat(), math.inf)
    Path(path).write_text(text, "utf-8")
