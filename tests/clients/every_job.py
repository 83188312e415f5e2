"""Run beside a generated client: it reads each job's result whole, and as the right class."""

import importlib
import json
import sys
import time
from pathlib import Path
from typing import get_type_hints

from glm_service_client import Client
from glm_service_client.api.jobs import get_job, get_job_result

client = Client(sys.argv[1], raise_on_unexpected_status=True)
jobs = json.loads(Path("jobs.json").read_text("utf-8"))
assert jobs
for path, example, expected in jobs:
    name = path.rpartition("/")[2].replace("-", "_")
    submit = importlib.import_module(f"glm_service_client.api.jobs.submit_{name}").sync
    job = submit(client=client, body=get_type_hints(submit)["body"].from_dict(example))
    while job.status in ("queued", "running"):
        time.sleep(0.02)
        job = get_job.sync(job.id, client=client)
    response = get_job_result.sync_detailed(job.id, client=client)
    assert type(response.parsed).__name__ == expected, (path, response.parsed)
    assert response.parsed.to_dict() == json.loads(response.content), path
    assert not response.parsed.additional_properties, path
