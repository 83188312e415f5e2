"""Curves without a formula: scatterplot smoothers, densities and transformations."""
