"""Counts as the response of a model of classes, and trees of classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import service
from tests.support import analyse, codes, column, reference, refusal

REFERENCE = reference("class_responses")
CLASSES = ["low", "mid", "high"]
WIDE = REFERENCE["wide"] | {"f": [1, 2, 3] * 8, "id": list(range(24))}
WIDE["holed"] = [None, *WIDE["x"][1:]]
each_type = pytest.mark.parametrize("kind", ["multinomial", "ordinal", "sequential", "lda"])


def both_forms(kind, terms="x + g", repeated=False):
    long = {name: [value for value in values for _ in CLASSES] for name, values in WIDE.items()}
    counts = np.array([WIDE[name] for name in CLASSES]) * (WIDE["f"] if repeated else 1)
    long |= {"y": CLASSES * 24, "n": counts.T.ravel().tolist()}
    wide_model = {"type": kind, "formula": f"cbind(low, mid, high) ~ {terms}"}
    long_model = {"type": kind, "formula": f"y ~ {terms}", "levels": {"y": CLASSES}}
    return (
        {"data": WIDE, "model": wide_model | ({"frequency_weights": "f"} if repeated else {})},
        {"data": long, "model": long_model | {"frequency_weights": "n"}},
    )


def assert_same(found, wanted):
    """All numbers, but the rows' own."""
    if isinstance(wanted, dict):
        for key in wanted.keys() - {"row", "warnings", "dropped_rows", "model", "formula", "name"}:
            assert_same(found[key], wanted[key])
    elif isinstance(wanted, list):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    elif isinstance(wanted, float):
        assert found == pytest.approx(wanted, nan_ok=True)
    else:
        assert found == wanted


@pytest.mark.parametrize("kind", ["multinomial", "ordinal", "sequential"])
def test_counts_match_nnet_and_vgam(kind):
    result = analyse("fit", **both_forms(kind)[0])
    assert_allclose(column(result["coefficients"], "estimate"), REFERENCE[kind]["estimate"], 1e-5)
    assert result["summary"]["n_obs"] == 24 * 7
    assert not codes(result)
    if kind == "multinomial":
        assert result["summary"]["deviance"] == pytest.approx(REFERENCE[kind]["deviance"])


@each_type
@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [("fit", {}), ("residuals", {}), ("cross-validation", {"folds": 3, "seed": 1})],
)
def test_counts_equal_the_long_form(kind, repeated, name, options):
    forms = both_forms(kind, "scale(holed) + g", repeated)
    assert_same(*(analyse(name, **form, **options) for form in forms))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fit", {"covariance": "HC1"}),
        ("fit", {"cluster": "id"}),
        ("anova", {}),
        ("effects", {}),
        ("bootstrap", {"replicates": 20, "seed": 1}),
        ("bootstrap", {"replicates": 20, "seed": 1, "scheme": "parametric"}),
    ],
)
def test_inference_from_counts_equals_the_long_form(name, options):
    forms = both_forms("multinomial", "holed + g")
    assert_same(*(analyse(name, **form, **options) for form in forms))


def test_a_roc_curve_counts_every_observation():
    model = {"type": "multinomial", "formula": "cbind(low, high) ~ x"}
    binomial = {"family": "binomial", "formula": "cbind(high, low) ~ x"}
    found, wanted = (analyse("roc", data=WIDE, model=each) for each in (model, binomial))
    assert_same(found["auc"], wanted["auc"])


def test_new_counts_may_lack_a_class():
    wide, long = both_forms("multinomial")
    counts = [
        0 if name == "mid" else n for name, n in zip(CLASSES * 24, long["data"]["n"], strict=True)
    ]
    found = analyse("roc", **wide, new_data=WIDE | {"mid": [0] * 24})
    assert_same(found["auc"], analyse("roc", **long, new_data=long["data"] | {"n": counts})["auc"])


def test_cells_keep_the_numbers_of_their_rows():
    data = {"a": [2, 0, None, 0, 1, 3], "b": [1, 0, 2, 4, 1, 1], "x": [1, 2, 3, 4, 5, 6]}
    with pytest.warns(service.FitWarning, match="few_events"):
        fit = service.fit(data, "cbind(none = a, b + 0) ~ .", type="multinomial")
    assert [row["term"] for row in fit.result["coefficients"]] == ["b + 0:(Intercept)", "b + 0:x"]
    result = fit.analyse("residuals")
    assert result["residuals"]["row"].tolist() == [0, 0, 3, 4, 4, 5, 5]
    assert result["dropped_rows"].tolist() == [2]
    predicted = fit.analyse("predict", new_data={"x": [1]})["predictions"]["fit"]
    assert list(predicted) == ["none", "b + 0"]


@pytest.mark.parametrize(
    ("response", "fields", "words"),
    [
        ("cbind(low, mid - 9)", {}, "in row 0"),
        ("cbind(low, x)", {}, "whole number"),
        ("cbind(low, low)", {}, "twice"),
        ("cbind(low, 0 * mid, high)", {}, "0 in every"),
        ("cbind(0 * low, 0 * mid)", {}, "No rows are left"),
        ("cbind(low, f)", {"frequency_weights": "f"}, "another use"),
    ],
)
def test_bad_counts_are_refused(response, fields, words):
    model = {"type": "multinomial", "formula": f"{response} ~ g", **fields}
    assert words in str(refusal("fit", data=WIDE, model=model))


LONG, NESTED = REFERENCE["long"], REFERENCE["nested"]
SPLITS = [
    {"event": ["d"], "against": ["b"]},
    {"event": ["b", "d"], "against": ["a", "c", "e"]},
    {"event": ["a", "e"], "against": ["c"], "name": "ends"},
    {"event": ["e"], "against": ["a"]},
]
TREE = {"type": "sequential", "formula": "y ~ x + g + offset(o)", "link": "probit"}


def test_nested_splits_match_a_glm_for_each():
    request = {"data": LONG, "model": TREE | {"splits": SPLITS}}
    result = analyse("fit", **request)
    assert [row["term"] for row in result["coefficients"]][1::4] == [
        "d:x",
        "b+d:x",
        "ends:x",
        "e:x",
    ]
    for key in ("estimate", "std_error"):
        assert_allclose(column(result["coefficients"], key), NESTED[key], 1e-6)
    assert result["summary"]["deviance"] == pytest.approx(NESTED["deviance"])
    assert codes(result) == {"few_events"}
    found = analyse("predict", **request)["predictions"]
    for name in "cd":
        assert_allclose(found["fit"][name][:3], NESTED[name], 1e-6)
    assert_allclose(found["std_error"]["d"][:3], NESTED["d_error"], 1e-6)
    assert_allclose(np.sum(list(found["fit"].values()), axis=0), 1)
    row = analyse("anova", **request)["table"][-1]
    assert (row["term"], row["df"]) == ("g", 8)
    assert row["statistic"] == pytest.approx(NESTED["without_g"] - NESTED["deviance"])


def test_a_chain_of_splits_is_the_sequential_model():
    chain = [{"event": ["abcde"[at]], "against": list("abcde"[at + 1 :])} for at in range(4)]
    assert_same(*(analyse("fit", data=LONG, model=TREE | own) for own in ({"splits": chain}, {})))


def test_a_class_without_rows_leaves_the_tree():
    data = LONG | {"y": [None if name == "d" else name for name in LONG["y"]]}
    table = analyse("fit", data=data, model=TREE | {"splits": SPLITS})["coefficients"]
    assert_allclose(column(table, "estimate")[4:], NESTED["estimate"][8:], 1e-6)


@pytest.mark.parametrize(
    ("splits", "words"),
    [
        ([], "divide all classes"),
        (SPLITS[2:], "lacks 'b', 'd'"),
        (SPLITS[1:], "leaves b, d together"),
        ([*SPLITS, {"event": ["b"], "against": ["d"]}], "same classes as split 0"),
        ([*SPLITS, {"event": ["a"], "against": ["b"]}], "no side of another"),
        ([{"event": ["a"], "against": ["a", "b"]}], "each listed once"),
        ([{"event": [], "against": ["a"]}], "in both"),
        ([SPLITS[0] | {"name": "e"}, *SPLITS[1:]], "as an earlier one"),
    ],
)
def test_splits_have_to_be_a_tree(splits, words):
    error = refusal("fit", data=LONG, model=TREE | {"splits": splits})
    assert (error.code, words in str(error)) == ("invalid_splits", True)
