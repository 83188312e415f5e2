"""The queue and its workers. They share nothing but the store.

Every process that computes a chunk imports this package, so it imports the rest late.
"""

from service.jobs.queue import Queue
from service.jobs.settings import JobSettings
from service.jobs.supervisor import Supervisor

__all__ = ["JobSettings", "Queue", "Supervisor"]
