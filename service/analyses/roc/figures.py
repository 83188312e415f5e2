"""All that is reported of one ROC curve."""

import math
from collections.abc import Iterator

import numpy as np

from service.analyses.core.results import count
from service.analyses.roc.clusters import ClusteredCurve
from service.analyses.roc.request import RocCosts, RocRequest
from service.analyses.roc.result import (
    BinormalCurve,
    CalibrationCurve,
    PrecisionRecallCurve,
    RocAssociation,
    RocBestThreshold,
    RocBinormal,
    RocComparison,
    RocConfusion,
    RocCurve,
    RocOfEvent,
)
from service.analyses.roc.sources import Source
from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice
from service.engine.diagnostics.binormal import Transform, fit_binormal
from service.engine.diagnostics.calibration import risk_groups
from service.engine.diagnostics.scores import Scores
from service.engine.numerics.distributions import critical_value, two_sided_p
from service.engine.numerics.long_arrays import blockwise
from service.engine.numerics.roc import Roc, build_roc, paired_difference
from service.engine.protocol.weighting import inflation, scores_look_sampled

SMOOTH_POINTS = 201
NO_ERROR = 1e-15
"""Placements are shares, so a standard error below this is their rounding."""
PAIRS = (1e-280, 1e280)
"""Within this range of the number of pairs, their sums neither underflow nor overflow."""
BINORMAL_GAP = 0.02
"""A smooth curve whose AUC is this near the empirical one's serves, however large the sample."""

CASE_CONTROL = Notice(
    "case_control",
    "Thresholds are probabilities in the population, as predictions are. Precision, accuracy, the "
    "Brier score and calibration are those of the case-control sample. For the population's best "
    "threshold, give its 'prevalence' in 'costs'.",
)


def figures(source: Source, index: int) -> tuple[RocOfEvent, list[Notice]]:
    """Of the curve of `source.scores[index]`, with the reasons to doubt them."""
    request, scores = source.request, source.scores[index]
    roc = build_roc(scores.ranks, scores.outcome, scores.weights)
    _require_both_classes(roc, request)
    thresholds = np.full(len(roc.scores) + 1, np.inf)
    blockwise(scores.to_score, roc.scores, out=thresholds[1:])
    risks, brier = source.risks(roc, scores) or (None, math.nan)
    best = _best_threshold(roc, thresholds, request.costs)
    threshold = request.threshold
    if threshold is None:
        threshold = 0.5 if request.from_model or risks is not None else best["threshold"]
    clustered = ClusteredCurve.of(source, scores) if source.has_rows else None
    shown = roc.points(request.max_points)
    error = roc.auc_std_error if clustered is None else clustered.std_error()
    margin = critical_value(request.level, math.inf if clustered is None else clustered.df) * error
    result = RocOfEvent(
        auc=roc.auc,
        auc_std_error=error,
        auc_conf_low=float(np.maximum(roc.auc - margin, 0)),
        auc_conf_high=float(np.minimum(roc.auc + margin, 1)),
        average_precision=roc.average_precision,
        brier=brier,
        event=scores.event,
        n_events=count(roc.n_events),
        n_non_events=count(roc.n_others),
        curve=RocCurve(
            threshold=thresholds[shown],
            sensitivity=roc.sensitivity[shown],
            specificity=roc.specificity[shown],
        ),
        association=_association(roc),
        confusion=_confusion(roc, int(np.count_nonzero(thresholds[1:] >= threshold)), threshold),
        best_threshold=best,
    )
    notices = [
        *_notices(request, roc, error),
        *(weight_notices(source, scores) if source.has_rows else ()),
        *[CASE_CONTROL] * source.by_outcome(scores),
    ]
    if "precision_recall" in request.curves:
        result["precision_recall"] = PrecisionRecallCurve(
            threshold=thresholds[shown][1:],
            precision=roc.precision[shown][1:],
            recall=roc.sensitivity[shown][1:],
        )
    if "calibration" in request.curves:
        result["calibration"] = _calibration(roc, risks, request)
    if request.smooth:
        result["binormal"] = _binormal(roc, scores, request, notices)
    if request.versus is not None:
        result["versus"] = _comparison(scores, source.rival_ranks[index], request.level, clustered)
    return result, notices


def _require_both_classes(roc: Roc, request: RocRequest) -> None:
    field = "new_data" if request.new_data is not None else "outcome" if request.outcome else "data"
    if not (roc.n_events > 0 and roc.n_others > 0):
        detail = (
            "A ROC curve needs both classes, but the outcome has no "
            f"{'non-events' if roc.n_events > 0 else 'events'} in these rows. Send rows of each."
        )
        raise InputError("one_class", detail, field)
    if not PAIRS[0] < roc.n_events * roc.n_others < PAIRS[1]:
        detail = "The weights are too large or small to count pairs with. Rescale them."
        raise InputError("overflow", detail, "data")


def _notices(request: RocRequest, roc: Roc, error: float) -> Iterator[Notice]:
    if not roc.whole:
        yield Notice(
            "fractional_weights",
            "The weighted counts are not whole. The curve and the AUC hold for any weights, but "
            "standard errors count a weight as that many observations.",
        )
    if not error > NO_ERROR:
        yield Notice(
            "degenerate_interval",
            "DeLong's standard error is zero or undefined: the scores separate the classes, "
            "are all equal, or a class has one member. It does not show the AUC's uncertainty.",
        )
    if request.versus is not None and request.from_model and request.new_data is None:
        yield Notice(
            "in_sample",
            "DeLong's test assumes scores that were not fitted on these rows, and for nested "
            "models it rejects far too seldom. Use 'new_data', or the analysis 'compare'.",
        )


def weight_notices(source: Source, scores: Scores) -> Iterator[Notice]:
    weights = source.sample.weights
    if weights is not None and scores_look_sampled(scores.ranks, scores.outcome, weights):
        yield Notice(
            "weights_as_counts",
            "The weights look like a survey's, but the AUC's standard error and tests count each "
            "as that many observations. The curve and the AUC hold. Divide the weights by "
            f"{inflation(weights, np.ones(len(weights))):.4g}, so that they add up to the "
            "effective number of rows, or give them to a model as 'sampling_weights'.",
        )


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.nan


def _association(roc: Roc) -> RocAssociation:
    concordant, discordant, tied = roc.pairs
    excess, size = concordant - discordant, roc.n_events + roc.n_others

    def writable(pairs: float) -> float:
        return pairs if pairs < 2**64 else float(pairs)

    return RocAssociation(
        concordant=writable(concordant),
        discordant=writable(discordant),
        tied=writable(tied),
        somers_d=excess / (concordant + discordant + tied),
        gamma=_ratio(excess, concordant + discordant),
        tau_a=_ratio(2 * excess, size * (size - 1)),
    )


def _confusion(roc: Roc, point: int, threshold: float) -> RocConfusion:
    hits, alarms = float(roc.true_positives[point]), float(roc.false_positives[point])
    misses, passes = roc.n_events - hits, roc.n_others - alarms
    return RocConfusion(
        threshold=threshold,
        true_positive=count(hits),
        false_positive=count(alarms),
        false_negative=count(misses),
        true_negative=count(passes),
        sensitivity=hits / roc.n_events,
        specificity=passes / roc.n_others,
        precision=_ratio(hits, hits + alarms),
        negative_predictive_value=_ratio(passes, passes + misses),
        accuracy=(hits + passes) / (roc.n_events + roc.n_others),
        f1=2 * hits / (2 * hits + alarms + misses),
    )


def _best_threshold(roc: Roc, thresholds: FloatArray, costs: RocCosts | None) -> RocBestThreshold:
    share = roc.n_events / (roc.n_events + roc.n_others)
    if costs is None:
        point = roc.youden_point()
    else:
        share = costs.prevalence or share
        point = roc.cheapest_point(costs.false_positive, costs.false_negative, share)
    table = _confusion(roc, point, float(thresholds[point]))
    missed, alarmed, cost = 1 - table["sensitivity"], 1 - table["specificity"], math.nan
    if costs is not None:
        cost = costs.false_negative * share * missed + costs.false_positive * (1 - share) * alarmed
    return RocBestThreshold(**table, youden=1 - missed - alarmed, expected_cost=cost)


def _calibration(roc: Roc, risks: FloatArray | None, request: RocRequest) -> CalibrationCurve:
    if risks is None:
        detail = "A calibration curve needs probabilities, but some scores are outside 0 to 1."
        raise InputError("unsupported", detail, "curves")
    groups = risk_groups(roc, risks, 1 - risks, request.groups or 10, request.binning or "quantile")
    low, high = groups.wilson_limits(request.level)
    return CalibrationCurve(
        trials=groups.trials,
        predicted=groups.expected_events / groups.trials,
        observed=groups.events / groups.trials,
        conf_low=low,
        conf_high=high,
    )


def _binormal(
    roc: Roc, scores: Scores, request: RocRequest, notices: list[Notice]
) -> RocBinormal | None:
    """Adds its doubts to `notices`."""
    transform: Transform = "none"
    if request.transform != "none":
        positive = scores.ranks_are_scores and roc.scores[-1] > 0
        transform = "box_cox" if positive else "exponential"
    fitted = fit_binormal(roc, transform)
    if fitted is None:
        message = "A binormal curve needs finite scores that vary within each class."
        notices.append(Notice("not_binormal", message))
        return None
    if fitted.at_limit or abs(fitted.auc - roc.auc) > max(BINORMAL_GAP, 2 * roc.auc_std_error):
        message = (
            "The scores are far from normal within the classes, so the smooth curve may mislead. "
            "Prefer the empirical one."
        )
        notices.append(Notice("not_binormal", message))
    points = min(SMOOTH_POINTS, request.max_points or SMOOTH_POINTS)
    # Closer together near the ends, where the curve is steepest.
    specificity = (1 + np.cos(np.linspace(0, math.pi, points))) / 2
    return {
        "a": fitted.a,
        "b": fitted.b,
        "auc": fitted.auc,
        "transform": fitted.transform,
        "lambda": fitted.power,
        "curve": BinormalCurve(
            sensitivity=fitted.sensitivity(specificity), specificity=specificity
        ),
    }


def _comparison(
    scores: Scores, rival: FloatArray, level: float, clustered: ClusteredCurve | None
) -> RocComparison:
    auc, estimate, error = paired_difference(scores.ranks, rival, scores.outcome, scores.weights)
    df = math.inf
    if clustered is not None:
        error, df = clustered.std_error(rival), clustered.df
    statistic = 0.0 if estimate == error == 0 else _ratio(estimate, error)
    margin = critical_value(level, df) * error
    return RocComparison(
        auc=auc,
        estimate=estimate,
        std_error=error,
        statistic=statistic,
        p_value=float(two_sided_p(statistic, df)),
        conf_low=estimate - margin,
        conf_high=estimate + margin,
    )
