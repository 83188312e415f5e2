"""The result of a bootstrap."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from service.analyses.core.results import Result
from service.analyses.resampled import ReplicateCounts
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.resampling.choices import Method, SchemeName, StatisticName


class BootstrapInterval(TypedDict):
    term: str
    """For predictions the row's number, and after a colon the class or quantile if there is one."""
    estimate: float
    bias: float
    std_error: float
    conf_low: float
    conf_high: float


class BootstrapHistogram(TypedDict):
    term: str
    edges: FloatArray
    counts: IntArray
    below: int
    """Replicates that lie outside the edges, as do those `above`."""
    above: int


class BootstrapTest(TypedDict):
    test: Literal["lr", "f"]
    """The likelihood ratio, or F where the dispersion is estimated."""
    statistic: float
    df: float
    p_value: float
    """The share of replicates, and the data itself, with a statistic at least as large."""
    p_value_std_error: float
    """The Monte Carlo error, which more replicates reduce."""
    replicates: ReplicateCounts


class BootstrapResult(Result):
    intervals: list[BootstrapInterval]
    scheme: SchemeName
    method: Method
    statistic: StatisticName
    level: float
    unit: Literal["trials", "repeated_rows", "rows", "clusters", "groups", "residuals", "responses"]
    """What was drawn. `groups` are the model's own: matched sets, or a panel's entities."""
    seed: int | None
    """Null for `abc`, which draws nothing."""
    replicates: ReplicateCounts
    histograms: list[BootstrapHistogram]
    """Of the replicates of the first 24 terms."""
    test: NotRequired[BootstrapTest]
    """Of `null_model`."""
    bandwidth: NotRequired[float]
    subsample_size: NotRequired[int]
    replicate_values: NotRequired[dict[str, FloatArray]]
    """By term, in the order drawn; null where a replicate failed. Subsamples are rescaled."""
