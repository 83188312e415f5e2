"""The batched refits and the influence formula, against their plain twins and R."""

from dataclasses import replace

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.engine.base.chunks import run_here
from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.models.glm import refit
from service.engine.models.glm.long_batch import LongSolver
from service.engine.resampling import acceleration, folds
from service.engine.resampling.choices import Choices
from service.engine.resampling.held_out import Validation
from service.engine.resampling.plan import make_plan
from service.engine.resampling.replicates import Replication, Status
from service.engine.resampling.statistics import Coefficients
from service.engine.resampling.training import Trainer
from tests.support import reference

KNOWN = reference("resampling")
DATA = {name: np.array(values) for name, values in KNOWN["data"].items()}
DATA |= {
    "time": 1.7e9 + 3600 * DATA["z"],
    "year": 2000 + 10 * DATA["x"],
    "twice": 2 * DATA["x"],
    "rare": np.where(np.arange(60) < 3, "r", "s"),
    "billions": 1e9 * DATA["w"],
}
SLOPES = {
    "gaussian": {"formula": "y ~ x + z"},
    "logit": {"formula": "event ~ x + z", "family": "binomial"},
    "probit": {"formula": "event ~ x + z", "family": "binomial", "link": "probit"},
    "poisson": {"formula": "count ~ x + z", "family": "poisson"},
}
MODELS = SLOPES | {
    "gamma": {"formula": "y ~ x + g", "family": "gamma", "weights": "w"},
    "offset": {"formula": "count ~ g + offset(log(w))", "family": "quasipoisson"},
    "counts": {"formula": "cbind(count, w) ~ x", "family": "binomial", "link": "cloglog"},
    "timestamps": {"formula": "event ~ time + year + I(year^2)", "family": "binomial"},
    "cubic": {"formula": "y ~ year + I(year^2) + I(year^3)", "weights": "w"},
    "aliased": {"formula": "count ~ x + twice + z", "family": "poisson"},
    "rare level": {"formula": "event ~ x + rare", "family": "binomial"},
    "edge": {"formula": "count ~ x", "family": "poisson", "link": "identity"},
    "billions": SLOPES["logit"] | {"frequency_weights": "billions"},
}


@pytest.fixture(autouse=True)
def _as_in_a_call():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(params=["shared products", "passes"])
def _either_solver(request, monkeypatch):
    if request.param == "passes":
        monkeypatch.setattr(refit.GlmBatches, "_is_long", True)


def prepared(model, data=DATA):
    body = {"data": {name: values.tolist() for name, values in data.items()}, "model": model}
    return Call(analyses()["fit"], body).context.problem


def replication(model, count=30, data=DATA, **choices):
    plan = make_plan(prepared(model, data), Choices(**choices), DEFAULT_LIMITS)
    start = plan.start(plan.problem.fit())
    statistic = Coefficients(start.names)
    return Replication(plan.build(start, 5), start, statistic, start.coefficients, count, True)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "cases") for name in MODELS),
        *((name, "parametric") for name in ("logit", "poisson", "gamma", "billions")),
        ("cubic", "residual"),
        ("logit", "subsample"),
    ],
)
@pytest.mark.usefixtures("_either_solver")
def test_batched_replicates_are_the_plain_ones(name, scheme):
    task = replication(MODELS[name], scheme=scheme)
    draws = task.scheme.draws(range(task.count))
    assert task.solver.solve(draws.counts, draws.responses).settled.mean() > 0.4
    quick, plain = task.run(run_here), replace(task, batched=False).run(run_here)
    assert np.array_equal(quick.status, plain.status)
    np.testing.assert_allclose(quick.errors, plain.errors, rtol=1e-5)
    assert np.nanmax(np.abs(quick.values - plain.values) / plain.errors) < 1e-5


@pytest.mark.usefixtures("_either_solver")
def test_a_batch_leaves_separation_and_lost_levels_to_the_plain_solver():
    status = replication(MODELS["rare level"], 60).run(run_here).status
    assert set(status.tolist()) == {Status.OK, Status.SEPARATION, Status.ALIASED}


@pytest.mark.usefixtures("either_path")
def test_a_wide_model_is_refitted_by_passes_unless_it_is_ill_conditioned():
    random = np.random.default_rng(3)
    data = {"x": random.normal(size=3000), "g": random.integers(50, size=3000).astype(str)}
    data["y"] = random.poisson(np.exp(1 + data["x"] / 3))
    model = {"formula": "y ~ x + g", "family": "poisson"}
    task = replication(model, 4, data)
    assert isinstance(task.solver, LongSolver)
    assert task.solver.solve(task.scheme.draws(range(4)).counts).settled.all()
    quick, plain = task.run(run_here), replace(task, batched=False).run(run_here)
    assert np.abs((quick.values - plain.values) / plain.errors).max() < 3e-7
    assert replication(model, 4, data | {"x": data["x"] + 1e5}).solver is None


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("single", "long"), [(True, False), (False, False), (False, True)])
def test_quick_held_out_predictions_are_the_plain_ones(monkeypatch, name, single, long):
    monkeypatch.setattr(refit.GlmBatches, "_is_long", long)
    problem = prepared(MODELS[name])
    trainer = Trainer(problem, problem.fit(), DEFAULT_LIMITS)
    splits = folds.k_fold(trainer.frequency, 5, 1, 1, None, None)
    if single:
        splits = folds.single_rows(trainer.frequency)
    quick = Validation(trainer, splits).run(run_here)
    plain = Validation(replace(trainer, quick=False), splits).run(run_here)
    assert np.array_equal(quick.status, plain.status)
    sound = (plain.status == Status.OK)[splits.owners]
    np.testing.assert_allclose(quick.predicted[sound], plain.predicted[sound], rtol=1e-6)
    np.testing.assert_allclose(quick.deviance[sound], plain.deviance[sound], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize("design", ["rows", "strata", "cluster"])
def test_the_acceleration_is_that_of_the_influence_values_in_r(name, design):
    codes = {"strata": DATA["g"], "cluster": DATA["site"]}
    choices = {design: np.unique(codes[design], return_inverse=True)[1]} if design in codes else {}
    task = replication(SLOPES[name], **choices)
    known = KNOWN["acceleration"][name][design]
    assert acceleration.acceleration(task, run_here)[1] == pytest.approx(known, abs=1e-4)


@pytest.mark.parametrize(("n_rows", "copies"), [(150, 1), (1500, 1), (150, 4), (500, 3)])
@pytest.mark.parametrize("stratified", [False, True])
def test_the_jackknife_finds_the_same_acceleration(n_rows, copies, stratified):
    random = np.random.default_rng(2)
    strata = np.arange(n_rows) % 3
    data = {"y": random.exponential(size=n_rows) ** 2 + 4 * strata, "f": np.full(n_rows, copies)}
    model = {"formula": "y ~ 1", "frequency_weights": "f"}
    task = replication(model, data=data, strata=strata if stratified else None)
    scheme = acceleration.Jackknife(task.scheme.population, 1)
    exact = acceleration.acceleration(task, run_here)
    assert exact > 0.005
    assert acceleration.by_jackknife(task, scheme, run_here) == pytest.approx(exact, abs=0.008)


def test_the_parametric_acceleration_of_a_poisson_mean():
    task = replication({"formula": "count ~ 1", "family": "poisson"}, scheme="parametric")
    expected = 1 / (6 * np.sqrt(DATA["count"].sum()))
    assert acceleration.acceleration(task, run_here) == pytest.approx(expected)
