"""Breiman's random forest."""

from service.engine.models.random_forest.problem import ForestSpec

SPEC = ForestSpec
