"""Choosing terms and shrinking coefficients: stepwise search, the elastic net, components."""
