"""Regression modelling over HTTP, with R's answers."""

__version__ = "0.1.0"
