"""Regression on factors with very many levels, whose columns D are never built."""
