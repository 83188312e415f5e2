"""How good predictions are. Prior weights and trials weigh on every metric."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.numerics.roc import area_under_curve
from service.engine.protocol.model import Assessment

Metrics = dict[str, float]

SATURATED = 1e-9
"""A probability this close to 0 or 1 has lost the digits that its logarithm needs."""
TIED_DIGITS = 7
"""Refits converge to about this many decimals of a logit."""


@dataclass(frozen=True, eq=False)
class Scored:
    """Predictions beside the response. An item with no `copies` counts for nothing."""

    assessment: Assessment
    copies: FloatArray

    @classmethod
    def of(
        cls,
        apparent: Assessment,
        rows: IntArray,
        predicted: FloatArray,
        deviance: FloatArray,
        copies: FloatArray,
    ) -> "Scored":
        """Other predictions for the `rows` of `apparent`. Two classes are a binary response."""
        kind, weights = apparent.kind, None if apparent.weights is None else apparent.weights[rows]
        if kind == "classes" and predicted.shape[1] == 2:
            kind, predicted = "binary", predicted[:, 1]
        observed = apparent.observed[rows].astype(np.float64)
        return cls(Assessment(observed, predicted, deviance, weights, kind), copies)

    @cached_property
    def _weights(self) -> FloatArray:
        prior = self.assessment.weights
        return self.copies if prior is None else self.copies * prior

    @cached_property
    def _losses(self) -> dict[str, FloatArray]:
        found = self.assessment
        if found.kind == "classes":
            return _class_losses(found)
        gaps = found.observed - found.predicted
        losses = {"mse": gaps**2, "mae": np.abs(gaps), "mean_deviance": found.deviance}
        return losses | _binary_losses(found) if found.kind == "binary" else losses

    def pooled(self) -> Metrics:
        whole = self.by_part(np.array([0, len(self.copies)]))
        return {name: float(values[0]) for name, values in whole.items()}

    def loss_sums(self) -> dict[str, FloatArray]:
        """The numerator and the denominator of each metric that is an average."""
        if not self._weights.all():  # an item without weight may have an infinite loss
            return {name: pair[:, 0] for name, pair in self._sums(np.zeros(1, np.int64)).items()}
        usual, copies = (self._weights, self._weights.sum()), (self.copies, self.copies.sum())
        sums = {}
        for name, losses in self._losses.items():
            weights, size = copies if name == "mean_deviance" else usual
            sums[name] = np.array([losses @ weights, size])
        return sums

    def _sums(self, starts: IntArray) -> dict[str, FloatArray]:
        sums = {}
        for name, losses in self._losses.items():
            weights = self.copies if name == "mean_deviance" else self._weights
            total = np.add.reduceat(np.where(weights > 0, losses * weights, 0), starts)
            sums[name] = np.array([total, np.add.reduceat(weights, starts)])
        return sums

    def by_part(self, starts: IntArray) -> dict[str, FloatArray]:
        """Each metric in the runs of items, none of them empty, that `starts` marks off."""
        metrics = {name: total / size for name, (total, size) in self._sums(starts[:-1]).items()}
        if self.assessment.kind == "binary":
            metrics["auc"] = np.full(len(starts) - 1, np.nan)
            for part in np.flatnonzero(np.diff(starts) > 1):
                metrics["auc"][part] = self._auc(slice(starts[part], starts[part + 1]))
        return metrics

    def ranked(self, part: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The scores, outcomes and weights of the items that count."""
        at = part.start + np.flatnonzero(self._weights[part])
        # Predictions that are equal but for rounding, which differs between fits, are ties.
        scores = np.round(special.logit(np.clip(self.assessment.predicted[at], 0, 1)), TIED_DIGITS)
        return scores, self.assessment.observed[at], self._weights[at]

    def _auc(self, part: slice) -> float:
        ranked = self.ranked(part)
        return area_under_curve(*ranked) if len(ranked[0]) else np.nan


def _binary_losses(found: Assessment) -> dict[str, FloatArray]:
    """For one trial."""
    share, chance = found.observed, found.predicted
    others, against = 1 - share, 1 - chance
    with np.errstate(all="ignore"):
        log_loss = -share * np.log(chance) - others * np.log1p(-chance)
        far = np.flatnonzero(np.minimum(chance, against) < SATURATED)
        halved = found.deviance[far] / (2 if found.weights is None else 2 * found.weights[far])
    log_loss[far] = special.entr(share[far]) + special.entr(others[far]) + halved
    return {
        "brier": share * against**2 + others * chance**2,
        "log_loss": log_loss,
        "accuracy": np.where(chance > 0.5, share, others),
    }


def _class_losses(found: Assessment) -> dict[str, FloatArray]:
    classes, chances = found.observed.astype(np.int64), found.predicted
    own, undefined = chances[np.arange(len(classes)), classes], np.full(len(classes), np.nan)
    return {
        "mse": undefined,
        "mae": undefined,
        "mean_deviance": found.deviance,
        "brier": (chances**2).sum(axis=1) - 2 * own + 1,
        "log_loss": -np.log(own),
        "accuracy": (chances.argmax(axis=1) == classes).astype(np.float64),
    }
