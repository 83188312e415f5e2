"""Quantile regression, at one quantile or several."""

from service.engine.models.quantile.spec import QuantileSpec

SPEC = QuantileSpec
