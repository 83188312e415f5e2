"""A resample, given as counts, has to repeat every choice that the first fit made from the data."""

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from tests.support import reference

DATA = reference("selection")["data"]
SIDE = "~ a + b + c + g"
MODELS = {
    "ridge": {"formula": f"y {SIDE}", "weights": "w", "penalty": {"alpha": 0, "lambda": 0.5}},
    "lasso": {"formula": f"event {SIDE}", "family": "binomial", "penalty": {"lambda": 0.03}},
    "components": {"type": "principal_components", "formula": f"y {SIDE}", "standardize": True},
    "lda": {"type": "lda", "formula": f"class {SIDE}"},
    "mars": {"type": "mars", "formula": f"y {SIDE}", "min_span": 4},
}


def problem_of(data, model):
    return Call(analyses()["fit"], {"data": data, "model": model}).context.problem


@pytest.mark.parametrize("name", MODELS)
def test_counts_equal_repeated_rows(name):
    counts = np.random.default_rng(3).multinomial(90, np.full(90, 1 / 90))
    problem = problem_of(DATA, MODELS[name])
    refit = problem.fit(counts.astype(float), problem.fit())
    repeated = {column: np.repeat(values, counts).tolist() for column, values in DATA.items()}
    expected = problem_of(repeated, MODELS[name]).fit()
    assert refit.names == expected.names
    np.testing.assert_allclose(refit.coefficients, expected.coefficients, 1e-7, 1e-10)
