"""Write a store in today's format, and what it answers, for every later release to open.

    python -m tests.store.formats.generate NAME

A fixture that has been released is never written again: a new format or model type gets a new one.
"""

import gzip
import json
import os
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq

from service.analyses.core.catalogue import analyses
from service.data import from_python
from service.engine.base.limits import DEFAULT_LIMITS
from service.jobs import JobSettings, Queue
from service.sources.setting import Sources, read_places
from service.store import Store
from service.store.backend import FILE_NAME
from tests.jobs.drills import execute
from tests.store.formats.variants import VARIANTS
from tests.store.stores import add_model, run
from tests.support.model_examples import EXAMPLES

OWNER = "local"


def open_store(folder, database_url, files):
    """With the linked files as they were, in a source of their own."""
    (lake := folder / "lake").mkdir()
    for name, content in files.items():
        (lake / name).write_bytes(bytes.fromhex(content))
        os.utime(lake / name, ns=(0, 0))
    return Store(folder, database_url, sources=Sources(read_places(f"lake={lake}")))


def _files():
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(EXAMPLES["glm"][0]), sink, row_group_size=50)
    return {"rows.parquet": sink.getvalue().to_pybytes().hex()}


def fill(store):
    """Store one of everything. Returns requests, each with the part of its answer to compare."""
    library, jobs = store.library(OWNER), Queue(store, JobSettings()).of(OWNER)
    dataset_ids, calls = {}, {}

    def stored(data):
        if id(data) not in dataset_ids:
            dataset_ids[id(data)] = library.datasets.add(from_python(data), {}).id
        return dataset_ids[id(data)]

    def remember(name, analysis, key, **body):
        answer = json.loads(run(library, analysis, **body))
        calls[name] = {"analysis": analysis, "body": body, "key": key, "expected": answer[key]}

    data, model = EXAMPLES["glm"]
    bodies = {name: (rows, {"model": spec}) for name, (rows, spec) in EXAMPLES.items()}
    for name, (rows, body) in (bodies | {key: (data, VARIANTS[key]) for key in VARIANTS}).items():
        model_id = add_model(library, dataset_id=stored(rows), **body)
        new = {column: values[:3] for column, values in rows.items()}
        remember(name, "predict", "predictions", model_id=model_id, new_data=new)
    remember("dataset", "fit", "coefficients", dataset_id=stored(data), model=model)
    with (
        patch.multiple("service.data.survey", LARGE_BYTES=0, LEAST_PART_ROWS=20),
        patch("service.data.manifest.PART_ROWS", 50),
    ):
        others = {"in parts": library.datasets.add(from_python(data), {}).id}
    others["linked"] = library.datasets.link("lake", "", {}).id
    others["combined"] = library.datasets.combine([stored(data), *others.values()], {}).id
    for name, dataset_id in others.items():
        remember(name, "fit", "coefficients", dataset_id=dataset_id, model=model)

    def submit(name):
        body = json.dumps(calls[name]["body"]).encode()
        return jobs.submit(analyses()[calls[name]["analysis"]], body, DEFAULT_LIMITS)["id"]

    finished = submit("glm")
    execute(store)
    return {"calls": calls, "finished": [finished, "glm"], "queued": [submit("bases"), "bases"]}


def main(name):
    with tempfile.TemporaryDirectory() as folder:
        with closing(open_store(Path(folder), None, files := _files())) as store:
            expected = fill(store) | {"files": files}
        with closing(sqlite3.connect(Path(folder, FILE_NAME))) as connection:
            dump = "\n".join(connection.iterdump())
    here = Path(__file__).parent
    (here / f"{name}.sql.gz").write_bytes(gzip.compress(dump.encode(), mtime=0))
    (here / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
