"""Contingency tables: counting, tests of association, log-linear models and correspondence."""
