"""The beta density with the shapes a = μφ and b = (1 − μ)φ, and its derivatives in η and log φ.

With Stirling's remainder s, u = log(y/μ) and v = log((1 − y)/(1 − μ)), its logarithm is
au + bv + ½ log(ab/2πφ) + s(φ) − s(a) − s(b) − log y(1 − y), which keeps its digits at a large φ.
"""

import math
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.families.links import Link, get_link
from service.engine.models.likelihood.objective import Jet
from service.engine.models.likelihood.stirling import stirling_remainder

MOST_STEPS = 30
SETTLED_LOGIT = 1e-8
"""The log-likelihood is level at its peak, so it is then right to the square of this."""


class BetaTerms(NamedTuple):
    value: FloatArray
    scores: FloatArray
    """2 × n."""
    information: FloatArray
    """The expected one, 2 × 2 × n."""


def shapes(link: Link, eta: FloatArray, log_precision: FloatArray) -> tuple[FloatArray, FloatArray]:
    log_mean, log_rest = link.log_tails(eta)
    return np.exp(log_mean + log_precision), np.exp(log_rest + log_precision)


def _remainders(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """s(x), x(ψ(x) − log x) and x²ψ′(x) − x; one value of each if x is constant."""
    x = x[:1] if len(x) and x.min() == x.max() else x
    value, slope, bend = stirling_remainder(x)
    return value, x * slope - 0.5, x * (x * bend) + 0.5


class Shares:
    def __init__(self, values: FloatArray) -> None:
        self.logs, self.rest_logs = np.log(values), np.log1p(-values)

    def terms(self, link: Link, eta: FloatArray, log_precision: FloatArray) -> BetaTerms:
        (log_mean, log_rest), (up, down) = link.log_tails(eta), link.hazards(eta)
        a, b = np.exp(log_mean + log_precision), np.exp(log_rest + log_precision)
        (s_a, g_a, h_a), (s_b, g_b, h_b) = _remainders(a), _remainders(b)
        s_sum, g_sum, h_sum = _remainders(np.exp(log_precision))
        au, bv = a * (self.logs - log_mean), b * (self.rest_logs - log_rest)
        spread = (log_precision + log_mean + log_rest - math.log(2 * math.pi)) / 2
        value = au + bv + spread + s_sum - s_a - s_b - self.logs - self.rest_logs
        of_a, of_b, mixed = au - g_a, bv - g_b, up * h_a - down * h_b
        scores = np.array([up * of_a - down * of_b, of_a + of_b + g_sum])
        information = np.empty((2, 2, len(eta)))
        information[0, 0] = up**2 * (a + h_a) + down**2 * (b + h_b)
        information[0, 1] = information[1, 0] = mixed
        information[1, 1] = h_a + h_b - h_sum
        return BetaTerms(value, scores, information)

    def jet(self, link: Link, eta: FloatArray, log_precision: FloatArray) -> Jet:
        value, scores, information = self.terms(link, eta, log_precision)
        mean, precision = scores
        excess = np.array([[mean * link.curvature(eta), mean], [mean, precision]])
        return Jet(value, scores, excess - information)

    def saturated(self, log_precision: FloatArray) -> FloatArray:
        """Each row's highest log density over μ, where ψ(a) − ψ(b) = logit y.

        The left side is convex in |logit μ|, so Newton's method comes down from a bound on that.
        """
        link, logits = get_link("logit"), self.logs - self.rest_logs
        bound = np.log(2 + np.exp(log_precision) * (1 + np.abs(logits)))
        eta = np.clip(logits, -bound, bound)
        for _ in checked(range(MOST_STEPS)):
            terms = self.terms(link, eta, log_precision)
            step = terms.scores[0] / terms.information[0, 0]
            if not (np.abs(step) > SETTLED_LOGIT).any():
                break
            eta = eta + step
        return terms.value
