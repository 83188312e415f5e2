"""Tests, intervals, covariances and effects."""
