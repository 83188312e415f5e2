"""The middle of a sandwich for scores that are correlated over time (Newey and West 1987).

`sums` has the scores of each period, in order. Where a period has several rows, this is the
estimator of Driscoll and Kraay (1998).
"""

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray

_BARTLETT_CONSTANT = 1.1447
"""(3/2)^⅓, as Newey and West (1994) round it."""


def bartlett_meat(sums: FloatArray, lag: int) -> FloatArray:
    """Σₛₜ max(1 − |s − t|/(lag + 1), 0) uₛuₜᵀ.

    Periods s and t share lag + 1 − |s − t| windows of lag + 1 periods, so this is a sum of the
    windows' outer products, and its cost does not grow with the lag.
    """
    totals = np.cumsum(np.vstack([sums, np.zeros((lag, sums.shape[1]))]), axis=0)
    totals[lag + 1 :] -= totals[: -lag - 1].copy()
    return np.asarray(totals.T @ totals / (lag + 1))


def automatic_lag(series: FloatArray) -> int:
    """The lag of least mean squared error for one sum of scores (Newey and West 1994)."""
    count = len(series)
    lags = np.arange(min(int(4 * (count / 100) ** (2 / 9)), count - 1) + 1)
    products = np.array([series[lag:] @ series[: count - lag] for lag in lags])
    ratio = 2 * (lags @ products) / (2 * products.sum() - products[0])
    return int(min(np.nan_to_num(_BARTLETT_CONSTANT * np.cbrt(ratio**2 * count)), count - 1))


def expected_coverage(series: FloatArray, lag: int) -> FloatArray:
    """How often a 95% normal interval would cover, for each column of scores, if that were an AR(1)
    series with its own first autocorrelation.

    The estimate falls short by what the weights leave out, and by the share (lag + 1)/periods that
    fitting takes. It varies as a χ² whose df are the periods over the sum of the squared weights.
    """
    count, width = len(series), lag + 1
    rho = np.einsum("tp,tp->p", series[1:], series[:-1]) / np.einsum("tp,tp->p", series, series)
    rho = np.clip(rho, 0, 1 - 1 / count)
    kept = (1 - 2 * rho * (1 - rho**width) / (width * (1 - rho**2))) * (1 - width / count)
    df = count / (1 + lag * (2 * lag + 1) / (3 * width))
    return np.asarray(2 * special.stdtr(df, special.ndtri(0.975) * np.sqrt(kept)) - 1)
