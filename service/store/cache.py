"""Decoded models and datasets, kept while they fit."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Drops the least recently used values to stay within `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._size = 0
        self._items: OrderedDict[str, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()
        self._loading = [threading.Lock() for _ in range(64)]

    def get(self, key: str) -> Any:
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def load(self, key: str, make: Callable[[], tuple[T, int]]) -> T:
        """The value of `key`, or what `make` returns with its size. Threads make it only once."""
        value: T | None = self.get(key)
        if value is None:
            with self._loading[hash(key) % len(self._loading)]:
                value = self.keep(key, make)
        return value

    def keep(self, key: str, make: Callable[[], tuple[T, int]]) -> T:
        """`load` without its lock, for use inside another's `make`."""
        value: T | None = self.get(key)
        if value is None:
            value, size = make()
            self._put(key, value, size)
        return value

    def _put(self, key: str, value: object, size: int) -> None:
        if size > self._capacity:
            return
        with self._lock:
            self._size += size - self._items.get(key, (None, 0))[1]
            self._items[key] = (value, size)
            while self._size > self._capacity:
                self._size -= self._items.popitem(last=False)[1][1]

    def shed(self) -> None:
        """Drop the largest values, down to an eighth of the capacity. Small models stay."""
        with self._lock:
            for key in sorted(self._items, key=lambda key: -self._items[key][1]):
                if self._size <= self._capacity // 8:
                    return
                self._size -= self._items.pop(key)[1]

    def discard(self, *keys: str) -> None:
        """These, and any that is one of them followed by a space and more."""
        gone = set(keys)
        with self._lock:
            for key in [x for x in self._items if x in gone or x.partition(" ")[0] in gone]:
                self._size -= self._items.pop(key)[1]
