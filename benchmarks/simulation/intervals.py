"""The settings for the coefficients' intervals. A model type adds a line to `KINDS`."""
# ruff: noqa: E501 (a table has one line for each setting)

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from benchmarks.simulation import worlds as w
from benchmarks.simulation.setting import FEW_SAMPLES, SAMPLES, Ask, Checks, Result, Setting, covers
from benchmarks.simulation.worlds import World, X, Z

SLOPES = {"x": X, "z": Z}


class Kind(NamedTuple):
    """A model, and a world in which it is true."""

    world: World
    model: dict[str, Any]
    trials: str = ""
    """The keys of the `TRIALS` that it is put through, beside the plain one."""
    truths: dict[str, float] = SLOPES
    samples: int = SAMPLES
    """Fewer where a fit is slow."""


def model(kind: str = "glm", formula: str = "y ~ x + z", **options: Any) -> dict[str, Any]:
    return {"type": kind, "formula": formula, **options}


def family(name: str, **options: Any) -> dict[str, Any]:
    return model(family=name, **options)


GROUPED = f"cbind(y, {w.TRIALS} - y) ~ x + z"
SMOOTH = "y ~ x + s(z, k = 5)"
PARTS = "y ~ x + z | z"
TWO_PARTS = {"count_x": X, "count_z": Z, "zero_z": 1}
PANEL = World(w.normal, groups=80, shared=0.5, x="mixed")
SERIES = World(w.normal, 200, serial=0.7)
AR1 = model("gls", correlation="ar1")


def panel(effects: str) -> dict[str, Any]:
    return model("panel", entity="g", time="t", effects=effects)


def gee(correlation: str, name: str = "gaussian", **options: Any) -> dict[str, Any]:
    return model("gee", entity="g", time="t", correlation=correlation, family=name, **options)


VISITS = replace(PANEL, rows=750, groups=150, shared=0.3, serial=0.4)

# fmt: off
KINDS = {
    "gaussian": Kind(World(w.normal), model(), "small precision frequency HC3 clusters few survey"),
    "gamma": Kind(World(w.gamma), family("gamma", link="log"), "small precision survey"),
    "inverse_gaussian": Kind(World(w.inverse_gaussian), family("inverse_gaussian", link="log"), "precision"),
    "tweedie": Kind(World(w.tweedie), family("tweedie", variance_power=1.5), "precision"),
    "binomial": Kind(World(w.binary), family("binomial"), "small frequency cells rare clusters few survey scaled mended"),
    "binomial, `bias_reduced`": Kind(World(w.binary), family("binomial", estimator="bias_reduced"), "rare"),
    "binomial of 20 trials": Kind(World(w.successes, 100), family("binomial", formula=GROUPED)),
    "quasibinomial": Kind(World(w.wide_successes, 100), family("quasibinomial", formula=GROUPED)),
    "poisson": Kind(World(w.poisson), family("poisson"), "small frequency rare HC0 clusters survey scaled"),
    "quasipoisson": Kind(World(w.nb1), family("quasipoisson"), "survey"),
    "quasi": Kind(World(w.gamma), family("quasi", link="log", variance_power=2)),
    "negative_binomial": Kind(World(w.negative_binomial), family("negative_binomial"), "small clusters"),
    "gam": Kind(World(w.normal), model("gam", SMOOTH), "precision", {"x": X}, 500),
    "Poisson gam": Kind(World(w.poisson), model("gam", SMOOTH, family="poisson"), "clusters", {"x": X}, 500),
    "multinomial": Kind(World(w.unordered), model("multinomial"), "small frequency rare clusters survey", {"1:x": X, "2:x": -1}),
    "ordinal": Kind(World(w.ordered), model("ordinal"), "small cells rare clusters survey mended"),
    "sequential": Kind(World(w.staged, intercept=-0.5), model("sequential"), "small survey", {"0:x": X, "1:x": X}),
    "conditional_logit": Kind(World(w.chosen, groups=100), model("conditional_logit", strata="g"), "small HC0"),
    "nb1": Kind(World(w.nb1), model("nb1"), "small survey"),
    "hurdle": Kind(World(w.hurdle(), intercept=1), model("hurdle", PARTS), "small clusters", TWO_PARTS),
    "zero_inflated": Kind(World(w.inflated(w.poisson), intercept=1.5), model("zero_inflated", PARTS), "small", TWO_PARTS, 500),
    "double_glm": Kind(World(w.fanned), model("double_glm", dispersion_formula="~ x"), "small HC0", SLOPES | {"dispersion_x": 1}),
    "beta": Kind(World(w.shares()), model("beta"), "small clusters survey"),
    "beta with a precision formula": Kind(World(w.shares(1)), model("beta", PARTS), "small", SLOPES | {"precision_z": 1}),
    "gls": Kind(SERIES, AR1, "small"),
    "quantile": Kind(World(w.normal), model("quantile"), "small survey"),
    "quantile 0.9": Kind(World(w.normal), model("quantile", quantile=0.9), "small"),
    "within panel": Kind(PANEL, panel("within"), "small precision"),
    "two-way panel": Kind(PANEL, panel("within") | {"time_effects": True}),
    "random panel": Kind(PANEL, panel("random"), "small HC1"),
    "between panel": Kind(PANEL, panel("between")),
    "first_difference panel": Kind(replace(PANEL, serial=0.999), panel("first_difference")),
    "exchangeable gee": Kind(VISITS, gee("exchangeable"), "survey"),
    "binomial ar1 gee": Kind(replace(VISITS, response=w.binary), gee("ar1", "binomial")),
    "Poisson unstructured gee": Kind(replace(VISITS, response=w.poisson), gee("unstructured", "poisson")),
    "gamma independence gee": Kind(replace(VISITS, response=w.gamma), gee("independence", "gamma", link="log")),
}
# fmt: on


class Trial(NamedTuple):
    """What changes in the world, the model and the request."""

    label: str
    world: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    model: dict[str, Any] = {}  # noqa: RUF012
    request: dict[str, Any] = {}  # noqa: RUF012
    why: str = ""
    ample: bool = False
    samples: int = SAMPLES


WEIGHTED = {"weights": "w"}
CLUSTERS = {"groups": 50, "shared": 0.3, "x": "group"}
BY_GROUP = {"cluster": "g", "covariance": "HC1"}
SPARSE = "small_sample few_events sparse_data separation boundary"
SURVEY = "weights_as_counts weights_not_precisions"
# fmt: off
TRIALS = {
    "plain": Trial("", ample=True),
    "small": Trial("40 rows", {"rows": 40}, why=SPARSE),
    "precision": Trial("precision weights", {"weights": "precision"}, WEIGHTED, ample=True),
    "frequency": Trial("frequency weights", {"weights": "counts"}, {"frequency_weights": "w"}, ample=True),
    "cells": Trial("counts as `weights`", {"weights": "counts"}, WEIGHTED, ample=True),
    **{
        kind: Trial(kind, request={"covariance": kind}, ample=True)
        for kind in ("HC0", "HC1", "HC3")
    },
    "rare": Trial("rare events", {"intercept": -4}, why=SPARSE),
    "clusters": Trial("50 clusters", CLUSTERS, request=BY_GROUP, why="few_clusters"),
    "few": Trial("8 clusters", CLUSTERS | {"groups": 8}, request=BY_GROUP, why="few_clusters", samples=FEW_SAMPLES),
    "survey": Trial("survey weights", {"weights": "survey"}, WEIGHTED, why=SURVEY, samples=FEW_SAMPLES),
    "scaled": Trial("survey weights of mean 1", {"weights": "scaled survey"}, WEIGHTED, why=SURVEY, samples=FEW_SAMPLES),
    "mended": Trial("survey weights, HC1", {"weights": "survey"}, WEIGHTED, {"covariance": "HC1"}),
}
# fmt: on


def fit(kind: Kind, request: dict[str, Any] | None = None, **options: Any) -> tuple[Ask]:
    body = {"model": kind.model | options, **(request or {})}
    return (Ask("fit", body, covers("coefficients", kind.truths)),)


def crossed() -> Iterator[Setting]:
    for name, kind in KINDS.items():
        for trial in (TRIALS[key] for key in ("plain", *kind.trials.split())):
            world = replace(kind.world, **trial.world)
            if "groups" not in trial.world:  # fewer rows are fewer groups of the same size
                world = replace(world, groups=max(world.groups * world.rows // kind.world.rows, 1))
            asks = fit(kind, trial.request, **trial.model)
            label = f"{name}, {trial.label}" if trial.label else name
            yield Setting(
                label, world, asks, trial.why, trial.ample, min(kind.samples, trial.samples)
            )


def fault(
    name: str, label: str, why: str, request: dict[str, Any] | None = None, **world: Any
) -> Setting:
    """A kind in another world than its own."""
    kind = KINDS[name]
    samples = FEW_SAMPLES if why in (WIDE, REJECTED) else kind.samples
    changed = replace(kind.world, **world)
    return Setting(f"{name}, {label}", changed, fit(kind, request), why, samples=samples)


WIDE = "overdispersion"
REJECTED = "assumption_rejected"
HC1, HC2, HC3 = ({"covariance": kind} for kind in ("HC1", "HC2", "HC3"))
# fmt: off
FAULTS = (
    fault("poisson", "overdispersed", WIDE, response=w.negative_binomial),
    fault("poisson", "overdispersed, HC3", "", HC3, response=w.negative_binomial),
    fault("quasipoisson", "quadratic variance", "unequal_variances", response=w.negative_binomial, intercept=2),
    fault("binomial of 20 trials", "overdispersed", WIDE, response=w.wide_successes),
    fault("Poisson gam", "overdispersed", WIDE, response=w.negative_binomial),
    fault("hurdle", "overdispersed", WIDE, response=w.hurdle(w.THETA)),
    fault("zero_inflated", "overdispersed", WIDE, response=w.inflated(w.negative_binomial)),
    fault("gaussian", "unequal variances", "unequal_variances", response=w.fanned),
    fault("gaussian", "unequal variances, HC2", "", HC2, response=w.fanned),
    fault("gaussian", "40 rows, HC0", "small_sample", {"covariance": "HC0"}, rows=40, response=w.fanned),
    fault("gaussian", "40 rows, HC3", "small_sample", HC3, rows=40, response=w.fanned),
    fault("gaussian", "3 of 300 rows treated, HC1", "small_sample", HC1, rows=300, groups=100, x="one group"),
    fault("gaussian", "8 clusters, HC2", "few_clusters", BY_GROUP | HC2, **CLUSTERS | {"groups": 8}),
    fault("gaussian", "20 clusters", "few_clusters", BY_GROUP, **CLUSTERS | {"groups": 20}),
    fault("gaussian", "200 clusters", "", BY_GROUP, **CLUSTERS | {"groups": 200})._replace(ample=True),
    fault("gaussian", "1 of 50 clusters treated", "few_clusters", BY_GROUP, **CLUSTERS | {"x": "one group"}),
    fault("gaussian", "clusters not named", "", **CLUSTERS),
    fault("double_glm", "125 rows", "small_sample", rows=125),
    Setting("quantile, rounded data", World(w.normal, weights="counts"), fit(KINDS["quantile"], frequency_weights="w"), "ties no_std_errors", samples=FEW_SAMPLES),
    fault("ordinal", "odds not proportional", REJECTED, response=w.unordered),
    fault("random panel", "effects follow x", REJECTED, x="confounded"),
    fault("within panel", "serial errors", REJECTED, serial=0.8, groups=40),
    fault("within panel", "serial errors, HC1", "few_clusters", HC1, serial=0.8, groups=40),
    fault("first_difference panel", "independent errors", REJECTED, serial=0),
    fault("exchangeable gee", "10 entities", "few_clusters", rows=50, groups=10),
    fault("exchangeable gee", "10 entities, HC2", "few_clusters", HC2, rows=50, groups=10),
    fault("exchangeable gee", "40 entities", "few_clusters", rows=200, groups=40),
    fault("binomial ar1 gee", "40 entities", "few_clusters", rows=200, groups=40),
    fault("Poisson unstructured gee", "overdispersed", "", response=w.negative_binomial),
    fault("Poisson unstructured gee", "40 entities", "small_sample", rows=200, groups=40),
    fault("Poisson unstructured gee", "75 entities", "few_clusters", rows=375, groups=75),
    Setting("pooled panel, entities differ", PANEL, fit(Kind(PANEL, panel("pooled"))), REJECTED),
)
# fmt: on


def power(label: str, world: World, **options: Any) -> Setting:
    """The slopes, and the estimated power itself."""

    def read(result: Result) -> Checks:
        yield from covers("coefficients", SLOPES)(result)
        low, high = (result["summary"][f"variance_power_conf_{end}"] for end in ("low", "high"))
        yield "power", low <= 1.5 <= high

    body = {"model": family("tweedie", variance_power="estimate", **options)}
    name = f"tweedie, estimated power{label}"
    return Setting(name, world, (Ask("fit", body, read),), ample=world.rows >= World.rows)


POWERS = (
    power("", World(w.tweedie)),
    power(", 100 rows", World(w.tweedie, 100)),
    power(", precision weights", World(w.tweedie, weights="precision"), **WEIGHTED),
)
SETTINGS = (*crossed(), *POWERS, *FAULTS)
