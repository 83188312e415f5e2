from unittest.mock import patch

import numpy as np
import pytest

from service.engine.base.errors import InputError, RowError
from service.engine.base.limits import Limits
from service.engine.design import ordered_levels
from service.engine.frame.table import Categorical, Numeric
from service.engine.numerics.matrix import Indicators
from service.store.codec import decode, encode
from tests.engine.design.building import SMALL, build, table_of


@pytest.mark.parametrize(
    ("right", "row", "words"),
    [
        ("log(x)", 3, "'x' is 0. A logarithm needs a positive number"),
        ("gap + log(x)", 3, "'log(x)'"),
        ("sqrt(z)", 1, "'z' is -1. A square root"),
        ("I(1/x)", 3, "'I(1/x)'"),
        ("I(sqrt(z) > 1)", 1, "square root"),
        ("I(!sqrt(z))", 1, "square root"),
        ("factor(sqrt(z))", 1, "square root"),
        ("ns(log(x), 2)", 3, "logarithm"),
        ("exp(z)", 6, "'exp(z)'"),
        ("z:I(z)", 6, "'z:I(z)' is too large"),
        ("poly(z, 2, raw = TRUE)", 6, "too large"),
    ],
)
def test_a_value_that_is_not_finite_names_its_row(right, row, words):
    with pytest.raises(RowError) as caught:
        build(f"y ~ {right}", SMALL)
    assert caught.value.row == row
    assert words in caught.value.detail


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("same", {}, "'same' has only one level"),
        ("factor(one)", {}, "'one' has only one level"),
        ("log(a)", {}, "'a' must hold numbers"),
        ("I(factor(k) + 1)", {}, "a number is needed"),
        ("I(b > 'lo')", {}, "model.levels"),
        ("scale(one)", {}, "constant"),
        ("poly(k, 3)", {}, "needs 4 distinct values, and has 3"),
        ("poly(z, 3)", {}, "cannot be computed accurately"),
        ("ns(one, 2)", {}, "varies"),
        ("ns(x, knots = 20)", {}, "knot at 20"),
        ("ns(k, df = 9)", {}, "knot at 10"),
        ("ns(x, 2, Boundary.knots = c(20, 30))", {}, "no value between"),
        ("poly(x, 1000000)", {}, "'poly(x, 1e+06)', with 1,000,000"),
        ("ns(x, df = 1e300)", {}, "countless"),
        ("a:b:factor(k)", {"limits": Limits(design_columns=10)}, "'a:b:factor(k)', with 18"),
        ("factor(x)", {"limits": Limits(design_columns=5)}, "'x' has 8 levels"),
        ("poly(x, 5)", {"limits": Limits(memory_bytes=300)}, "GLM_MAX_MEMORY_BYTES"),
        ("b", {"levels": {"b": ["lo", "hi"]}}, "leave out 'mid'"),
        ("b", {"levels": {"b": []}}, "leave out"),
        ("b", {"levels": {"b": ["low", "mid", "hi"]}}, "Did you mean 'lo'?"),
        ("k", {"levels": {"k": [4, 8, 10, 4.0]}}, "'4' twice"),
        ("b", {"levels": {"b": ["lo", "mid", "hi", "lo"]}}, "'lo' twice"),
    ],
)
def test_a_refusal_names_its_cause(right, options, words):
    with pytest.raises(InputError) as caught:
        build(f"y ~ {right}", SMALL, **options)
    assert words in caught.value.detail


def test_levels_apply_to_bare_and_wrapped_columns():
    levels = {"k": ["10.0", 8.0, 6, 4], "flag": ["true", False]}
    design, _ = build("y ~ C(k) + flag", SMALL, levels=levels)
    assert design.names == ("(Intercept)", "C(k)8", "C(k)4", "flagFALSE")
    found = {coding.column: coding.levels for coding in design.factors.values()}
    assert found == {"k": ("10", "8", "4"), "flag": ("TRUE", "FALSE")}
    assert design.term_columns(0).tolist() == [1, 2]
    assert build("y ~ k", SMALL, contrasts={"k": "sum"})[0].names[1:] == ("k1", "k2")


def test_ordered_levels_keeps_each_row_at_its_level():
    factor = ordered_levels(SMALL.column("b"), "b", {"b": ["mid", "none", "lo", "hi"]})
    assert factor.levels == ("mid", "lo", "hi")
    assert factor.codes.tolist() == [1, 2, 0, 1, 2, 0, 0, 1]


def test_a_level_seen_only_in_dropped_rows_is_gone():
    table = table_of({"y": [1, 2, None, 4], "g": list("bcab")})
    assert build("y ~ g", table)[0].names == ("(Intercept)", "gc")


def test_new_rows_are_matched_by_name():
    design, _ = build("y ~ b", SMALL)
    new = table_of({"b": ["mid", "absent", "lo"]})
    assert design.matrix(new.take(np.array([0, 2]))).dense().tolist() == [[1, 0, 1], [1, 1, 0]]
    with pytest.raises(RowError, match="'b' has the level 'absent' in row 1") as caught:
        design.matrix(new.take(np.array([1, 2])))
    assert caught.value.field == "new_data"


def test_a_stored_design_rebuilds_its_matrix():
    text = "y ~ b * ns(x, 2) + poly(x, 2) + I(scale(k)^2 > 1) + I(a == 'p') + offset(log(k))"
    design, matrix = build(text, SMALL, contrasts={"b": "helmert"})
    stored = decode(encode(design))
    assert stored == design
    assert np.array_equal(stored.matrix(SMALL).dense(), matrix.dense())


def test_the_deepest_formula_allowed_can_be_built_and_stored():
    text = "y ~ " + "abs(" * 49 + "x" + ")" * 49
    stored = decode(encode(build(text, SMALL)[0]))
    assert np.array_equal(stored.matrix(SMALL).column(1), SMALL.numbers("x"))


def test_no_new_rows():
    design, _ = build("y ~ b * ns(x, 2) + poly(x, 2) + factor(k)", SMALL)
    assert design.matrix(SMALL.take(np.arange(0))).dense().shape == (0, len(design.names))


def test_columns_are_not_copied_and_factors_stay_codes():
    _, matrix = build("y ~ x + a * b * k", SMALL)
    assert matrix.parts[1] is SMALL.numbers("x")
    sparse = [isinstance(part, Indicators) for part in matrix.parts]
    assert sparse == [False, False, True, True, False, True, True, True, True]


BASES = ["scale(x)", "poly(x, 4)", "ns(x, 4)", "bs(x, df = 6)", "I(scale(x)^2)", "ns(scale(x), 2)"]


@pytest.mark.parametrize("basis", BASES)
def test_frequency_weights_equal_repeated_rows(basis):
    random = np.random.default_rng(1)
    counts = random.integers(0, 5, 25)
    table = table_of({"y": random.random(25), "x": random.random(25), "n": counts})
    weighted, _ = build(f"y ~ {basis}", table, frequency="n")
    repeated, _ = build(f"y ~ {basis}", table.take(np.repeat(np.arange(25), counts)))
    assert weighted.matrix(table).dense() == pytest.approx(repeated.matrix(table).dense())


@pytest.mark.parametrize("basis", BASES)
def test_bases_are_learnt_before_rows_are_dropped(basis):
    whole, _ = build(f"y ~ {basis}", SMALL)
    _, matrix = build(f"gap ~ {basis}", SMALL)
    kept = SMALL.take(np.flatnonzero(~SMALL.column("gap").missing))
    assert matrix.dense() == pytest.approx(whole.matrix(kept).dense())
    _, gappy = build(f"y ~ {basis.replace('x', 'gap')}", SMALL)
    assert gappy.dense() == pytest.approx(
        build(f"y ~ {basis.replace('x', 'gap')}", kept)[1].dense()
    )


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("units", ["x * 1e200", "x * 1e-200", "x + 1.7e9"])
def test_bases_do_not_depend_on_units(basis, units):
    expected = build(f"y ~ {basis}", SMALL)[1].dense()
    assert build(f"y ~ {basis.replace('x', units)}", SMALL)[1].dense() == pytest.approx(expected)


def test_polynomials_of_high_degree_are_orthonormal():
    table = table_of({"y": np.zeros(400), "x": np.arange(400), "g": np.arange(400) % 80})
    columns = build("y ~ 0 + poly(x, 30)", table)[1].dense()
    assert columns.T @ columns == pytest.approx(np.eye(30), abs=1e-10)
    columns = build("y ~ g", table, contrasts={"g": "poly"})[1].dense()[:80, 1:]
    assert columns.T @ columns == pytest.approx(np.eye(79), abs=1e-10)
    with pytest.raises(InputError, match="at most 95 levels"):
        build("y ~ x", table, contrasts={"x": "poly"})


def test_a_spline_is_the_same_in_every_block_of_rows():
    design, matrix = build("y ~ ns(x, 3, Boundary.knots = c(1, 5))", SMALL)
    rows = np.arange(20_001) % 8
    assert np.array_equal(design.matrix(SMALL.take(rows)).dense(), matrix.dense()[rows])


@pytest.mark.parametrize("extra", [0, 0.5, np.nan, np.inf, 1e12])
def test_counting_levels_agrees_with_sorting(extra):
    column = Numeric(np.append(np.random.default_rng(2).integers(-9, 9, 2000) * 3.0, extra))
    counted = column.categorical()
    with patch.object(Numeric, "_counted", return_value=None):
        plain = column.categorical()
    assert counted.levels == plain.levels
    assert np.array_equal(counted.codes, plain.codes)


def test_a_level_that_only_the_last_row_has_is_kept():
    codes = np.append(np.zeros(50_000), 2).astype(np.int32)
    assert ordered_levels(Categorical(codes, ("a", "b", "c")), "g", {}).levels == ("a", "c")
