"""Large fits in process. Our time includes the design and the standard errors."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor

import service
from benchmarks.speed import r
from benchmarks.speed.problems import Problem, estimates, make, many_levels
from benchmarks.speed.race import OURS, Contestant, Row, duration, loosest, race, versus

R_FAMILIES = {"binomial": "binomial()", "poisson": "poisson()", "gamma": 'Gamma("log")'}
STATSMODELS_FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def coefficients(estimator, x, y):
    with warnings.catch_warnings(action="ignore"):
        fitted = estimator.fit(x, y)
    return np.r_[fitted.intercept_, np.ravel(fitted.coef_)]


def _scikit_learn(family: str, solver: str, tolerance: float):
    options = {"solver": solver, "tol": tolerance, "max_iter": 1000}
    if family == "binomial":
        return LogisticRegression(C=np.inf, **options)
    return (PoissonRegressor if family == "poisson" else GammaRegressor)(alpha=0, **options)


def make_glum(family: str, tolerance: float):
    link = "logit" if family == "binomial" else "log"
    return GeneralizedLinearRegressor(
        family=family, link=link, alpha=0, gradient_tol=tolerance, drop_first=True
    )


def _contestants(problem: Problem, *, slow_peers: bool) -> dict[str, Contestant]:
    def ours():
        return estimates(service.analyse("fit", data=problem.data, model=problem.model))

    answer, family, y = ours(), problem.family, problem.response
    x = np.ascontiguousarray(problem.columns.T)
    contestants = {
        OURS: ours,
        "glum": loosest(lambda t: coefficients(make_glum(family, t), problem.columns.T, y), answer),
    }
    for solver in ("lbfgs", "newton-cholesky"):
        contestants[f"scikit-learn {solver}"] = loosest(
            lambda t, solver=solver: coefficients(_scikit_learn(family, solver, t), x, y), answer
        )
    if slow_peers:
        design = problem.with_intercept()
        contestants["statsmodels"] = lambda: (
            sm.GLM(y, design, STATSMODELS_FAMILIES[family]).fit().params
        )
        r.load(problem.data)
        contestants["R"] = r.contestant(f"coef(glm(y ~ ., {R_FAMILIES[family]}, d))")
    return contestants


def long() -> Iterator[Row]:
    for name, family, targets in (
        ("Logit", "binomial", {"fastest peer": 3, "R": 15}),
        ("Poisson", "poisson", {"fastest peer": 3}),
        ("Gamma (log link)", "gamma", {"fastest peer": 3}),
    ):
        times = race(_contestants(make(family, 1_000_000, 20), slow_peers=True))
        yield versus(f"{name}, 1,000,000 × 20", times, targets)


def wide() -> Iterator[Row]:
    for correlation, kind in ((0.0, "independent columns"), (0.7, "neighbours correlated 0.7")):
        problem = make("binomial", 20_000, 500, correlation)
        times = race(_contestants(problem, slow_peers=not correlation))
        row = versus(f"Logit, 20,000 × 500, {kind}", times, {"fastest peer": 1.5})
        floor = race({OURS: lambda x=problem.columns: (x @ x.T)[0]})[OURS]
        yield replace(row, measured=f"{row.measured}. One XᵀX by BLAS takes {duration(floor)}")


def factors() -> Iterator[Row]:
    frame, y = many_levels()
    data, model = frame.assign(y=y), {"formula": "y ~ .", "family": "poisson"}

    def ours():
        return estimates(service.analyse("fit", data=data, model=model))

    glum = loosest(lambda t: coefficients(make_glum("poisson", t), frame, y), ours())
    work = "Poisson, 500,000 rows, factors of 10, 50 and 400 levels and 5 numbers"
    yield versus(work, race({OURS: ours, "glum": glum}), {"glum": 5})
