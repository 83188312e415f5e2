"""A model's report: one HTML file that needs nothing else."""

import base64
import dataclasses
import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from service import __version__
from service.analyses.fit_description import response
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.protocol.predictor import LinearPredictor
from service.plots import catalogue
from service.plots.canvas import Spec
from service.plots.declaration import Chart, ChartOptions
from service.plots.render import render
from service.plots.source import Source
from service.plots.text import printable
from service.web.sections import Findings, Section, as_json, sections
from service.web.tables import cell, heading

if TYPE_CHECKING:
    from jinja2 import Template

MOST_SECONDS = 15.0
"""A part that would take longer is left out, and the report says so."""

_FIRST = ("coefficients", "importance", "tree", "scree", "fitted", "smooths")
_WIDE = (*_FIRST, "partial-dependence", "partial-residuals", "profile")
# Each shows one pair among many, which only a reader can choose.
_OF_A_PAIR = ("ellipse", "surface")


class _Picture(NamedTuple):
    address: str
    alternative: str
    caption: str
    wide: bool
    first: bool


@cache
def _style() -> str:
    return (files("service.web") / "report.css").read_text("utf-8")


@cache
def style_source() -> str:
    """What a Content-Security-Policy has to allow for the report's one style element."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(_style().encode()).digest()).decode()}'"


def policy() -> str:
    """It is also written into the file, where it still holds when that is saved and passed on."""
    allowed = f"style-src {style_source()}; img-src data:"
    return f"default-src 'none'; {allowed}; base-uri 'none'; form-action 'none'"


@cache
def _template() -> "Template":
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((files("service.web") / "report.html").read_text("utf-8"))


def _settings(source: Source) -> Iterator[tuple[str, str]]:
    """The model's type, family and link, and whatever else is not left at its default."""
    spec, predictor = source.context.spec, source.context.problem.find(LinearPredictor)
    for field in dataclasses.fields(spec):
        value = getattr(spec, field.name)
        if field.name == "link" and value is None and predictor is not None:
            value = predictor.equations[0].link.name
        usual = value == field.default and field.name not in ("type", "family")
        if field.name != "formula" and not usual and value not in (None, {}, ()):
            yield heading(field.name.removesuffix("_")), cell(field.name, as_json(value))
    for name, value in source.context.dependence.as_fields().items():
        if value is not None:
            yield heading(name), cell(name, value)


def _options(name: str, source: Source) -> ChartOptions:
    if name == "coefficients":
        return ChartOptions(width=820, exponentiate=source.ratio_name is not None)
    if name in _WIDE:
        heights = {"fitted": 260, "importance": None, "tree": None}
        return ChartOptions(width=820, height=heights.get(name, 140))
    return ChartOptions(width=400, height=190)


def _drawn(findings: Findings) -> Iterator[tuple[Chart, Spec]]:
    source = findings.source
    for chart, outcome in checked(catalogue.survey(source)):
        if isinstance(outcome, InputError) or chart.name in _OF_A_PAIR:
            continue
        options = _options(chart.name, source)
        try:
            yield chart, catalogue.draw(chart, source, options, findings.most_seconds)
        except InputError as error:
            if error.code in ("too_slow", "too_much_memory"):
                findings.left_out.append(f"The chart “{chart.title}”")


def _picture(chart: Chart, spec: Spec) -> _Picture:
    address = f"data:image/svg+xml;base64,{base64.b64encode(render(spec, 'svg')).decode()}"
    wide, first = chart.name in _WIDE, chart.name in _FIRST
    return _Picture(address, spec["description"], chart.description, wide, first)


def _contents(findings: Findings) -> tuple[list[Section], list[_Picture]]:
    """Another process renders each chart while this one works out the next, and then the tables."""
    findings.of("fit", "The fit")  # if that fails, there is no report
    sender = ThreadPoolExecutor(1)
    try:
        tasks = (partial(_picture, *drawn) for drawn in _drawn(findings))
        sent = [sender.submit(copy_context().run, task) for task in tasks]
        return list(sections(findings)), [picture.result() for picture in sent]
    finally:
        sender.shutdown(cancel_futures=True)


def report(source: Source, model_id: str | None, created_at: str, most_seconds: float) -> str:
    findings, spec = Findings(source, min(most_seconds, MOST_SECONDS)), source.context.spec
    with np.errstate(all="ignore"):
        parts, pictures = _contents(findings)
    pictures.sort(key=lambda item: (not item.first, item.wide))
    event = response(source.context).get("event")
    return _template().render(
        policy=policy(),
        style=_style(),
        formula=printable(spec.formula),
        settings=[
            *_settings(source),
            *([("Event", printable(event))] if event else []),
        ],
        trustworthy=source.context.model.trustworthy,
        warnings=[printable(warning["message"]) for warning in source.warnings],
        sections=parts,
        pictures=pictures,
        left_out=findings.left_out,
        model_id=model_id,
        created_at=created_at[:16].replace("T", " "),
        version=__version__,
    )
