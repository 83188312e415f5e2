import numpy as np
import pytest

from service.engine.design import parse_formula
from tests.engine.design.building import build, table_of
from tests.support import reference

R = reference("design")
TRAIN, NEW = table_of(R["train"]), table_of(R["new"])


def summary(matrix):
    return np.cos(np.arange(1, matrix.n_rows + 1)) @ matrix.dense()


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["rhs"][:40])
def test_names_and_values_are_those_of_model_matrix(case):
    design, matrix = build(
        f"y ~ {case['rhs']}", TRAIN, levels=case.get("levels"), contrasts=case.get("contrasts")
    )
    assert list(design.labels) == case["labels"]
    assert list(design.names) == case["names"]
    assert list(design.assign) == case["assign"]
    assert summary(matrix) == pytest.approx(case["train"], rel=1e-9, abs=1e-9)
    assert summary(design.matrix(NEW)) == pytest.approx(case["new"], rel=1e-9, abs=1e-9)
    offset = design.offset(NEW)
    assert (0 if offset is None else offset.sum()) == pytest.approx(case["offset"])
    again = parse_formula(f"y ~ {design.terms.text()}", list(TRAIN.columns)).terms
    assert (again.terms, again.intercept) == (design.terms.terms, design.intercept)
    assert again.offsets == design.terms.offsets
