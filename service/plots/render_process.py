"""The program that `render` starts. It imports nothing of the service, so that it starts quickly.

Each line of its input is a task, and each answer is a line `ok SIZE` or `error SIZE`, and that many
bytes. It ends with its input, and so with the server.
"""

import json
import sys
from typing import Any
from xml.sax.saxutils import escape

import vl_convert


def _image(spec: dict[str, Any], version: str, scale: float | None) -> bytes:
    # With no address allowed, a specification cannot make the service fetch anything.
    svg = vl_convert.vegalite_to_svg(spec, vl_version=version, allowed_base_urls=[])
    if scale is not None:
        return vl_convert.svg_to_png(svg, scale=scale)
    opening, _, rest = svg.partition(">")
    return f'{opening} role="img"><title>{escape(spec["description"])}</title>{rest}'.encode()


def main() -> None:
    for line in sys.stdin.buffer:
        try:
            status, content = b"ok", _image(**json.loads(line))
        except ValueError as error:
            status, content = b"error", str(error).encode()
        sys.stdout.buffer.writelines([b"%s %d\n" % (status, len(content)), content])
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
