"""Sandwich covariances from the rows' scores."""

import numpy as np

from service.engine.arrays import CodeArray, FloatArray
from service.engine.errors import InputError
from service.engine.likelihood.estimate import Maximum
from service.engine.matrix import Indicators
from service.engine.sample import Sample


def robust_root(
    found: Maximum, sample: Sample, units: CodeArray | None, kind: str, clusters: CodeArray | None
) -> FloatArray:
    """HC0 or HC1, with the factors of a GLM's. `units` are rows that have a score only together."""
    scores, size = found.scores(), sample.n_obs
    if units is not None:
        size = float(units.max()) + 1
    df = size - found.root.shape[1]
    if clusters is not None:
        count = _count_clusters(clusters, units)
        scores = _group_sums(scores, clusters)
        factor = count / (count - 1) * ((size - 1) / max(df, 1) if kind == "HC1" else 1)
    else:
        if units is not None:
            scores = _group_sums(scores, units)
        elif sample.frequency is not None:
            scores /= np.sqrt(sample.frequency)[:, None]  # each copy of a row is its own unit
        factor = size / max(df, 1) if kind == "HC1" else 1
    meat = factor * (scores.T @ scores)
    if df <= 0 or not np.isfinite(meat).all():
        return np.full_like(found.root, np.nan)
    values, vectors = np.linalg.eigh(meat)
    positive = values > 1e-14 * values.max(initial=0)
    return np.asarray(found.root @ (vectors[:, positive] * np.sqrt(values[positive])))


def _count_clusters(clusters: CodeArray, units: CodeArray | None) -> int:
    count = int(clusters.max()) + 1
    if count < 2:
        detail = "The fitted rows are all in one cluster. Name a 'cluster' with two or more values."
        raise InputError("too_few_clusters", detail, "cluster")
    if units is not None:
        of_unit = np.empty(int(units.max()) + 1, dtype=clusters.dtype)
        of_unit[units] = clusters
        if (of_unit[units] != clusters).any():
            detail = "'cluster' splits a stratum. Each cluster has to hold whole strata."
            raise InputError("conflicting_fields", detail, "cluster")
    return count


def _group_sums(scores: FloatArray, codes: CodeArray) -> FloatArray:
    groups = Indicators(codes, int(codes.max()) + 1)
    sums = np.empty((groups.width, scores.shape[1]))
    for index, column in enumerate(scores.T):
        sums[:, index] = groups.totals(column)
    return sums
