"""Fits that take their rows by blocks, or leave out weights of one, against the plain way."""

import numpy as np
import pytest

import service
from service.analyses.core.results import to_json
from service.engine.models.grouped.mixed import model as mixed
from service.engine.models.linear.gls import profile
from service.engine.models.trees.tree.splits import Splitter
from service.engine.numerics import matrix
from tests.support.model_examples import DATA, MODELS


def fit(model, data=DATA):
    return service.analyse("fit", data=data, model=model)


@pytest.mark.parametrize("name", ["gls", "panel", "mars"])
def test_short_blocks_give_the_same_estimates(name, monkeypatch):
    # Gaps of several lengths, so that some rows are not among the sums of the commonest.
    data = DATA | {"day": np.cumsum(1 + (np.arange(len(DATA["x"])) % 5 == 0))}
    model = MODELS[name] | ({"time": "day"} if name == "gls" else {})

    def estimates():
        return [row["estimate"] for row in fit(model, data)["coefficients"]]

    whole = estimates()
    monkeypatch.setattr(profile, "BLOCK_ROWS", 7)
    monkeypatch.setattr(matrix, "BLOCK_CELLS", 28)
    monkeypatch.setattr(matrix, "_FEWEST_BLOCK_ROWS", 7)
    assert estimates() == pytest.approx(whole, rel=1e-6)


def test_group_effects_keep_their_levels_across_blocks(monkeypatch):
    whole = fit(MODELS["mixed"])["details"].group_effects
    monkeypatch.setattr(mixed, "BLOCK_ROWS", 7)
    assert fit(MODELS["mixed"])["details"].group_effects == whole
    assert len(whole) == 40


@pytest.mark.parametrize("response", ["y", "event", "grade"])
def test_a_tree_without_weights_is_that_with_weights_of_one(response, monkeypatch):
    model = MODELS["tree"] | {"formula": f"{response} ~ x + z + group", "cp": 0.001}
    short = to_json(fit(model))
    monkeypatch.setattr(Splitter, "_unweighted", False)
    assert to_json(fit(model)) == short
