"""Wooldridge's (2002, §10.6.3) test of the serial correlation that a panel estimator assumes."""

import numpy as np

from service.engine.models.grouped.panel.effects import Estimators, PanelFTest
from service.engine.numerics.distributions import f_p


def serial_test(estimators: Estimators, differenced: bool) -> PanelFTest | None:
    """From an entity's successive changes of residual, d₁ and d₂.

    If the errors are independent with the variances v, E d₁d₂ = −v₁/(v₀ + v₁) E d₁², which without
    weights is a correlation of −½. First differences assume instead that E d₁d₂ = 0. The statistic
    is the squared t of the entities' sums of the gap, so it needs no constant variance.
    """
    index, variance = estimators.panel.index, 1 / estimators.panel.precision
    found = (estimators.first_difference if differenced else estimators.within).regression
    before, after = index.pairs
    changes = found.residuals if differenced else found.residuals[after] - found.residuals[before]
    share = (not differenced) * variance[after] / (variance[before] + variance[after])
    first = np.flatnonzero(after[:-1] == before[1:])
    changes = changes / (np.abs(changes).max(initial=0) or 1.0)
    gaps = changes[first] * (changes[first + 1] + share[first] * changes[first])
    entities = index.entity[after[first]]
    sums = np.bincount(entities, gaps)[np.bincount(entities) > 0]
    if len(sums) < 2 or found.is_exact or not np.ptp(sums) > 0:
        return None
    statistic, df = float(len(sums) * sums.mean() ** 2 / sums.var(ddof=1)), len(sums) - 1
    return PanelFTest(statistic, 1, f_p(statistic, 1, df), df)
