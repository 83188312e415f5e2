"""Beta regression, for shares strictly between 0 and 1 (Ferrari and Cribari-Neto 2004)."""

from service.engine.models.dispersion.beta.problem import BetaSpec

SPEC = BetaSpec
