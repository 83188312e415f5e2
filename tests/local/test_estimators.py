import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import service
from tests.support.model_examples import DATA, MODELS

FRAME = pd.DataFrame(DATA)
X = FRAME[["x", "z"]]
doubted = pytest.mark.filterwarnings("ignore::service.FitWarning")


@doubted
@pytest.mark.parametrize("kind", [service.Regressor, service.Classifier])
def test_scikit_learns_own_checks(kind):
    results = check_estimator(kind(), on_skip=None)
    # That one needs a variable that is set before SciPy is imported.
    skipped = {one["check_name"] for one in results if one["status"] != "passed"}
    assert skipped <= {"check_array_api_input"}


@doubted
@pytest.mark.parametrize("weights", [None, FRAME.copies, FRAME.share])
def test_the_defaults_are_scikit_learns_unpenalised_models(weights):
    ours, theirs = (
        one.fit(X, FRAME.y, weights) for one in (service.Regressor(), LinearRegression())
    )
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X))
    for y in (FRAME.grade, FRAME.event > 0, FRAME.event.map({0: 10, 1: 9})):
        peer = LogisticRegression(C=1e12, tol=1e-10).fit(X, y, weights)
        found = service.Classifier().fit(X, y, weights)
        np.testing.assert_allclose(found.predict_proba(X), peer.predict_proba(X), atol=1e-6)
        np.testing.assert_array_equal(found.predict(X), peer.predict(X))


@doubted
@pytest.mark.system
@pytest.mark.parametrize("name", MODELS)
def test_every_type_predicts_as_its_fit_does(name):
    options = dict(MODELS[name])
    formula = options.pop("formula")
    response, terms = (side.strip() for side in formula.split("~"))
    kind = service.Classifier if response in ("event", "grade") else service.Regressor
    rest = FRAME.drop(columns=response, errors="ignore")
    y = FRAME[response] if response in FRAME else FRAME.eval(response)
    estimator = kind(f"{response} ~ {terms}" if response in FRAME else terms, options=options)
    estimator.fit(rest, y)
    found = getattr(estimator, "predict_proba", estimator.predict)(rest)
    expected = service.fit(FRAME, **MODELS[name]).predict(rest).filter(regex="^fit")
    np.testing.assert_allclose(found.reshape(len(rest), -1)[:, -expected.shape[1] :], expected)


@doubted
def test_classes_keep_their_order_and_any_spelling():
    order = ["low", "NA", ""]
    y = pd.Categorical(
        FRAME.grade.map(dict(zip(["g1", "g2", "g3"], order, strict=True))), order, True
    )
    found = service.Classifier(type="ordinal").fit(X, y)
    expected = service.Classifier(type="ordinal").fit(X, FRAME.grade).predict_proba(X)
    assert [*found.classes_] == order[::-1]
    np.testing.assert_allclose(found.predict_proba(X), expected[:, ::-1])


def test_a_search_chooses_among_formulas():
    grid = {"formula": ["z", "~ x + group", "outcome ~ 1"]}
    search = GridSearchCV(service.Regressor(), grid, error_score="raise").fit(FRAME, FRAME.y)
    assert search.best_estimator_.fit_.result["model"]["formula"] == "y_ ~ x + group"


def test_the_named_response_is_never_a_predictor():
    fit = service.Regressor("y ~ .").fit(FRAME[["y", "x"]], FRAME.y).fit_
    assert [*fit.coefficients.index] == ["(Intercept)", "x"]


def test_arrays_and_frames_may_be_mixed_as_scikit_learn_allows():
    for fitted, new in ((X, X.to_numpy()), (X.to_numpy(), X)):
        estimator = service.Regressor().fit(fitted, FRAME.y)
        with pytest.warns(UserWarning, match="feature names"):
            np.testing.assert_array_equal(estimator.predict(new), estimator.predict(fitted))


def test_an_undetermined_prediction_takes_the_aliased_coefficient_as_zero():
    with pytest.warns(service.FitWarning, match="aliased"):
        estimator = service.Regressor().fit(X.assign(z=X.x), FRAME.y)
    with pytest.warns(service.FitWarning) as caught:
        found = estimator.predict(X)
    assert "not_estimable" in [one.message.code for one in caught]
    np.testing.assert_allclose(found, service.Regressor("x").fit(X, FRAME.y).predict(X))


@doubted
def test_refusals():
    gap = X.assign(x=X.x.mask(X.index == 3))
    for call, words in (
        (lambda: service.Regressor().fit(gap, FRAME.y), "rows 3"),
        (lambda: service.Classifier().fit(X, FRAME.event).predict(gap), "rows 3"),
        (lambda: service.Regressor("log(y) ~ x").fit(X, FRAME.y), "TransformedTargetRegressor"),
        (lambda: service.Regressor(type="lda").fit(X, FRAME.event), "service.Classifier"),
        (lambda: service.Classifier(family="gaussian").fit(X, FRAME.event), "service.Regressor"),
    ):
        with pytest.raises(service.InputError, match=words):
            call()
