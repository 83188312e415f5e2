"""The words for what went wrong in a fit."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import Notice, listing

REJECTION_P = 0.005
"""Each of a fit's tests may cry wolf, and all together should in under 5% of true models."""
_SANDWICHES = {
    "rows": "the 'covariance' HC1",
    "clusters": "a 'cluster' column that names each row",
}


class Remedy(NamedTuple):
    """What a caller can do about a doubt. It has to be something that this model accepts."""

    change: str = ""
    """What to use instead, as the object of "Use"."""
    sandwich: Literal["rows", "clusters"] | None = None
    """The sandwich that mends standard errors, if one does."""

    def notice(self, code: str, finding: str, terms: tuple[str, ...] = ()) -> Notice:
        if self.sandwich is None:
            return Notice(code, f"{finding} Use {self.change}.", terms)
        choices = ", or ".join(filter(None, (self.change, _SANDWICHES[self.sandwich])))
        beside = (
            f"{finding} The fit's sandwich allows for this in Wald tests and intervals, but this "
            f"result does not rest on it.{f' Use {self.change}.' if self.change else ''}"
        )
        return Notice(code, f"{finding} Use {choices}.", terms, self.sandwich, beside)


class Assumption(NamedTuple):
    """A test in a fit's `details`, whose hypothesis the model rests on."""

    name: str
    p_value: float
    meaning: str
    """What a rejection says."""
    remedy: Remedy
    terms: tuple[tuple[str, float], ...] = ()
    """The p-value of each term alone."""


def unmended(notices: Sequence[Notice], *, clustered: bool) -> tuple[Notice, ...]:
    """Those that still hold with a sandwich covariance."""
    mended = ("rows", "clusters") if clustered else ("rows",)
    return tuple(notice for notice in notices if notice.mended_by not in mended)


def aliased_notices(names: Sequence[str], coefficients: FloatArray) -> tuple[Notice, ...]:
    terms = tuple(names[index] for index in np.flatnonzero(np.isnan(coefficients)).tolist())
    message = (
        f"No estimate for {listing(terms)}: in these rows each is a combination of earlier terms. "
        "Remove the redundant terms, or merge levels that leave a cell empty."
    )
    return (Notice("aliased", message, terms),) if terms else ()


def separation_notice(terms: Sequence[str], remedy: str = "Merge levels or drop terms.") -> Notice:
    message = (
        f"The estimates of {listing(terms)} are infinite, because they predict some rows perfectly "
        "(separation). Their values, standard errors and Wald p-values are only where the "
        f"iteration stopped. {remedy}"
    )
    return Notice("separation", message, tuple(terms))


def not_converged_notice(iterations: int, remedy: str = "a simpler model") -> Notice:
    message = (
        f"The fit had not converged after {iterations} iterations, so none of its numbers can be "
        f"trusted. Try {remedy}, and look for extreme values."
    )
    return Notice("not_converged", message)
