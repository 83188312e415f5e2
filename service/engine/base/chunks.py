"""Long work as numbered chunks, so that it can be spread out, reported on and resumed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray

from service.engine.base.threads import map_threads

P = TypeVar("P")

Chunk = Mapping[str, NDArray[Any]]
"""What one piece of work yields: named arrays of numbers or booleans, of any shape."""


class Runner(Protocol):
    """Computes `work(payload, 0)` to `work(payload, count - 1)` and returns them in that order.

    `work` is a module-level function whose result depends on its arguments alone. How work is cut
    into chunks must not depend on the machine. A job may run each chunk in another process, and
    after a restart it skips the finished ones. Aim for chunks of less than a second.
    """

    def __call__(self, work: Callable[[P, int], Chunk], payload: P, count: int) -> list[Chunk]: ...


class Threadable(ABC):
    """A payload whose work may need no other processes to use several cores."""

    @property
    @abstractmethod
    def suits_threads(self) -> bool:
        """Whether its chunks spend nearly all their time outside the interpreter's lock."""


def run_here(work: Callable[[P, int], Chunk], payload: P, count: int) -> list[Chunk]:
    """The runner of a direct call: this process's threads."""
    return map_threads(lambda index: work(payload, index), range(count))
