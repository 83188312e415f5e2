"""Every family and link in the compiled kernel against NumPy, one row at a time."""

from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.engine.families.families import get_family
from service.engine.families.links import LINKS, LinkName
from service.engine.irls.observations import Observations, sweep
from service.engine.numerics import kernel
from service.engine.numerics.matrix import Matrix, ones

pytestmark = pytest.mark.usefixtures("compiled")

FAMILIES = {
    "binomial": (get_family("binomial"), [0, 1, 0.3, 1e-9]),
    "gaussian": (get_family("gaussian"), [-2, 0.4]),
    "poisson": (get_family("poisson"), [0, 3, 1e6]),
    "gamma": (get_family("gamma"), [1e-5, 7]),
    "inverse_gaussian": (get_family("inverse_gaussian"), [1e-5, 7]),
    **{f"power {p}": (get_family("quasi", power=p), [0, 0.3, 50]) for p in (0.5, 1.3, 1.5, 1.99)},
    "power 2.5": (get_family("tweedie", power=2.5), [0.3, 50]),
    **{f"theta {t}": (get_family("negative_binomial", t), [0, 3, 1e6]) for t in (0.01, 2, 1e9)},
}
SIZES = np.array([1e-9, 0.01, 0.2, 0.45, 0.8, 1.3, 2.2, 3.5, 5.5, 9, 20, 36])
FAR = {"probit": 8.0, "cloglog": 3.0, "loglog": 3.0}
"""Beyond these, only the binomial keeps the digits of a mean's tail."""


def smallest(link):
    """What counts as 0. NumPy takes log(1 − μ) under the log link from the rounded 1 − μ."""
    return 3e-16 if link == "log" else 1e-290


def one_row(family, link, response, eta, observed=False):
    y, offset = np.array([[response], [eta]], dtype=float)
    data = Observations(Matrix(1, [ones(1)]), y, family, LINKS[link], None, offset)
    with np.errstate(all="ignore"):
        return sweep(data, np.zeros(1), observed)


def assert_rows_agree(family, link, response, etas):
    with np.errstate(all="ignore"):
        responses = np.full(len(etas), float(response))
        plain = family.row_terms(LINKS[link], responses, etas)
        observed = family.observed_information(LINKS[link], responses, etas, plain)
    fast = [one_row(family, link, response, eta, True) for eta in etas]
    valid = np.isfinite(plain.deviance) & np.isfinite(plain.score)
    assert [row.deviance < np.inf for row in fast] == valid.tolist()
    got = np.array(
        [(r.deviance, r.gradient[0], r.least_weight, r.pearson, r.information[0, 0]) for r in fast]
    )
    for column, expected in zip(got.T, plain, strict=False):
        assert_allclose(column[valid], expected[valid], 1e-11, smallest(link))
    # The observed information is a difference of terms of this size.
    size = plain.information + np.abs(plain.score) * (np.abs(etas) + 1 / np.abs(etas))
    assert (np.abs(got[:, 4] - observed) <= 1e-12 * (size + np.abs(observed)) + 1e-290)[valid].all()


@pytest.fixture(params=[512, *(pytest.param(b, marks=pytest.mark.system) for b in (128, 256))])
def _every_width(request, monkeypatch):
    monkeypatch.setattr(kernel, "register_bits", request.param)


def test_the_kernel_knows_every_link():
    assert set(kernel.LINKS) == set(get_args(LinkName))


@pytest.mark.usefixtures("_every_width")
@pytest.mark.parametrize("link", LINKS)
def test_each_row_agrees_with_numpy(link):
    for name, (family, responses) in FAMILIES.items():
        sizes = SIZES if name == "binomial" else SIZES[FAR.get(link, np.inf) > SIZES]
        for response in responses:
            assert_rows_agree(family, link, response, np.r_[-sizes, sizes])


@pytest.mark.usefixtures("_every_width")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit", "log"])
@pytest.mark.parametrize("response", [0, 1, 0.3])
def test_a_probability_that_underflows_keeps_its_deviance_and_score(link, response):
    family, etas = get_family("binomial"), np.array([-1e8, -800, -695, -40, 40, 695, 800, 1e8])
    with np.errstate(all="ignore"):
        plain = family.row_terms(LINKS[link], np.full(len(etas), float(response)), etas)
    fast = [one_row(family, link, response, eta) for eta in etas]
    valid = np.isfinite(plain.deviance)
    deviance, score = np.array([(row.deviance, row.gradient[0]) for row in fast]).T
    assert_allclose(deviance, np.where(valid, plain.deviance, np.inf), 1e-13, smallest(link))
    assert_allclose(score[valid], plain.score[valid], 1e-12, 1e-290)


@pytest.mark.parametrize("link", LINKS)
def test_an_undefined_step_is_never_accepted(link):
    for family, _ in FAMILIES.values():
        for eta in (np.nan, np.inf, -np.inf):
            data = Observations(Matrix(1, [np.array([eta])]), np.array([0.5]), family, LINKS[link])
            with np.errstate(all="ignore"):
                assert sweep(data, np.ones(1)).deviance == np.inf
