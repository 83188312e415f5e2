"""The other model types at 100,000 rows, each against its counterpart in statsmodels or R."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm
from statsmodels.othermod.betareg import BetaModel

import service
from benchmarks.speed import r
from benchmarks.speed.problems import estimates
from benchmarks.speed.race import OURS, Row, race, versus

ROWS, WIDTH = 100_000, 10
TERMS = " + ".join(f"x{j}" for j in range(WIDTH))
AGREEMENT = 1e-3
"""These peers stop their general-purpose optimisers after three or four digits."""


def _data() -> dict[str, np.ndarray]:
    random = np.random.default_rng(8)
    x = random.standard_normal((WIDTH, ROWS))
    signal = random.normal(0, 0.2, WIDTH) @ x
    unit = np.arange(ROWS) // 5
    grade = np.digitize(signal + random.logistic(size=ROWS), [-1, 0, 1])
    spread = random.negative_binomial(2, 2 / (2 + np.exp(1 + signal)))
    noise = random.standard_normal(ROWS + 1)
    return {f"x{j}": column for j, column in enumerate(x)} | {
        "y": signal + random.standard_normal(unit[-1] + 1)[unit] + noise[1:] + 0.5 * noise[:-1],
        "grade": grade,
        "event": grade > 1,
        "spread": spread,
        "count": spread * (random.random(ROWS) > 0.3),
        "unit": unit,
        "period": np.arange(ROWS) % 5,
        "share": random.beta(8 * np.exp(signal / 2), 8 * np.exp(-signal / 2)),
    }


def _quietly(fit):
    def contestant():
        with warnings.catch_warnings(action="ignore"):
            return fit()

    return contestant


def _cases(data):
    """Each model, with peers that give its coefficients in our order."""
    x = np.column_stack([np.ones(ROWS), *(data[f"x{j}"] for j in range(WIDTH))])
    quick = {"disp": 0, "method": "newton"}

    def in_r(name, code):
        return {name: r.contestant(code.replace("TERMS", TERMS))}

    multinomial = _quietly(lambda: sm.MNLogit(data["grade"], x).fit(**quick).params.T)
    yield "multinomial", {"formula": "grade"}, {"statsmodels": multinomial}
    polr = "m <- MASS::polr(factor(grade) ~ TERMS, d, Hess = TRUE); c(coef(m), m$zeta)"
    yield "ordinal", {"formula": "grade"}, in_r("R polr", polr)
    stages = "sapply(0:2, function(k) coef(glm(grade == k ~ TERMS, binomial(), d[d$grade >= k, ])))"
    yield "sequential", {"formula": "grade"}, in_r("R glm", stages)
    clogit = "library(survival); coef(clogit(event ~ TERMS + strata(unit), d))"
    yield "conditional_logit", {"formula": "event", "strata": "unit"}, in_r("R clogit", clogit)
    nb1 = _quietly(lambda: sm.NegativeBinomial(data["spread"], x, "nb1").fit(disp=0).params[:-1])
    yield "nb1", {"formula": "spread"}, {"statsmodels": nb1}
    for kind, function in (("hurdle", "hurdle"), ("zero_inflated", "zeroinfl")):
        code = f'coef(pscl::{function}(count ~ TERMS, d, dist = "negbin"))'
        yield kind, {"formula": "count", "family": "negative_binomial"}, in_r("R pscl", code)
    # Of the dispersion's coefficients nlme has other ones, so the mean's alone are compared.
    gls = 'coef(nlme::gls(y ~ TERMS, d, weights = nlme::varExp(form = ~x0), method = "ML"))'
    yield "double_glm", {"formula": "y", "dispersion_formula": "~ x0"}, in_r("R nlme", gls)
    # nlme needs an n × n matrix for one long series; statsmodels iterates Cochrane-Orcutt.
    glsar = _quietly(lambda: sm.GLSAR(data["y"], x, 1).iterative_fit(10).params)
    yield "gls", {"formula": "y", "correlation": "ar1"}, {"statsmodels": glsar}
    rq = 'coef(summary(quantreg::rq(y ~ TERMS, 0.5, d, method = "pfn"), se = "nid"))[, 1]'
    median = _quietly(lambda: sm.QuantReg(data["y"], x).fit(0.5).params)
    yield "quantile", {"formula": "y", "quantile": 0.5}, in_r("R rq", rq) | {"statsmodels": median}
    plm = 'coef(plm::plm(y ~ TERMS, d, index = c("unit", "period"), model = "random"))'
    panel = {"formula": "y", "entity": "unit", "time": "period", "effects": "random"}
    yield "panel", panel, in_r("R plm", plm)
    geeglm = 'coef(geepack::geeglm(event ~ TERMS, binomial(), d, id = unit, corstr = "ar1"))'
    gee = {"formula": "event", "family": "binomial", "entity": "unit", "correlation": "ar1"}
    yield "gee", gee, in_r("R geepack", geeglm)
    shares = _quietly(lambda: BetaModel(data["share"], x).fit(**quick).params)
    tmb = "unlist(glmmTMB::fixef(glmmTMB::glmmTMB(share ~ TERMS, d, glmmTMB::beta_family())))"
    yield "beta", {"formula": "share"}, in_r("R glmmTMB", tmb) | {"statsmodels": shares}
    pcr = "coef(pls::pcr(y ~ TERMS, 5, data = d, scale = FALSE), intercept = TRUE)"
    components = {"formula": "y", "components": 5, "standardize": False}
    yield "principal_components", components, in_r("R pcr", pcr)


def types() -> Iterator[Row]:
    data = {name: values.astype(np.float64) for name, values in _data().items()}
    r.load(data)
    for kind, fields, peers in _cases(data):
        model = {**fields, "type": kind, "formula": f"{fields['formula']} ~ {TERMS}"}

        def ours(model=model):
            found = estimates(service.analyse("fit", data=data, model=model))
            return found[: WIDTH + 1] if model["type"] == "double_glm" else found

        times = race({OURS: ours, **peers}, AGREEMENT)
        yield versus(f"`{kind}`, 100,000 × 10", times, {"fastest peer": 1})


def _lasso_race(data: dict[str, Any], family: str) -> dict[str, Any]:
    """The columns are numbers, but for `g`, a factor. `fold` gives the folds."""
    model = {"formula": "y ~ . - fold", "family": family}
    body = {"data": data, "model": model, "method": "path", "fold_column": "fold"}
    r.load(data)
    if "g" in data:
        body["types"] = {"g": "category"}
        r.evaluate("d$g <- factor(d$g); 0")
    r.evaluate("x <- model.matrix(y ~ . - fold, d)[, -1]; 0")
    glmnet = (
        f'm <- glmnet::cv.glmnet(x, d$y, family = "{family}", foldid = d$fold); '
        "as.numeric(coef(m, s = m$lambda[30]))"
    )

    def ours():
        path = service.analyse("select", **body)["path"]
        return [values[29] for values in path["coefficients"].values()]

    return race({OURS: ours, "R cv.glmnet": r.contestant(glmnet)}, AGREEMENT)


def lasso() -> Iterator[Row]:
    random = np.random.default_rng(9)
    x = random.standard_normal((50, ROWS))
    signal = random.normal(0, 0.3, 10) @ x[:10]
    responses = {
        "gaussian": signal + random.standard_normal(ROWS),
        "binomial": (signal + random.logistic(size=ROWS) > 0) * 1.0,
    }
    for family, y in responses.items():
        data = {f"x{j}": column for j, column in enumerate(x)}
        times = _lasso_race(data | {"y": y, "fold": np.arange(ROWS) % 5 + 1.0}, family)
        yield versus(f"Lasso path with 5-fold cross-validation, {family}, 100,000 × 50", times, {})


def lasso_with_factor() -> Iterator[Row]:
    random = np.random.default_rng(9)
    x, levels = random.standard_normal((16, ROWS)), random.integers(0, 40, ROWS)
    signal = random.normal(0, 0.3, 16) @ x + random.normal(0, 0.3, 40)[levels]
    data = {f"x{j}": column for j, column in enumerate(x)} | {
        "g": levels,
        "y": (signal + random.logistic(size=ROWS) > 0) * 1.0,
        "fold": np.arange(ROWS) % 10 + 1.0,
    }
    name = "Lasso logit with 10 folds, 100,000 rows, 16 numbers and a factor of 40 levels"
    yield versus(name, _lasso_race(data, "binomial"), {"R cv.glmnet": 10})
