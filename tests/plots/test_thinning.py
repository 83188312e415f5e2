import numpy as np
import pytest

from service.plots.text import distinct_labels, number
from service.plots.thinning import largest, one_in_each_step, thin


def test_every_point_is_near_one_that_is_drawn_and_a_lone_one_is_drawn_itself():
    random = np.random.default_rng(2)
    angle = random.uniform(0, 2 * np.pi, 50_000)
    x, y = np.cos(angle), np.sin(angle)
    # Inside a ring, it is extreme in no direction.
    x[123] = y[123] = 0
    shown = thin(x, y)
    assert 123 in shown
    assert len(shown) < 1500
    some = slice(None, None, 50)
    assert np.hypot(x[some, None] - x[shown], y[some, None] - y[shown]).min(axis=1).max() < 0.08


def test_labels_stay_distinct_when_they_are_cut():
    names = [f"{'a' * 50}{at}{'b' * 50}" for at in range(3)] + ["x\x00", "x\x01"]
    labels = distinct_labels(names, 20)
    assert len(set(labels)) == len(names)
    assert max(map(len, labels)) <= 24


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.5, "0.5000"),
        (-0.000123456, "−0.0001235"),
        (999.96, "1,000.0"),
        (1234567.8, "1,234,568"),
        (23, "23"),
        (-1.234e-9, "−1.23e−9"),
        (2e300, "2.00e300"),
        (None, "–"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


@pytest.mark.parametrize("shape", ["plain", "tied", "sorted", "mostly missing", "sampled"])
def test_the_largest_of_many_values_are_those_that_sorting_finds(shape):
    values = np.random.default_rng(3).normal(size=100_000)
    at = np.arange(len(values))
    values = {
        "plain": values,
        "tied": values.round(),
        "sorted": np.sort(values),
        "mostly missing": np.where(at % 9001, np.nan, values),
        "sampled": values + 9 * (at % 64 == 0),
    }[shape]
    found = largest(values, 20)
    assert len(set(found)) == len(found)
    assert values[found].tolist() == np.sort(values[~np.isnan(values)])[::-1][:20].tolist()
    least = values[largest(values, 20, -1)]
    assert least.tolist() == np.sort(values[~np.isnan(values)])[:20].tolist()


@pytest.mark.parametrize("scale", [1, 3e307, 1e-290])
def test_steps_along_a_column_have_both_its_ends_and_leave_no_wide_gap(scale):
    x = np.random.default_rng(4).uniform(-5, 5, 70_000)
    x[::9] = np.nan
    found = x[one_in_each_step(x * scale, 50)]
    assert (found[0], found[-1]) == (np.nanmin(x), np.nanmax(x))
    assert 0 < np.diff(found).min() <= np.diff(found).max() < 0.4
    assert len(found) <= 51
