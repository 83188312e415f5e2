"""Variance inflation and the condition number, from a root of the inverse information."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular, svdvals

from service.engine.arrays import FloatArray
from service.engine.diagnostics.influence import Influence


class Inflation(NamedTuple):
    term: str
    df: int
    """How many of its columns are not aliased."""
    gvif: float


def variance_inflation(fit: Influence) -> list[Inflation]:
    """Fox and Monette's generalised VIF of each term."""
    design = fit.problem.design
    first = int(design.intercept)
    owners = np.array(design.assign)[fit.kept][first:]
    # The root is upper triangular, so its corner is a root of the slopes' covariance.
    root = fit.root[first:, first:]
    root = root / np.hypot.reduce(root, axis=1, initial=0.0)[:, None]
    inverse = _inverse(root)
    found = []
    for index, label in enumerate(design.labels, start=1):
        own, gvif = owners == index, math.nan
        if own.any() and inverse is not None:
            gvif = max(float(np.exp(_log_gram(root[own].T) + _log_gram(inverse[:, own]))), 1.0)
        found.append(Inflation(label, int(own.sum()), gvif))
    return found


def condition_number(fit: Influence) -> float:
    """Of the weighted design with columns of unit length, as Belsley, Kuh and Welsch scale it."""
    factor = _inverse(fit.root)
    if factor is None:
        return math.nan
    values = svdvals(factor / np.hypot.reduce(factor, axis=0))
    return float(values[0] / values[-1])


def _inverse(upper: FloatArray) -> FloatArray | None:
    if not (len(upper) and np.isfinite(upper).all() and upper.diagonal().all()):
        return None
    inverse: FloatArray = solve_triangular(upper, np.eye(len(upper)))
    return inverse if np.isfinite(inverse).all() else None


def _log_gram(columns: FloatArray) -> float:
    """The log determinant of these columns' cross-products."""
    return 2 * float(np.log(np.abs(qr(columns, mode="raw")[1].diagonal())).sum())
