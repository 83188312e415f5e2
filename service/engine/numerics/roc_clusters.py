"""DeLong's standard errors for rows in clusters (Obuchowski 1997).

The AUC moves with each observation by its placement's distance from the AUC, over the size of its
class. These influences are summed within clusters, as a sandwich sums scores.
"""

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.numerics.roc import build_roc, split_trials


def auc_influences(
    scores: FloatArray, outcome: FloatArray, weights: FloatArray | None
) -> FloatArray:
    """For each row, that of all of its events and non-events."""
    roc = build_roc(scores, outcome, weights)
    # A row without weight is not on the curve, and any place serves for it.
    at = np.minimum(np.searchsorted(-roc.scores, -scores), len(roc.scores) - 1)
    events, others = split_trials(outcome, weights)
    of_events = events * (roc.event_placements[at] - roc.auc) / roc.n_events
    return of_events + others * (roc.other_placements[at] - roc.auc) / roc.n_others


def effective_count(outcome: FloatArray, weights: FloatArray | None, clusters: CodeArray) -> float:
    """(Σγ)²/Σγ², where γ is a cluster's share of the variance if all placements vary alike."""
    events, others = split_trials(outcome, weights)
    shares = np.bincount(clusters, events / events.sum() ** 2 + others / others.sum() ** 2)
    return float(1 / ((shares / shares.sum()) ** 2).sum())
