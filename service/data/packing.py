"""Doubles that were written with few digits, as short integers from which they come back exactly.

The idea is that of ALP (Afroozeh, Kuffó and Boncz, 2023): scale by a power of ten, round, and keep
the result only if dividing gives every double again.
"""

import math

import numpy as np
from numpy.typing import NDArray

from service.engine.base.arrays import FloatArray

Packed = NDArray[np.signedinteger]

_TYPES = (np.int8, np.int16, np.int32)
_RESERVED = np.array([np.nan, -0.0])
"""What the lowest integers of a type stand for."""
_LARGEST = 2**31 - 1 - len(_RESERVED)
_SCALES = tuple(float(10**places) for places in range(23))
"""Higher powers of ten are not doubles."""
_HEAD = 64
"""So many values are tried first, which rules out most that do not pack."""


def pack(values: FloatArray) -> tuple[Packed, int] | None:
    """The integers and their number of decimal places, if nothing is lost."""
    largest = float(np.fmax.reduce(np.abs(values), initial=0))
    if largest > _LARGEST:
        return None
    # With as many places as fit, a number that needs fewer is still the same fraction.
    most = int(min(math.log10(_LARGEST / (largest or 1)), len(_SCALES) - 1))
    for places in (0, most):
        scale = _SCALES[places]
        if _scaled(values[:_HEAD], scale) is None or (whole := _scaled(values, scale)) is None:
            continue
        top = round(largest * scale) + len(_RESERVED)
        kind = next(kind for kind in _TYPES if top <= np.iinfo(kind).max)
        lowest = np.iinfo(kind).min
        whole[np.isnan(whole)] = lowest
        whole[(whole == 0) & np.signbit(whole)] = lowest + 1
        return whole.astype(kind), places
    return None


def _scaled(values: FloatArray, scale: float) -> FloatArray | None:
    whole = values * scale
    np.rint(whole, out=whole)
    return whole if ((whole / scale == values) | np.isnan(values)).all() else None


def unpack(packed: Packed, places: int) -> FloatArray:
    values, lowest = packed / _SCALES[places], np.iinfo(packed.dtype).min
    reserved = np.flatnonzero(packed < lowest + len(_RESERVED))
    values[reserved] = _RESERVED[packed[reserved] - lowest]
    return values
