"""What one server process shares among its requests."""

import threading

from service.api.access import Access
from service.api.admission import Admission
from service.api.metrics import Metrics
from service.settings import Settings


class State:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.access = Access(settings)
        self.admission = Admission(settings)
        self.metrics = Metrics()
        self.store = settings.open_store()
        self.stopping = threading.Event()
        """Set as soon as shutdown begins, so that streams end and /ready says no."""

    def close(self) -> None:
        self.stopping.set()
        self.admission.close()
        self.store.close()
