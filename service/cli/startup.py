"""What the long-running commands do first."""

import os
import sys
from typing import Any, NoReturn

from pydantic import ValidationError

from service import logs
from service.settings import Settings


def refuse(reason: str) -> NoReturn:
    print(f"glm-service: {reason}", file=sys.stderr)
    raise SystemExit(2)


def load_settings(**flags: Any) -> Settings:
    """The environment's settings, overridden by the flags that were given."""
    # Through the environment, so that child processes see the same.
    os.environ.update(
        {f"GLM_{name.upper()}": str(value) for name, value in flags.items() if value is not None}
    )
    try:
        return Settings()
    except ValidationError as error:
        refuse(
            "; ".join(
                f"GLM_{str(item['loc'][0]).upper()}: {item['msg'].removeprefix('Value error, ')}"
                for item in error.errors()
            )
        )


def prepare_process(settings: Settings) -> None:
    """Set up logs and threads. It has to run before NumPy is imported."""
    logs.configure(settings.log_level)
    # The engine shares blocks of rows among its own threads, which BLAS's would only fight.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"

    from service.engine.threads import set_thread_count

    set_thread_count(settings.thread_count)
