"""The short ways for single trials and distinct rows, against the general ones."""

import numpy as np
import pytest

import service
from service.engine.diagnostics import binomial
from service.engine.families.families import BINOMIAL
from service.engine.families.links import get_link
from service.engine.protocol.family_rows import FamilyRows
from tests.support.model_examples import DATA, MODELS


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_tails_of_single_trials_are_those_of_the_beta_function(link):
    eta = np.tile([-40.0, -3, 0, 0.5, 3, 6.5], 2)
    y, share = np.repeat([0.0, 1.0], 6), np.linspace(0.01, 0.99, 12)
    trials = np.ones(12)
    short = FamilyRows(BINOMIAL, get_link(link), y, eta, trials).tails(share)
    # One row of two trials sends all of them the general way.
    trials = np.append(2.0, trials[1:])
    general = FamilyRows(BINOMIAL, get_link(link), y, eta, trials).tails(share)
    np.testing.assert_allclose(np.array(short)[:, 1:], np.array(general)[:, 1:], rtol=1e-12)


def test_tests_of_fit_are_the_same_by_pooling_and_by_least_squares(monkeypatch):
    def statistics():
        found = service.analyse("goodness-of-fit", data=DATA, model=MODELS["glm"])
        return [found[name]["statistic"] for name in ("osius_rojek", "stukel")]

    short = statistics()
    monkeypatch.setattr(binomial, "has_ties", lambda _: True)
    monkeypatch.setattr(binomial, "cholesky_root", lambda *_: None)
    assert short == pytest.approx(statistics(), rel=1e-10)
