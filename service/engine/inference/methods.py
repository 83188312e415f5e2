"""Which tests a model allows, and how a change in deviance becomes one."""

import math

import numpy as np

from service.engine.base.errors import Notice
from service.engine.inference.wald import Test, chi_square_test, f_test
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.restriction import Choice, Restriction, Scale, Subfit, TestName

SANDWICH_TESTS = Choice(("wald",), "only Wald tests use a sandwich covariance")

WORSE_FIT = 1e-6
"""A larger model whose deviance exceeds a smaller one's by this share of it has stopped short of
its maximum. Fits that run to a boundary come no closer."""
NO_FREEDOM = 1e-9
"""Effective degrees of freedom that differ by less are the same, apart from rounding."""

NO_SCORE = "the observed information is not positive definite at the smaller fit. Use the test 'lr'"

APPROXIMATE_NOTICE = Notice(
    "approximate_test",
    "Tests of penalised fits use effective degrees of freedom, and take the smoothing parameters "
    "as known, so their p-values are approximate and tend to be too small.",
)


def is_robust(model: Model, wald_model: Model) -> bool:
    """Whether `wald_model` has another covariance than the model's own. A survey's always has."""
    if wald_model.dependence.survey:
        return True
    own, other = model.covariance_root, wald_model.covariance_root
    if own is other or other is None:
        return False
    return own is None or not np.array_equal(own, other, equal_nan=True)


def wald_denominator(problem: Problem, model: Model, wald_model: Model) -> float:
    """The df of a table's Wald tests; infinite for χ²."""
    restriction = problem.find(Restriction)
    plain = restriction is not None and restriction.chi_square_wald
    return math.inf if plain and not is_robust(model, wald_model) else wald_model.wald_df


def available_tests(problem: Problem, model: Model, robust: bool) -> Choice:
    if robust:
        return SANDWICH_TESTS
    restriction = Restriction.of(problem)
    if isinstance(restriction, Lack):
        return Choice(("wald",), restriction.reason)
    if model.log_likelihood == math.inf and not restriction.by_deviance:
        return Choice(("wald",), "the likelihood of an exact fit is infinite")
    return restriction.tests


def settled_change(
    change: float, deviance: float, df: float, penalised: bool
) -> tuple[float, float]:
    """A fall to `deviance` and its df, as a test takes them. The fall is NaN if a fit failed.

    A penalised fit may use hardly more freedom than a smaller one, and χ² on a fraction of a
    degree would then make any rounding error significant. It gets one whole degree.
    """
    if penalised and not math.isnan(change):
        return max(change, 0.0), max(df, 1.0)
    valid = change > -WORSE_FIT * (1 + abs(np.nan_to_num(deviance)))
    return (max(change, 0.0) if valid else math.nan), df


def refitted_change(smaller: Subfit, larger: Subfit, penalised: bool) -> tuple[float, float]:
    """The same between two submodels. Terms that add no freedom have a fall and a df of 0."""
    gained = larger.rank - smaller.rank
    effective = penalised and abs(gained) > NO_FREEDOM
    fall, df = settled_change(
        smaller.deviance - larger.deviance, larger.deviance, gained, effective
    )
    return (0 * fall, 0) if df <= NO_FREEDOM else (fall, df)


def scaled_test(scale: Scale, name: TestName, change: float, df: float) -> Test:
    scaled = change / scale.dispersion if scale.dispersion > 0 else math.nan
    return f_test(scaled, df, scale.df) if name == "f" else chi_square_test(scaled, df)
