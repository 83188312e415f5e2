"""Charts and reports without a server, and reading the numbers back out of a specification."""

import json
import math
from types import SimpleNamespace

import numpy as np

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.analyses.core.results import to_json
from service.jobs.records import FinishedJob
from service.plots import catalogue
from service.plots.declaration import ChartOptions
from service.plots.source import Source
from tests.support import analyse

HOSTILE = ["<script>alert(1)</script>", '"]};', "a\\", "it's `x` $(id)", "\x01\x0b", "__proto__"]


def hostile_data(size=60):
    """Each of the names is a column, and each a level of the first."""
    random = np.random.default_rng(5)
    data = {name: random.normal(size=size).round(3).tolist() for name in HOSTILE[1:]}
    data[HOSTILE[0]] = [HOSTILE[at % len(HOSTILE)] for at in range(size)]
    return {**data, "</title>体重": (random.random(size) < 0.5).astype(int).tolist()}


def model_source(data, model, level=0.95, **options):
    call = Call(analyses()["fit"], {"data": data, "model": model, **options})
    call.run()
    saved = call.context.to_save()
    return Source.of_model("id", Environment(library=SimpleNamespace(model=lambda _: saved)), level)


def job_source(name, /, **body):
    return Source.of_job(FinishedJob(name, body, analyse(name, **body)), Environment())


def available(source):
    return [chart.name for chart, found in catalogue.survey(source) if isinstance(found, float)]


def draw(source, name, **options):
    spec = catalogue.draw(catalogue.named(name), source, ChartOptions(**options), math.inf)
    return json.loads(to_json(spec))


def layers(spec, *styles, panel=0):
    found = spec["concat"][panel] if "concat" in spec else spec
    return [layer for layer in found["layer"] if layer["mark"]["style"] in styles]


def drawn(spec, *styles, panel=0):
    """The columns of the layers that have one of these styles."""
    rows = [row for layer in layers(spec, *styles, panel=panel) for row in layer["data"]["values"]]
    return {name: [row[name] for row in rows] for name in rows[0]}


def notes(spec):
    return " ".join(spec["title"]["subtitle"])
