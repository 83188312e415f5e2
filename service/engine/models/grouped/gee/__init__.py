"""Generalized estimating equations: a GLM's mean for rows that are correlated within entities."""

from service.engine.models.grouped.gee.spec import GeeSpec

SPEC = GeeSpec
