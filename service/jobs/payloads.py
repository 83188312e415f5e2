"""A runner's work and payload, packed so that each worker gets them once.

Pickles pass only between the service's own processes, and are never stored.
"""

import io
import pickle
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

import service
from service.engine.base.chunks import Chunk
from service.engine.base.threads import set_thread_count, single_threaded_blas
from service.memory.usage import reuse_freed_memory

_ALIGNMENT = 16


@dataclass(frozen=True)
class Label:
    """All that travels with every task."""

    token: str
    release: str
    spans: tuple[tuple[int, int], ...]


def _view(base: NDArray[Any], shape: Any, dtype: Any, offset: int, strides: Any) -> NDArray[Any]:
    return np.ndarray(shape, dtype, base.reshape(-1, order="A"), offset, strides)


def _reduce_view(array: NDArray[Any]) -> Any:
    """Keep the strides of a view. A contiguous copy would be summed in another order, and the
    result would depend on where a chunk ran."""
    base = array.base
    if array.flags.forc or array.dtype.hasobject or not isinstance(base, np.ndarray):
        return NotImplemented
    if not base.flags.forc:
        return NotImplemented
    offset = array.ctypes.data - base.ctypes.data
    return _view, (base, array.shape, array.dtype, offset, array.strides)


def pack(
    work: Callable[..., Any],
    payload: object,
    reduce: Callable[[object], Any] = lambda _: NotImplemented,
) -> tuple[Label, NDArray[np.uint8]]:
    """One array holds everything: joblib maps it into local workers, and Dask broadcasts it.
    `reduce` may pickle some objects in its own way."""
    import cloudpickle  # type: ignore[import-untyped]

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> Any:
            if type(value) is np.ndarray:
                return _reduce_view(value)
            own = reduce(value)
            return super().reducer_override(value) if own is NotImplemented else own

    token, head = secrets.token_hex(16), io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    # Dask names data by its content, and the token keeps two jobs from sharing a name.
    Pickler(head, protocol=5, buffer_callback=buffers.append).dump((token, work, payload))
    contents = [head.getbuffer(), *(buffer.raw() for buffer in buffers)]
    spans, start = [], 0
    for content in contents:
        spans.append((start, start + len(content)))
        start += -(-len(content) // _ALIGNMENT) * _ALIGNMENT
    packed = np.zeros(start, np.uint8)
    for (first, last), content in zip(spans, contents, strict=True):
        packed[first:last] = np.frombuffer(content, np.uint8)
    return Label(token, service.__version__, tuple(spans)), packed


class _Unpacked:
    """The last few payloads that this worker has opened. A Dask worker serves several jobs."""

    lock = threading.Lock()
    by_token: ClassVar[dict[str, Any]] = {}


def _unpack(label: Label, packed: NDArray[np.uint8], keep: int) -> Any:
    if label.release != service.__version__:
        raise RuntimeError("The worker has another release of glm-service")
    with _Unpacked.lock:
        opened = _Unpacked.by_token
        if label.token not in opened:
            # Dask may hand over the middle of a message, and unaligned arrays round differently.
            if packed.ctypes.data % _ALIGNMENT or not packed.flags.writeable:
                packed = np.array(packed)
            head, *buffers = (np.asarray(packed[first:last]).data for first, last in label.spans)
            opened[label.token] = pickle.loads(head, buffers=buffers)[1:]
            for token in list(opened)[:-keep]:
                del opened[token]
        return opened[label.token]


def forget(token: str) -> None:
    with _Unpacked.lock:
        _Unpacked.by_token.pop(token, None)


@contextmanager
def _in_one_thread() -> Iterator[None]:
    from joblib import parallel_config

    set_thread_count(1)
    with single_threaded_blas(), np.errstate(all="ignore"), parallel_config("sequential"):
        yield


def compute(
    label: Label, packed: NDArray[np.uint8], index: int, keep: int
) -> tuple[int, Chunk | None]:
    """One chunk, in a worker; None if the work raised an error."""
    work, payload = _unpack(label, packed, keep)
    with _in_one_thread():
        try:
            return index, {name: np.array(array) for name, array in work(payload, index).items()}
        except Exception:
            return index, None


def of_file(label: Label, packed: NDArray[np.uint8], index: int) -> tuple[int, Chunk | None]:
    """The same in a worker of joblib's, which keeps a mapping of its own: at the end, joblib waits
    a second for the workers to let go of the one that it made."""
    if isinstance(packed, np.memmap):
        packed = np.memmap(str(packed.filename), np.uint8, "c", packed.offset, packed.shape)
    return compute(label, packed, index, keep=1)


def of_parts(label: Label, packed: NDArray[np.uint8], run: range, keep: int) -> list[bytes | None]:
    """The same for some parts of a pass. Dask's own serialisers would take their results apart."""
    work, parts = _unpack(label, packed, keep)
    reuse_freed_memory()

    def pickled(index: int) -> bytes | None:
        try:
            return pickle.dumps(work(parts[index]), protocol=5)
        except Exception:
            return None

    with _in_one_thread():
        return list(map(pickled, run))
