"""The data and R's answers that the tests of inference share."""

import numpy as np

from tests.support import reference

R = reference("inference")
DATA = R["data"]
MODELS = R["models"]


def arrays(*names):
    return [np.array(DATA[name]) for name in names]


def counted_and_repeated():
    """The data with a column of frequency weights, and with each row written out that often."""
    times = 1 + np.arange(len(DATA["x"])) % 3
    repeated = {name: np.repeat(values, times) for name, values in DATA.items()}
    return {**DATA, "times": times}, repeated


def close(actual, expected, rtol=1e-6, atol=1e-9):
    """Null equals null."""
    actual, expected = np.array(actual, dtype=float), np.array(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)
