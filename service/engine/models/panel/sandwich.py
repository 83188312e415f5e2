"""Covariances that allow any correlation among the errors of an entity, or of another cluster."""

import math

import numpy as np

from service.engine.arrays import CodeArray, FloatArray
from service.engine.errors import InputError
from service.engine.models.panel.transforms import PanelFit


def sandwich_root(fit: PanelFit, kind: str, clusters: CodeArray | None) -> FloatArray:
    """Arellano's estimate as plm scales it; with `clusters`, as a clustered GLM scales it."""
    rows, root = fit.rows, fit.regression.root
    basis = root.T @ rows.values[:-1]
    scores = fit.regression.residuals * rows.precision
    groups = rows.entity if clusters is None else clusters[rows.rows]
    count = np.count_nonzero(np.bincount(groups))
    if count < 2:
        detail = "A sandwich covariance needs at least two clusters."
        raise InputError(
            "too_few_clusters", detail, "covariance" if clusters is None else "cluster"
        )
    factor = 1.0 if clusters is None else count / (count - 1)
    if kind == "HC1":
        factor *= (fit.n_obs - (clusters is not None)) / (fit.n_obs - fit.regression.rank)
    elif kind != "HC0":
        if clusters is not None:
            detail = (
                f"With a 'cluster', a panel takes HC0 or HC1. Without one, {kind} is by entity."
            )
            raise InputError("unsupported", detail, "covariance")
        free = 1 - rows.precision * np.einsum("ij,ij->j", basis, basis)
        if free.min() < 1e-10:
            detail = f"{kind} is undefined, because a row has leverage 1. Use HC0 or HC1."
            raise InputError("unsupported", detail, "covariance")
        scores /= np.sqrt(free) if kind == "HC2" else free
    if not len(basis):
        return root
    sums = np.column_stack([np.bincount(groups, column * scores) for column in basis])
    return np.asarray(root @ np.transpose(np.linalg.qr(sums, mode="r")) * math.sqrt(factor))
