import numpy as np
import pytest
from scipy import stats

from service.engine.base.streams import Purpose, uniforms, without_replacement
from service.engine.resampling import folds, intervals
from service.engine.resampling.population import CACHED_DRAWS, Population
from tests.support import reference


def test_a_replicate_has_its_own_stretch_of_the_stream():
    whole = uniforms(3, Purpose.CASES, range(10), 7)
    assert np.array_equal(whole[4:6], uniforms(3, Purpose.CASES, range(4, 6), 7))


@pytest.mark.parametrize("size", [9, CACHED_DRAWS // 3, CACHED_DRAWS + 1])
def test_draws_made_a_few_at_a_time_are_those_of_the_stream(size):
    population = Population(None, "rows", np.ones(size), np.zeros(size, np.int32))
    picks = (uniforms(3, Purpose.CASES, range(2, 9), size) * size).astype(int)
    expected = [np.bincount(own, minlength=size) for own in picks]
    assert np.array_equal(population.with_replacement(3, range(2, 9)), expected)


def test_drawing_without_replacement_is_hypergeometric():
    random, count = np.random.default_rng(0), 4000
    copies, strata = np.tile([6, 14], count), np.repeat(np.arange(count), 2)
    taken = without_replacement(copies, strata, np.full(count, 8), random).reshape(count, 2)
    assert (taken.sum(axis=1) == 8).all()
    shares = np.bincount(taken[:, 0], minlength=7) / count
    assert shares == pytest.approx(stats.hypergeom.pmf(np.arange(7), 20, 6, 8), abs=0.02)


def test_folds_are_even_in_each_stratum():
    strata = np.repeat([0, 1, 2], [7, 50, 46])
    assigned = folds.assign_folds(103, 5, 1, strata=strata)
    for rows in (strata == 0, strata == 1, strata == 2, strata >= 0):
        assert np.ptp(np.bincount(assigned[rows], minlength=5)) <= 1
    assert not np.array_equal(assigned, folds.assign_folds(103, 5, 1, 1, strata=strata))


def test_a_group_stays_in_one_fold():
    groups = np.arange(60) % 12
    assigned = folds.assign_folds(60, 4, 1, groups=groups, strata=np.arange(60) % 2)
    assert (assigned.reshape(5, 12) == assigned[:12]).all()
    assert np.bincount(assigned).tolist() == [15] * 4


def test_billions_of_copies_are_shared_out_evenly():
    frequency = np.array([3e9, 1.0, 5e9, 2e9 + 2])
    held = np.array(list(folds.fold_counts(frequency, 4, 1)))
    assert np.array_equal(held.sum(axis=0), frequency)
    assert np.ptp(held.sum(axis=1)) <= 1
    assert held[:, 0] == pytest.approx(0.75e9, rel=1e-3)


def test_limits_from_the_same_replicates_are_those_of_r():
    known = reference("resampling")["limits"]
    values, errors = np.array([known["values"]]), np.array([known["errors"]])
    estimate, ordered = np.array([known["estimate"]]), np.sort(values)
    found = {
        "percentile": intervals.percentile(ordered, 0.9),
        "basic": intervals.basic(ordered, estimate, 0.9),
        "normal": intervals.normal(2 * estimate - values.mean(), values.std(1, ddof=1), 0.9),
        "studentized": intervals.studentized(
            (values - estimate) / errors, estimate, np.array([known["error"]]), 0.9
        ),
        "bca": intervals.bca(ordered, estimate, np.array([known["acceleration"]]), 0.9),
    }
    for method, limits in found.items():
        assert limits.values[0] == pytest.approx(known[method], rel=1e-8), method
        assert not limits.extreme.any()


def test_bca_has_no_limits_when_all_replicates_are_on_one_side():
    with np.errstate(all="ignore"):
        limits = intervals.bca(np.arange(1.0, 100)[None], np.zeros(1), np.zeros(1), 0.95)
    assert np.isnan(limits.values).all()
