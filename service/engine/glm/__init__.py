"""Generalized linear models: links, families, the iteration and its linear algebra."""
