"""A bootstrap test of a model against one that is nested in it (Davison and Hinkley 1997, ch. 4).

Both models are refitted to data of which the smaller one is true. With T the observed statistic,

    p = (1 + the number of replicates with T* ≥ T) / (1 + the number of replicates).

`null_data` makes those data.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.chunks import Runner
from service.engine.base.errors import InputError, Notice
from service.engine.base.threads import single_threaded_blas
from service.engine.inference.nesting import Fitted, is_nested
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.responses import FamilyResponse
from service.engine.protocol.restriction import Restriction
from service.engine.resampling.null_data import Refits, check_null_data, null_data
from service.engine.resampling.plan import Plan
from service.engine.resampling.replicates import Replicates, Replication, Tally
from service.engine.resampling.schemes import Draw
from service.engine.resampling.statistics import Statistic

FIELD = "null_model"
TIE = 1e-7
"""Discrete data gives exact ties. A statistic within this share of the observed one is a tie: well
above the error of a converged deviance, and far below any step that matters to a p-value."""


@dataclass(frozen=True)
class NestedTest:
    name: Literal["lr", "f"]
    statistic: float
    df: float
    p_value: float
    std_error: float
    tally: Tally
    notices: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class Misfit(Statistic):
    """What a likelihood ratio needs of one fit."""

    by_deviance: bool
    """Otherwise by −2 log L, which compares models of different distributions too."""
    scaled: bool
    """Whether the deviance is divided by an estimated dispersion."""
    terms: tuple[str, ...] = ("misfit", "dispersion")
    reads_deviance: ClassVar[bool] = True

    @classmethod
    def of(cls, full: Problem) -> "Misfit":
        family = full.find(FamilyResponse)
        if family is None or family.estimates_shape:
            return cls(by_deviance=False, scaled=False)
        return cls(by_deviance=True, scaled=family.observations().family.estimates_dispersion)

    def values(self, draw: Draw, model: Model) -> FloatArray:
        misfit = model.deviance if self.by_deviance else -2 * model.log_likelihood
        family = draw.problem.find(FamilyResponse) if self.scaled else None
        return np.array([misfit, 1.0 if family is None else family.dispersion(model)])

    def replicated(self, refits: Refits, count: int, runner: Runner) -> Replicates:
        scheme, start = refits
        own = self.values(Draw(scheme.problem), start)
        # A batch gives deviances, but no likelihoods.
        return Replication(scheme, start, self, own, count, batched=self.by_deviance).run(runner)


def check_test(plan: Plan, null: Problem) -> None:
    """Refuse what can be refused without a fit."""
    full = plan.problem
    if plan.scheme in ("smooth", "subsample") or plan.method == "abc":
        detail = "A test needs replicates of the scheme 'cases', 'residual' or 'parametric'."
        raise InputError("conflicting_fields", detail, FIELD)
    family = full.find(FamilyResponse)
    if family is not None and not (family.fits_likelihood or family.shrinks):
        detail = "The test compares maximised likelihoods, so it needs the 'estimator' 'ml'."
        raise InputError("unsupported", detail, "model.estimator")
    restriction = Restriction.of(full)
    if full.spec.maximises_likelihood and not full.spec.restricted_likelihood:
        check_null_data(plan, null)
        return
    if isinstance(restriction, Lack) or "lr" not in restriction.tests.allowed:
        reason = restriction.reason if isinstance(restriction, Lack) else restriction.tests.reason
        detail = f"The test needs a likelihood ratio, which this model lacks: {reason}."
        raise InputError("unsupported", detail, FIELD)
    check_null_data(plan, null)


def require_nested(full: Fitted, null: Fitted) -> None:
    smaller = null.model.n_parameters < full.model.n_parameters
    if (restriction := full.problem.find(Restriction)) is not None and restriction.penalised:
        # Effective degrees of freedom are estimates, and may come out in either order.
        smaller = len(null.model.names) < len(full.model.names)
    if not (smaller and is_nested(null, full)):
        detail = (
            "'null_model' must be a smaller, special case of 'model', as in 'compare'. Compare "
            "other models by cross-validation."
        )
        raise InputError("not_nested", detail, FIELD)
    if math.isnan(null.model.log_likelihood) and math.isfinite(full.model.log_likelihood):
        detail = "The test needs the likelihood of 'null_model', which reports none. Use 'compare'."
        raise InputError("unsupported", detail, FIELD)


def nested_test(plan: Plan, full: Fitted, null: Fitted, seed: int, runner: Runner) -> NestedTest:
    misfit = Misfit.of(full.problem)
    name: Literal["lr", "f"] = "f" if misfit.scaled else "lr"
    df = full.model.n_parameters - null.model.n_parameters
    if not (full.model.trustworthy and null.model.trustworthy):
        notice = Notice(
            "no_test", "There is no test, because one of the two fits has no finite estimate."
        )
        return NestedTest(name, math.nan, df, math.nan, math.nan, Tally(plan.replicates), (notice,))
    with single_threaded_blas(), np.errstate(all="ignore"):
        of_null, of_full = null_data(plan, full, null, seed)
        observed = _observed(misfit, full, null, of_full)
        smaller = misfit.replicated(of_null, plan.replicates, runner)
        larger = misfit.replicated(of_full, plan.replicates, runner)
        (inner, _), (outer, dispersions) = smaller.values.T, larger.values.T
        ratios = ((inner - outer) / dispersions)[smaller.used & larger.used]
    tally = Tally.of(np.where(larger.used, smaller.status, larger.status))
    p_value = _p_value(observed, ratios) if tally.enough else math.nan
    error = math.sqrt(p_value * (1 - p_value) / max(tally.used, 1))
    statistic = observed if name == "lr" else observed / df if df > 0 else math.nan
    return NestedTest(name, statistic, df, p_value, error, tally, tally.notices("test"))


def _observed(misfit: Misfit, full: Fitted, null: Fitted, refits: Refits) -> float:
    """The dispersion is that of the rows as replicates have them, which may be single trials."""
    inner, outer = (misfit.values(Draw(one.problem), one.model)[0] for one in (null, full))
    return float((inner - outer) / misfit.values(Draw(refits.scheme.problem), refits.start)[1])


def _p_value(observed: float, replicates: FloatArray) -> float:
    if not math.isfinite(observed):
        return math.nan
    as_large = replicates >= observed - TIE * (1 + abs(observed))
    return (1 + float(as_large.sum())) / (1 + len(replicates))
