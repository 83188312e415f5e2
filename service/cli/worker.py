"""`glm-service worker`."""

import argparse
import logging
import signal
import time
from contextlib import closing

from service.cli.startup import load_settings, prepare_process, refuse

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, help="jobs' processes (default: one for each core)")
    parser.epilog = "Give it the GLM_DATABASE_URL or GLM_DATA_DIR of the service that it works for."


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(job_workers=arguments.workers)
    if settings.job_workers == 0:
        refuse("GLM_JOB_WORKERS is 0, so this worker would run nothing.")
    prepare_process(settings)

    from service.api.supervision import supervising

    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _frame: received.append(number))
    with closing(settings.open_store()) as store, supervising(settings, store):
        log.info("working", extra={"workers": settings.jobs.workers})
        while not received:
            time.sleep(0.1)
    return 0
