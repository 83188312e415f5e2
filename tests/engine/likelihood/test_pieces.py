"""Sums over pieces of the rows against the same sums over all rows at once."""

import numpy as np
import pytest

import service
from service.engine.models.likelihood import objective
from tests.support.model_examples import DATA, MODELS

TYPES = ("multinomial", "ordinal", "nb1", "hurdle", "zero_inflated", "double_glm", "beta")


def figures(name):
    model = MODELS[name] | {"weights": "copies"}
    if name != "multinomial":
        model["offset"] = "shift"
    data = DATA | {"shift": np.linspace(-0.3, 0.3, len(DATA["x"]))}
    result = service.analyse("fit", data=data, model=model)
    found = [row[key] for row in result["coefficients"] for key in ("estimate", "std_error")]
    if name == "ordinal":
        found.append(result["details"].proportional_odds.statistic)
    return [*found, result["summary"]["log_likelihood"]]


@pytest.mark.parametrize("name", TYPES)
def test_a_fit_in_pieces_is_the_fit_of_the_whole(name, monkeypatch):
    whole, cut, piece = figures(name), [], objective.SummedObjective.piece
    monkeypatch.setattr(objective, "BLOCK_ROWS", 30)
    monkeypatch.setattr(
        objective.SummedObjective, "piece", lambda self, rows: cut.append(rows) or piece(self, rows)
    )
    assert figures(name) == pytest.approx(whole, rel=1e-8)
    assert len(cut) > 1
