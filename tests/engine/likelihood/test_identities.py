import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.engine.inference.robust import with_sandwich
from service.engine.models.categorical.multinomial import MultinomialObjective
from service.engine.models.likelihood import estimate
from service.engine.protocol.dependence import Dependence, Ties
from service.engine.protocol.model import Model, PredictOptions
from tests.engine.likelihood.problems import DATA, MODELS, prepare
from tests.support import analyse, codes, column

every_model = pytest.mark.parametrize("name", MODELS)


def with_terms(model, terms):
    return {**model, "formula": model["formula"].replace("x + g", terms)}


@pytest.mark.parametrize("name", [name for name in MODELS if name != "sequential"])
def test_derivatives_match_differences(name, monkeypatch):
    objectives, maximise = [], estimate.maximise

    def watched(objective, start, **options):
        objectives.append(objective)
        return maximise(objective, start, **options)

    monkeypatch.setattr(estimate, "maximise", watched)
    prepare({**MODELS[name], "frequency_weights": "f"}).fit()
    objective = objectives[0]
    with np.errstate(all="ignore"):
        peak = maximise(objective, next(objective.starts()))
        point = peak.parameters + peak.root @ np.linspace(-2, 2, len(peak.root))
        exact = objective.evaluate(point)
        moves = np.eye(len(point)) * 1e-6
        pairs = [(objective.evaluate(point + by), objective.evaluate(point - by)) for by in moves]
        scores = objective.scores(point)
    gradient = [(up.value - down.value) / 2e-6 for up, down in pairs]
    information = [(down.gradient - up.gradient) / 2e-6 for up, down in pairs]
    assert_allclose(exact.gradient, gradient, rtol=1e-6, atol=1e-5)
    assert_allclose(exact.information, information, rtol=1e-6, atol=1e-5)
    assert_allclose(scores.sum(axis=0), exact.gradient, atol=1e-9)


@every_model
@pytest.mark.parametrize("options", [{}, {"covariance": "HC1"}, {"cluster": "set"}])
def test_frequency_weights_repeat_rows(name, options):
    repeated = {key: np.repeat(values, DATA["f"]) for key, values in DATA.items()}
    model = MODELS[name]
    weighted = analyse("fit", data=DATA, model={**model, "frequency_weights": "f"}, **options)
    plain = analyse("fit", data=repeated, model=model, **options)
    assert weighted["summary"] == pytest.approx(plain["summary"], rel=1e-7)
    for key in ("estimate", "std_error"):
        found, wanted = (column(each["coefficients"], key) for each in (weighted, plain))
        assert_allclose(found, wanted, rtol=1e-6)


@every_model
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_size_of_prior_weights_leaves_the_estimates(name, size):
    plain = prepare(MODELS[name]).fit()
    data = {**DATA, "w": np.full(len(DATA["w"]), size)}
    weighted = prepare({**MODELS[name], "weights": "w"}, data).fit()
    shift = np.log(size) * (np.array(plain.names) == "dispersion_(Intercept)")
    assert weighted.converged
    assert_allclose(weighted.coefficients, plain.coefficients + shift, rtol=1e-6)


@every_model
def test_a_refit_with_counts_is_a_fit_of_those_rows(name):
    problem = prepare(MODELS[name])
    counts = np.array(DATA["set"]) % 3.0 + (np.array(DATA["set"]) == 33)
    refit = problem.fit(counts, problem.fit())
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    data = {key: np.array(values)[rows] for key, values in DATA.items()}
    data["set"] = data["set"] + 100 * np.append(0, np.diff(rows) == 0)
    direct = prepare(MODELS[name], data).fit()
    assert_allclose(refit.coefficients, direct.coefficients, rtol=1e-6)
    assert refit.log_likelihood == pytest.approx(direct.log_likelihood)


@every_model
def test_assessed_deviance_adds_up_to_the_fit(name):
    weights = {**DATA, "w": 1 + np.array(DATA["set"]) % 3 / 2}
    problem = prepare({**MODELS[name], "weights": "w"}, weights)
    model = problem.fit()
    assert model.assess(problem.sample.table).deviance.sum() == pytest.approx(model.deviance)


@every_model
def test_prediction_errors_match_differences(name):
    problem = prepare(MODELS[name])
    model, table = problem.fit(), problem.sample.table
    found, plain = (kind.predict(model, table, PredictOptions()) for kind in (type(model), Model))
    assert_allclose(found.fit, plain.fit, rtol=1e-12)
    assert_allclose(found.std_error, plain.std_error, rtol=1e-5)
    if model.classifier:
        assert_allclose([found.conf_low, found.conf_high], [plain.conf_low, plain.conf_high], 1e-5)


@every_model
def test_simulated_responses_give_the_model_back(name):
    data = {key: np.tile(values, 25) for key, values in DATA.items()}
    data["set"] = data["set"] + 100 * np.repeat(np.arange(25), len(DATA["set"]))
    problem = prepare({**MODELS[name], "frequency_weights": "f"}, data)
    model = problem.fit()
    drawn = problem.simulate(model, np.random.default_rng(3))
    again = drawn.fit(None, model)
    assert again.n_obs == model.n_obs
    errors = np.abs(again.coefficients - model.coefficients) / again.std_errors
    assert 0.1 < errors.max() < 3.5
    for key in {"theta", "alpha"} & set(model.statistics):
        gap = again.statistics[key] - model.statistics[key]
        assert abs(gap) < 3.5 * again.statistics[f"{key}_std_error"]


@every_model
def test_badly_scaled_columns_change_nothing(name):
    data = {**DATA, "t": 1.7e9 + np.array(DATA["x"]) * 100, "year": 2000 + np.array(DATA["site"])}
    terms = "t + g + year + I(year^2) + I(year^3)"
    raw, tame = (
        prepare(with_terms(MODELS[name], text), data) for text in (terms, "x + g + poly(site, 3)")
    )
    fits = [problem.fit() for problem in (raw, tame)]
    assert fits[0].converged
    assert fits[0].notices == fits[1].notices
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, rel=1e-9)
    found = []
    for problem, model in zip((raw, tame), fits, strict=True):
        robust = with_sandwich(problem, model, Dependence("HC0"), Ties())
        predicted = robust.predict(problem.sample.table, PredictOptions())
        found.append([predicted.fit, predicted.std_error])
    assert_allclose(*found, rtol=1e-5)


@every_model
def test_aliased_columns_and_missing_values(name):
    data = {**DATA, "twice": [None, *(2 * value for value in DATA["x"][1:])]}
    model = with_terms(MODELS[name], "x + twice + g")
    result = analyse("fit", data=data, model=model)
    plain = analyse("fit", data={key: value[1:] for key, value in DATA.items()}, model=MODELS[name])
    assert {"aliased", "dropped_rows"} <= codes(result)
    assert result["summary"] == pytest.approx(plain["summary"])
    table = result["coefficients"]
    assert all((row["estimate"] is None) == row["term"].endswith("twice") for row in table)
    new = {**{key: values[2:4] for key, values in data.items()}, "twice": [9, 0]}
    assert "not_estimable" in codes(analyse("predict", data=data, model=model, new_data=new))


@pytest.mark.parametrize("kind", ["multinomial", "ordinal", "sequential"])
def test_two_classes_give_the_logistic_regression(kind):
    data = {**DATA, "event": [bool(value) for value in DATA["event"]]}
    found = analyse("fit", data=data, model={"type": kind, "formula": "event ~ x"})
    glm = analyse("fit", data=data, model={"formula": "event ~ x", "family": "binomial"})
    assert not found["warnings"]
    assert found["summary"]["aic"] == pytest.approx(glm["summary"]["aic"])
    assert found["summary"]["null_deviance"] == pytest.approx(glm["summary"]["null_deviance"])


def test_a_constant_dispersion_gives_the_glm():
    model = {"formula": "amount ~ x + g", "family": "gamma", "weights": "w"}
    glm = analyse("fit", data=DATA, model=model)["coefficients"]
    joint = analyse("fit", data=DATA, model={**model, "type": "double_glm"})["coefficients"]
    for key in ("estimate", "std_error"):
        assert_allclose(column(joint, key)[:-1], column(glm, key), rtol=1e-6)


def test_many_classes_take_the_same_information():
    data = {**DATA, "grade": np.arange(len(DATA["x"])) % 12}
    problem = prepare(MODELS["multinomial"], data)
    rows = problem.rows()
    basis, classes = rows.bases(problem.limits)[0], rows.response.astype(int)
    objective = MultinomialObjective(basis, classes, np.array(DATA["w"]))
    shares = np.random.default_rng(1).dirichlet(np.ones(12), len(classes)).T[1:]
    apart = np.kron(1 - np.eye(11), np.ones((4, 4)))
    assert_allclose(objective.cross_at_once(shares) * apart, objective.cross_by_pairs(shares))
