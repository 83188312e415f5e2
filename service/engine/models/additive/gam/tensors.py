"""Tensor products of one-variable bases, for `te()` and `ti()` (Wood 2006, Biometrics 62).

The functions are all products of one function from each margin, and margin j's penalty Sⱼ becomes
I ⊗ … ⊗ Sⱼ ⊗ … ⊗ I. Rotating each margin to the eigenvectors of its Sⱼ leaves the identities as they
are, and so makes all the penalties diagonal at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.deadline import checked
from service.engine.base.storable import Storable
from service.engine.models.additive.gam.bases import BUILDERS, SmoothBasis, centred_combinations
from service.engine.numerics.tolerances import NULL_EIGENVALUE

INTERPOLATION_CONDITION = 1e7
"""Of the functions' values at even steps. The penalty in those values has this condition squared,
and past it loses its small eigenvalues to rounding."""


@dataclass(frozen=True, eq=False)
class TensorBasis(Storable, stored_as="TensorBasis"):
    """Function c is the product over j of margin j's function `factors[j, c]`, less `means[c]`."""

    margins: tuple[SmoothBasis, ...]
    factors: IntArray
    means: FloatArray

    @property
    def width(self) -> int:
        return len(self.means)

    def evaluate(self, points: FloatArray) -> FloatArray:
        """A row for each point, a column for each function."""
        margins = [own.evaluate(points[:, [axis]]).T for axis, own in enumerate(self.margins)]
        columns = np.ones((self.width, len(points)))
        for at, column in enumerate(checked(columns)):
            for values, factor in zip(margins, self.factors[:, at], strict=True):
                column *= values[factor]
            column -= self.means[at]
        return columns.T

    def slope(self, points: FloatArray, axis: int) -> FloatArray:
        """The derivative of `evaluate` in one variable."""
        slopes = np.ones((len(points), self.width))
        for at, margin in enumerate(self.margins):
            own = points[:, [at]]
            values = margin.slope(own, 0) if at == axis else margin.evaluate(own)
            slopes *= values[:, self.factors[at]]
        return slopes


class Margin(NamedTuple):
    basis: SmoothBasis
    """The constant comes first unless the margin is centred, and then the straight line."""
    roughness: FloatArray
    """The diagonal of its penalty."""


def learn_margin(
    kind: str, size: int, x: FloatArray, distinct: FloatArray, shares: FloatArray | None
) -> Margin:
    """For the one column `x`. With the rows' `shares`, its functions are centred over them.

    The identity in a tensor's penalty adds up the roughness along the other margins over this one's
    coefficients. That approximates an integral if they are the function's values at spread points:
    a cubic regression spline's knots, or else even steps.
    """
    basis, penalty = BUILDERS[kind](distinct, size)

    def combine(combinations: FloatArray) -> None:
        nonlocal basis, penalty
        basis, penalty = basis.combined(combinations), combinations.T @ penalty @ combinations

    quantiles = np.quantile(distinct, np.linspace(0, 1, size), axis=0)
    if kind != "cr":  # which serves if the even steps do not
        combine(np.asarray(np.linalg.inv(basis.evaluate(quantiles)), np.float64))
    lines = np.column_stack([np.ones(size), (quantiles - basis.centre) / basis.unit])
    if shares is not None:
        combine(centred_combinations(shares @ basis.evaluate(x)))
        lines = (quantiles - shares @ x) / basis.unit
    if kind != "cr":
        even = basis.evaluate(np.linspace(distinct[0], distinct[-1], basis.width))
        if np.linalg.cond(even) < INTERPOLATION_CONDITION:
            combine(np.asarray(np.linalg.inv(even), np.float64))

    # The lines are known to have no roughness, and eigenvectors would find them less accurately.
    flat = lines.shape[1]
    rotation = np.linalg.qr(np.linalg.lstsq(basis.evaluate(quantiles), lines)[0], "complete")[0]
    curved = rotation[:, flat:]
    roughness, shapes = np.linalg.eigh(curved.T @ penalty @ curved)
    combine(np.hstack([rotation[:, :flat], curved @ shapes]))
    # Eigenvectors have no sign of their own, so each function is made positive at the far end.
    combine(np.diag(np.where(basis.evaluate(distinct[-1:])[0] < 0, -1.0, 1.0)))
    relative = np.maximum(roughness / roughness[-1], NULL_EIGENVALUE)
    return Margin(basis, np.append(np.zeros(flat), relative))


def tensor_product(
    margins: Sequence[Margin], fixed: Sequence[bool], points: FloatArray, shares: FloatArray | None
) -> tuple[TensorBasis, FloatArray]:
    """The basis, and a row with the diagonal of the penalty for each margin that is not `fixed`.

    With the rows' `shares` it is centred: the constant, which no penalty touches, is left out, and
    each other function loses its mean. The penalised functions come first.
    """
    factors = np.indices([margin.basis.width for margin in margins]).reshape(len(margins), -1)
    if shares is not None:
        factors = factors[:, 1:]
    penalties = np.array(
        [margin.roughness[own] for margin, own in zip(margins, factors, strict=True)]
    )
    penalties = penalties[np.logical_not(fixed)]
    order = np.argsort(~penalties.any(axis=0), kind="stable")
    bases = tuple(margin.basis for margin in margins)
    basis = TensorBasis(bases, factors[:, order], np.zeros(len(order)))
    if shares is not None:
        basis = replace(basis, means=shares @ basis.evaluate(points))
    return basis, penalties[:, order]
