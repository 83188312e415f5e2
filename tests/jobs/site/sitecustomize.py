"""A Python that has this directory on its path also finds the analysis `drill`."""

from pathlib import Path

import service.analyses

service.analyses.__path__.append(str(Path(__file__).with_name("analyses")))
