"""The settings for clusters in two ways, series, surveys and the wild bootstrap."""
# ruff: noqa: E501 (a table has one line for each setting)

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.simulation import worlds as w
from benchmarks.simulation.bootstraps import bootstrap, slope
from benchmarks.simulation.intervals import CLUSTERS, KINDS, fit
from benchmarks.simulation.setting import Setting
from benchmarks.simulation.worlds import Rows, World, X, Z

STRATA = 10


@dataclass(frozen=True)
class Crossed(World):
    """Each group and each time has a part of x, and `shared` of the noise's variance."""

    def draw(self, random: np.random.Generator) -> dict[str, np.ndarray]:
        periods = self.rows // self.groups
        group, time = np.divmod(np.arange(self.rows), periods)
        common = random.normal(size=(2, self.groups))[:, group]
        common += random.normal(size=(2, periods))[:, time]
        own = random.normal(size=(2, self.rows))
        x, noise = self.shared**0.5 * common + (1 - 2 * self.shared) ** 0.5 * own
        z = random.uniform(-1.5, 1.5, self.rows)
        rows = Rows(self.intercept + X * x + Z * z, x, z, noise, np.ones(self.rows), group, random)
        return {"y": self.response(rows), "x": x, "z": z, "g": group, "t": time}


@dataclass(frozen=True)
class Surveyed(World):
    """A sample of about half of the rows. The chance depends on the stratum, and on y and x
    together, so that a fit without the weights is biased."""

    def draw(self, random: np.random.Generator) -> dict[str, np.ndarray]:
        data = super().draw(random)
        data["s"] = data["g"] % STRATA
        favoured = (data["y"] > data["y"].mean()) == (data["x"] > 0)
        chance = np.where(favoured, 0.9, 0.45) * (0.5 + 0.5 * data["s"] / STRATA)
        data["w"], drawn = 1 / chance, random.random(self.rows) < chance
        return {name: values[drawn] for name, values in data.items()}


def setting(name: str, label: str, world: World, request: dict[str, Any], **model: Any) -> Setting:
    kind = KINDS[name]
    world = replace(world, response=kind.world.response, intercept=kind.world.intercept)
    asks = fit(kind, request, **model)
    return Setting(f"{name}, {label}", world, asks, "few_clusters small_sample", samples=500)


TWO_WAYS = {"cluster": ["g", "t"], "covariance": "HC1"}
CROSSED = Crossed(w.normal, 1600, groups=40, shared=0.2)
SERIES, HAC = World(w.normal, 1000, serial=0.5), {"covariance": "HAC"}
SURVEY = Surveyed(w.normal, 1600, groups=100, shared=0.3, x="mixed")
DESIGN, WEIGHTS = {"cluster": "g", "strata": "s"}, {"sampling_weights": "w"}
SAMPLED = slope("gaussian")._replace(world=SURVEY, model=KINDS["gaussian"].model | WEIGHTS)
WILD: dict[str, Any] = {"scheme": "wild", "replicates": 199}

# fmt: off
SETTINGS = (
    *(setting(name, "40 by 40 clusters", CROSSED, TWO_WAYS) for name in ("gaussian", "binomial")),
    *(setting(name, "series of 1,000, HAC", SERIES, HAC) for name in ("gaussian", "poisson")),
    setting("gaussian", "series of 100, HAC", replace(SERIES, rows=100), HAC),
    *(setting(name, "survey design", SURVEY, DESIGN, **WEIGHTS) for name in ("gaussian", "binomial", "poisson", "ordinal", "gam")),
    setting("gaussian", "domain of a survey design", SURVEY, DESIGN, **WEIGHTS, subset="z > 0.5"),
    bootstrap("survey design", SAMPLED, "percentile", **DESIGN),
    bootstrap("`wild`, unequal variances, 200 rows", slope("gaussian", rows=200, response=w.fanned), "studentized", **WILD),
    bootstrap("`wild`, 10 clusters", slope("gaussian", **CLUSTERS | {"groups": 10}), "studentized", "few_clusters", cluster="g", **WILD),
    bootstrap("`wild`, binomial, 25 clusters", slope("binomial", **CLUSTERS | {"groups": 25}), "studentized", "few_clusters", cluster="g", **WILD),
    bootstrap("`wild`, ordinal, 50 clusters", slope("ordinal", **CLUSTERS), "studentized", "few_clusters", cluster="g", **WILD),
)
# fmt: on
