"""The guesses at a call's time, by which it is refused as too slow."""

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.local.calls import holding
from tests.support.model_examples import DATA, MODELS


@pytest.mark.parametrize("name", ["fit", "residuals", "predict", "validate"])
def test_a_stored_forest_is_not_charged_for_growing_again(name):
    body = {"data": DATA, "model": MODELS["random_forest"]}
    fit = Call(analyses()["fit"], body)
    fit.run()
    new = {"new_data": DATA} if name == "validate" else {}
    stored = holding(fit.context.to_save(baseline=False))
    assert Call(analyses()[name], {"model_id": "0", **new}, stored).check() < fit.check() / 2


@pytest.mark.parametrize(("name", "least", "most"), [("gls", 10, 1000), ("multinomial", 1, 3)])
def test_a_factors_levels_count_only_where_the_fit_writes_them_out(name, least, most):
    data = {column: np.tile(values, 100) for column, values in DATA.items()}

    def guess(levels):
        group = np.char.add("g", (np.arange(len(data["x"])) % levels).astype(str))
        body = {"data": data | {"group": group}, "model": MODELS[name]}
        return Call(analyses()["fit"], body).check()

    assert least <= guess(150) / guess(3) <= most
