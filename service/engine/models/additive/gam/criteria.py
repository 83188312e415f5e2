"""What the smoothing parameters minimise: REML or GCV, with its slopes in their logarithms.

The notation is that of `penalised_fit`. Both criteria are on the scale of a negative
log-likelihood, so that one set of tolerances serves the search.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.models.additive.gam.penalised_fit import PenalisedFit
from service.engine.numerics.weights import total

Criterion = Literal["reml", "gcv"]

DEVIANCE_FLOOR = 1e-24
"""Of the response's size. It lies above the rounding of an exact fit, whose logarithm is noise."""
LEAST_DEVIANCE = 1e-280
"""For a response of zeros, which has no size; it can still be divided by the number of rows."""
LARGE_SHAPE = 1e6
"""Past this gamma shape Stirling's first term is nearer than the difference can be computed."""
DISPERSION_TOLERANCE = 1e-12
MAX_DISPERSION_STEPS = 50
"""The gamma's dispersion is a fixed point, to which each step is at least five times nearer."""


@dataclass(frozen=True, eq=False)
class Criteria:
    n_obs: float
    prior: FloatArray | None
    frequency: FloatArray | None
    """The rows' two kinds of weight, which a likelihood can tell apart and the fit cannot."""
    estimates_theta: bool
    as_normal: bool = False
    """Whether a gamma's lₛ is taken as that of `n_obs` normal rows."""

    def near(self, fit: PenalisedFit, criterion: Criterion) -> "Criteria":
        """Criteria that read no row, with θ held. At this fit they have the same slopes."""
        if criterion == "reml" and fit.data.family.name == "gamma" and self.prior is not None:
            free = np.count_nonzero(fit.ridge == 0)
            n_obs = fit.point.value / self._dispersion(fit, fit.point.value, int(free))[0] + free
            return replace(self, n_obs=float(n_obs), as_normal=True)
        return replace(self, estimates_theta=False)

    def with_slopes(self, fit: PenalisedFit, criterion: Criterion) -> tuple[float, FloatArray]:
        return self.reml_with_slopes(fit) if criterion == "reml" else self.gcv_with_slopes(fit)

    def reml(self, fit: PenalisedFit) -> tuple[float, float]:
        """Laplace's approximation to the negative log restricted likelihood, and the best φ.

            (D + βᵀSβ)/2φ − lₛ(φ) + ½ log|H| − ½ log|S|₊ − (m/2) log 2πφ

        lₛ is the saturated log-likelihood, m the number of unpenalised coefficients, and |S|₊ the
        product of the positive eigenvalues (Wood 2011, §2). Constants are left out.
        """
        shrunk = fit.ridge > 0
        free = int(np.count_nonzero(~shrunk))
        deviance = max(fit.point.value + DEVIANCE_FLOOR * fit.data.response_size, LEAST_DEVIANCE)
        dispersion, saturated = self._dispersion(fit, deviance, free)
        log_penalty = np.log(fit.ridge[shrunk]).sum()
        log_flat = free * math.log(2 * math.pi * dispersion)
        twice = deviance / dispersion - 2 * saturated + fit.log_determinant - log_penalty - log_flat
        return float(twice) / 2, dispersion

    def reml_with_slopes(self, fit: PenalisedFit) -> tuple[float, FloatArray]:
        """Slope j is ½ [βᵀλⱼSⱼβ/φ + tr(H⁻¹λⱼSⱼ) − tr(S⁻λⱼSⱼ) + tr(H⁻¹Xᵀ(dW/dρⱼ)X)]."""
        score, dispersion = self.reml(fit)
        variances = (fit.root**2).sum(axis=1)
        shares = fit.penalties / np.where(fit.ridge > 0, fit.ridge, 1.0)
        direct = fit.penalties @ (fit.coefficients**2 / dispersion + variances) - shares.sum(axis=1)
        return score, (direct + fit.determinant_drift @ fit.coefficient_slopes) / 2

    def gcv_with_slopes(self, fit: PenalisedFit) -> tuple[float, FloatArray]:
        """(n/2) log(nD/(n − τ)²), or half of the AIC, D/2 + τ, where the dispersion is known.

        The effective degrees of freedom are τ = p − tr(H⁻¹S), whose slope j is
        tr(H⁻¹SH⁻¹ dH/dρⱼ) − tr(H⁻¹λⱼSⱼ).
        """
        edf, n_obs = fit.edf, self.n_obs
        variances = (fit.expected_root**2).sum(axis=1)
        edf_slopes = fit.penalties @ ((fit.shrinking_factor**2).sum(axis=1) - variances)
        edf_slopes += fit.edf_drift @ fit.coefficient_slopes
        deviance = fit.point.sums.deviance + DEVIANCE_FLOOR * fit.data.response_size
        deviance_slopes = -2 * fit.point.sums.gradient @ fit.coefficient_slopes
        if not fit.data.family.estimates_dispersion:
            return deviance / 2 + edf, deviance_slopes / 2 + edf_slopes
        score = n_obs / 2 * float(np.log(n_obs * deviance / (n_obs - edf) ** 2))
        return score, n_obs * (deviance_slopes / (2 * deviance) + edf_slopes / (n_obs - edf))

    def _dispersion(self, fit: PenalisedFit, deviance: float, free: int) -> tuple[float, float]:
        """The φ that minimises REML, and the part of lₛ that depends on φ or θ."""
        data = fit.data
        if data.family.name == "gamma" and not self.as_normal:
            return self._gamma_dispersion(deviance, free)
        if data.family.estimates_dispersion:  # exact for the normal; else extended quasi-likelihood
            dispersion = deviance / (self.n_obs - free)
            return dispersion, -self.n_obs * math.log(2 * math.pi * dispersion) / 2
        if self.estimates_theta:
            return 1.0, data.family.log_likelihood(data.response, 0.0, data.weights, None)
        return 1.0, 0.0

    def _gamma_dispersion(self, deviance: float, free: int) -> tuple[float, float]:
        """With the shapes a = w/φ, lₛ = Σ a(log a − 1) − log Γ(a).

        So the best φ solves φ = (D + βᵀSβ)/(2 Σ a(log a − ψ(a)) − m).
        """
        prior, copies = self.prior, self.frequency
        if prior is None:
            prior, copies = np.ones(1), np.array([self.n_obs])
        dispersion = deviance / (self.n_obs - free)
        for _ in range(MAX_DISPERSION_STEPS):
            shape = prior / dispersion
            exact = shape * (np.log(shape) - special.digamma(shape))
            gaps = total(np.where(shape > LARGE_SHAPE, 0.5, exact), copies)
            previous, dispersion = dispersion, deviance / (2 * gaps - free)
            if abs(dispersion / previous - 1) < DISPERSION_TOLERANCE:
                break
        shape = prior / dispersion
        exact = shape * (np.log(shape) - 1) - special.gammaln(shape)
        stirling = np.log(shape / (2 * math.pi)) / 2
        return dispersion, total(np.where(shape > LARGE_SHAPE, stirling, exact), copies)
