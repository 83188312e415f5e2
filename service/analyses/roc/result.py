"""The result of `roc`."""

from typing import NotRequired

from typing_extensions import TypedDict

from service.analyses.core.results import Result
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.diagnostics.binormal import Transform


class RocCurve(TypedDict):
    """The origin, and a point for each distinct score from the highest down; with the warning
    `binned_scores`, for some of them."""

    threshold: FloatArray
    """A score of at least this is called an event; null at the origin, where none is."""
    sensitivity: FloatArray
    specificity: FloatArray


class RocAssociation(TypedDict):
    """Over all pairs of an event and a non-event. Whole counts are exact below 2⁶⁴."""

    concordant: float
    discordant: float
    tied: float
    somers_d: float
    gamma: float
    tau_a: float


class RocConfusion(TypedDict):
    threshold: float
    """Null when it is best to call nothing an event."""
    true_positive: float
    false_positive: float
    false_negative: float
    true_negative: float
    sensitivity: float
    specificity: float
    precision: float
    negative_predictive_value: float
    accuracy: float
    f1: float


class RocBestThreshold(RocConfusion):
    youden: float
    """Sensitivity + specificity − 1."""
    expected_cost: float
    """Per case; null without `costs`."""


class PrecisionRecallCurve(TypedDict):
    threshold: FloatArray
    precision: FloatArray
    recall: FloatArray


class CalibrationCurve(TypedDict):
    """A value for each group of similar risk, from low to high."""

    trials: FloatArray
    predicted: FloatArray
    """The mean probability."""
    observed: FloatArray
    """The share of events, with Wilson's limits."""
    conf_low: FloatArray
    conf_high: FloatArray


class BinormalCurve(TypedDict):
    sensitivity: FloatArray
    specificity: FloatArray


_Power = TypedDict("_Power", {"lambda": float})


class RocBinormal(_Power):
    """Sensitivity is Φ(a + b Φ⁻¹(1 − specificity))."""

    a: float
    b: float
    auc: float
    transform: Transform
    """`box_cox` is the power `lambda` of positive scores; `exponential` is that power of
    exp(score), or of exp(linear predictor)."""
    curve: BinormalCurve


class RocComparison(TypedDict):
    """DeLong's test for two curves of the same rows."""

    auc: float
    """Of the second curve."""
    estimate: float
    """The first AUC less the second."""
    std_error: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float


class RocOfEvent(TypedDict):
    """One event against everything else."""

    auc: float
    auc_std_error: float
    """DeLong's."""
    auc_conf_low: float
    auc_conf_high: float
    average_precision: float
    brier: float
    """Null unless the scores are between 0 and 1."""
    event: str | None
    """The level that counts as the event; null for an outcome of numbers."""
    n_events: float
    n_non_events: float
    curve: RocCurve
    association: RocAssociation
    confusion: RocConfusion
    best_threshold: RocBestThreshold
    precision_recall: NotRequired[PrecisionRecallCurve]
    calibration: NotRequired[CalibrationCurve]
    binormal: NotRequired[RocBinormal | None]
    versus: NotRequired[RocComparison]


class RocResult(Result, RocOfEvent):
    """With more than two classes, the figures at the top are those of the class `event`."""

    classes: NotRequired[list[RocOfEvent]]
    """With more than two classes: each that the rows have, against all the others together."""
    mean_auc: NotRequired[float]
    """The plain mean of their AUCs."""
    dropped_rows: IntArray
    """Rows left out for a missing value; with `new_data`, rows of that."""
