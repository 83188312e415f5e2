"""The report of a large stored model, over HTTP. The service keeps no result of an earlier one."""

import re
from collections.abc import Iterator

from benchmarks.speed.problems import make
from benchmarks.speed.race import ROUNDS, Row, duration, measure
from benchmarks.speed.servers import encode, serving

ROWS, WIDTH = 1_000_000, 16
MOST_SECONDS = 2


def of_a_logit() -> Iterator[Row]:
    problem = make("binomial", ROWS, WIDTH)
    with serving() as client:
        dataset = client.call("/v1/datasets", encode(problem.data))["id"]
        model = client.call("/v1/models", encode({"dataset_id": dataset, "model": problem.model}))
        path = f"/v1/models/{model['id']}/report"
        times = [measure(lambda: len(client.fetch(path))).seconds for _ in range(ROUNDS)]
        page = client.fetch(path).decode()
    left_out = re.findall("<li>(.*)</li>", page.partition("<h2>Left out</h2>")[2])
    yield Row(
        f"The report of a stored logit, 1,000,000 × {WIDTH}, over HTTP",
        f"**{duration(min(times))}**; the first, which starts the renderer, {duration(times[0])}; "
        f"{page.count('<img')} charts, and {len(left_out)} parts left out as too slow",
        f"at most {MOST_SECONDS} s",
        min(times) <= MOST_SECONDS,
    )
