"""How often each test rejects a true hypothesis at 5%: python benchmarks/size_inference.py

Intervals count as the test of whether they hold the true value. Exits with 1 if a rate is further
from 5% than simulation error explains.
"""

import argparse
import math
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import special

from service.engine.frame.table import Categorical, Numeric, Table
from service.engine.inference.anova import term_table
from service.engine.inference.compare import compare_models
from service.engine.inference.effects import EffectQuery, effect_function
from service.engine.inference.equations import parse_restrictions
from service.engine.inference.hypothesis import wald_test
from service.engine.inference.intervals import coefficient_intervals
from service.engine.inference.nesting import Fitted
from service.engine.inference.robust import with_sandwich
from service.engine.inference.wald import Undetermined
from service.engine.models.glm.spec import GlmSpec
from service.engine.protocol.dependence import Dependence, Ties

ALPHA = 0.05
ROWS = 400
CLUSTERS = np.repeat(np.arange(100, dtype=np.int32), 4)
RANDOM = np.random.default_rng(0)
X, Z = RANDOM.uniform(-1.5, 1.5, (2, ROWS))
COVARIATES = {
    "x": Numeric(X),
    "z": Numeric(Z),
    "dose": Numeric(np.exp(X)),
    "trials": Numeric(np.full(ROWS, 200.0)),
    "a": Categorical(CLUSTERS % 3, ("p", "q", "r")),
}
ETA = 0.2 + 0.8 * X


def fitted(y, formula, rows=ROWS, **model):
    table = Table({**COVARIATES, "y": Numeric(y.astype(float))}, ROWS).take(np.arange(rows))
    problem = GlmSpec(formula=formula, **model).prepare(table)
    fit = problem.fit()
    return Fitted(problem, fit, fit)


def robust(fit, kind, clusters=None):
    ties = Ties(() if clusters is None else (clusters,))
    root = with_sandwich(fit.problem, fit.model, Dependence(kind), ties).covariance_root
    return replace(fit, wald_model=replace(fit.model, covariance_root=root))


def last_term(fit, kind, test=None):
    table = term_table(fit.problem, fit.model, fit.wald_model, kind, test)
    return table.rows[-1].test.p_value < ALPHA


def pair(smaller, larger, test=None):
    return compare_models([smaller, larger], test)[1].test.p_value < ALPHA


def interval_misses(fit, truth, level=1 - ALPHA):
    low, high = coefficient_intervals(fit.problem, fit.model, fit.wald_model, None, level).limits.T
    return ~((low <= truth) & (truth <= high))


def effect_misses(fit, truth, query, limits="conf"):
    columns = effect_function(fit.problem, fit.model, query).report(1 - ALPHA).columns
    return not columns[f"{limits}_low"][0] <= truth <= columns[f"{limits}_high"][0]


def binary(random):
    means = special.expit(ETA)
    y = random.random(ROWS) < means
    small, large = (fitted(y, f"y ~ {terms}", family="binomial") for terms in ("x", "x + a"))
    yield "anova, logit: type II score", last_term(large, "II", "score")
    yield "anova, logit: type I Wald", last_term(large, "I", "wald")
    yield "compare, logit: score", pair(small, large, "score")
    yield "compare, logit: Wald", pair(small, large, "wald")
    slope = 0.8 * np.mean(means * (1 - means))
    yield "effects: marginal", effect_misses(small, slope, EffectQuery())
    yield "effects: odds ratio", effect_misses(small, math.exp(1.6), EffectQuery("ratio", change=2))
    dosed, query = fitted(y, "y ~ log(dose)", family="binomial"), EffectQuery("effective_dose")
    yield "effects: dose, delta method", effect_misses(dosed, math.exp(-0.25), query)
    yield "effects: dose, Fieller", effect_misses(dosed, math.exp(-0.25), query, "fieller")
    firth = fitted(y, "y ~ x + z", 100, family="binomial", estimator="bias_reduced")
    yield "anova, Firth (100 rows): penalised lr", last_term(firth, "III")


def counts(random):
    y = random.poisson(np.exp(ETA + 1))
    poisson = fitted(y, "y ~ x", family="poisson")
    small, large = (
        fitted(y, f"y ~ {terms}", family="negative_binomial") for terms in ("x", "x + z")
    )
    yield "compare: Poisson in negative binomial", pair(poisson, small)
    yield "compare: the same, with one more term", pair(poisson, large)
    y = random.negative_binomial(2, 2 / (2 + np.exp(ETA + 1)))
    small, large = (
        fitted(y, f"y ~ {terms}", family="negative_binomial") for terms in ("x", "x + a")
    )
    yield "compare, negative binomials: lr", pair(small, large)
    yield "anova, negative binomial: lr at fixed θ", last_term(large, "II")
    yield "intervals, negative binomial: profile", interval_misses(small, [1.2, 0.8])[1]


def continuous(random):
    fit = fitted(random.gamma(4, np.exp(ETA) / 4), "y ~ x + z", family="gamma", link="log")
    yield "anova, gamma: lr", last_term(fit, "II", "lr")
    yield "intervals, gamma: profile", interval_misses(fit, [0.2, 0.8, 0])[1]
    jointly = interval_misses(fit, [0.2, 0.8, 0], 1 - ALPHA / 3).any()
    yield "intervals, gamma: Bonferroni, any of 3", jointly
    fit = robust(fitted(ETA + random.normal(size=ROWS) * (0.2 + Z**2), "y ~ x + z"), "HC3")
    yield "anova, unequal variances: HC3", last_term(fit, "II")


def clustered(random):
    y = random.poisson(np.exp(ETA) * random.gamma(5, 0.2, 100)[CLUSTERS])
    fit = fitted(y, "y ~ x + a", family="poisson")
    restrictions = parse_restrictions(["aq = 0"], fit.model.names, 1)
    for kind in ("HC1", "HC2", "HC3"):
        model = robust(fit, kind, CLUSTERS).wald_model
        found = wald_test(model, Undetermined.of(fit.problem, model), restrictions, "hypotheses")
        yield f"hypothesis, 100 clusters: {kind}", found.test.p_value < ALPHA


def grouped(random):
    y = random.binomial(200, special.expit(ETA))
    model = {"family": "binomial", "estimator": "min_chi_square"}
    fit = fitted(y, "cbind(y, trials - y) ~ x + z", 20, **model)
    yield "anova, minimum chi-square (20 groups of 200)", last_term(fit, "II")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    rejections = defaultdict(int)
    with np.errstate(all="ignore"):
        for number, scenario in enumerate((binary, counts, continuous, clustered, grouped)):
            for replicate in range(replicates):
                for name, rejected in scenario(np.random.default_rng([number, replicate])):
                    rejections[name] += bool(rejected)
    margin = 3.3 * math.sqrt(ALPHA * (1 - ALPHA) / replicates)
    print("| Test | Rejected |\n| --- | --- |")
    for name, count in rejections.items():
        print(f"| {name} | {count / replicates:.1%} |")
    print(f"\nAllowed: {ALPHA - margin:.1%} to {ALPHA + margin:.1%}")
    return int(any(abs(count / replicates - ALPHA) > margin for count in rejections.values()))


if __name__ == "__main__":
    sys.exit(main())
