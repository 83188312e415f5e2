"""Stored numbers come back bit for bit, and take less room if they have few digits."""

import numpy as np
import pytest

from service.data.packing import pack
from service.data.stored import read_column, write_column
from service.engine.frame.table import Numeric

NORMAL = np.random.default_rng(0).normal(size=500)
COLUMNS = {
    "zeros and ones": ([0, 1, np.nan, -0.0], 1),
    "missing": ([np.nan], 1),
    "the widest in a byte": ([-125, 125], 1),
    "what a byte reserves": ([-128, -127], 2),
    "what two reserve": ([-(2**15), 1 - 2**15], 4),
    "what four reserve": ([-(2**31), 1 - 2**31], 8),
    "the widest": ([3 - 2**31, 2**31 - 3], 4),
    "four places": ([*NORMAL.round(4), np.nan, -0.0], 4),
    "prices": ([1234567.89, 0.1], 4),
    "a late fraction": ([1] * 100 + [0.5], 4),
    "small": ([1.5e-20, 2e-21], 2),
    "a late long fraction": ([*NORMAL.round(2), 0.1 + 0.2], 8),
    "all digits": (NORMAL, 8),
    "infinite": ([1, -np.inf], 8),
    "subnormal": ([5e-324], 8),
    "no rows": ([], 1),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_the_bits_and_the_bytes_of_a_value(name):
    values, size = np.array(COLUMNS[name][0], float), COLUMNS[name][1]
    stored = write_column(Numeric(values), len(values))
    assert read_column(stored).values.tobytes() == values.tobytes()
    assert (pack(values) or [values])[0].itemsize == size


def test_any_magnitude_and_number_of_digits():
    for power in range(-25, 12):
        for digits in (1, 3, 9, 10):
            values = np.array([float(f"{x:.{digits}f}e{power}") for x in NORMAL[:80]])
            stored = write_column(Numeric(values), len(values))
            assert read_column(stored).values.tobytes() == values.tobytes()
