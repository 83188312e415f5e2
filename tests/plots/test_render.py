import json
import socket
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from service.plots import render as rendering
from service.plots.canvas import VEGA_LITE
from service.plots.render import render
from tests.plots.drawing import HOSTILE, available, draw, hostile_data, model_source

MODEL = {"formula": "`</title>体重` ~ .", "family": "binomial"}
BLANK = {"description": "", "data": {"values": [{}]}, "mark": "point"}


@pytest.fixture(scope="module")
def hostile():
    return model_source(hostile_data(), MODEL)


def strings_under(value, keys, inside=False):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from strings_under(item, keys, inside or key in keys)
    elif isinstance(value, list):
        for item in value:
            yield from strings_under(item, keys, inside)
    elif inside and isinstance(value, str):
        yield value


@pytest.mark.parametrize(
    ("name", "options"),
    [("coefficients", {"width": 1200}), ("fitted", {"by": HOSTILE[0]}), ("partial-residuals", {})],
)
def test_names_stay_text_in_an_svg(hostile, name, options):
    root = ElementTree.fromstring(render(draw(hostile, name, **options), "svg"))
    tags = {node.tag.partition("}")[2] for node in root.iter()}
    assert tags <= {"svg", "title", "g", "rect", "path", "line", "text", "tspan"}
    assert not [
        key for node in root.iter() for key in node.attrib if key.startswith(("on", "style"))
    ]
    text = " ".join(root.itertext())
    assert '"]};' in text
    assert "<script>" in text


@pytest.mark.system
def test_names_reach_no_expression_or_field_of_the_compiled_chart(hostile):
    specs = [draw(hostile, name) for name in available(hostile)]
    specs.append(draw(hostile, "fitted", column=HOSTILE[2], by=HOSTILE[0]))
    program = (
        "import json, sys, vl_convert as v; specs = json.load(sys.stdin)\n"
        f"print(json.dumps([v.vegalite_to_vega(spec, '{VEGA_LITE}') for spec in specs]))"
    )
    compiled = subprocess.check_output(
        [sys.executable, "-c", program], input=json.dumps(specs).encode()
    )
    code = " ".join(
        strings_under(json.loads(compiled), {"signal", "expr", "field", "test", "update"})
    )
    assert "datum" in code
    assert not [word for word in ("alert", "]};", "$(id)", "__proto__", "体重") if word in code]


def test_the_renderer_fetches_nothing():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/data.json"
        with pytest.raises(RuntimeError, match="not allowed"):
            render({**BLANK, "data": {"url": address}}, "svg")
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_renderer_that_has_ended_is_started_again():
    render(BLANK, "svg")
    rendering._end(rendering._renderer._process)
    assert render(BLANK, "png").startswith(b"\x89PNG")
    assert "vl_convert" not in sys.modules
