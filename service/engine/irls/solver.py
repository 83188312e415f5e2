"""Maximum likelihood for a GLM given as arrays: from any data to a diagnosed solution."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError
from service.engine.base.threads import single_threaded_blas
from service.engine.irls.boundary import EDGE_ITERATIONS, follow_barrier, on_edge, reachable_edges
from service.engine.irls.likelihood import evaluate, iterate
from service.engine.irls.objective import Point
from service.engine.irls.observations import Observations
from service.engine.irls.pilots import gradient_estimate, is_wide, pilot_control, pilot_rows
from service.engine.irls.separation import diagnose, escape_signs
from service.engine.irls.starting import starting_points, working_problem
from service.engine.numerics.aliasing import find_aliasing
from service.engine.numerics.least_squares import least_squares
from service.engine.numerics.levels import has_many_levels, with_sound_references
from service.engine.numerics.linalg import (
    cholesky_root,
    inflation_limit,
    weighted_root,
    well_conditioned,
)
from service.engine.numerics.solution import DEFAULT_CONTROL, Control, Solution

SAME_PEAK = 1e-9
"""Deviances that differ by less than this share belong to one peak, reached from two starts."""

Solver = Callable[[Observations, FloatArray | None, Control], Solution]


def solve(
    data: Observations, start: FloatArray | None = None, control: Control = DEFAULT_CONTROL
) -> Solution:
    """Fit, and report aliasing, separation and boundaries.

    `start` is only a hint: NaN in it counts as 0, and it is given up if it does not lead to the
    maximum. Rows of zero weight count as absent.
    """
    blas = nullcontext() if data.matrix.is_small else single_threaded_blas()
    with np.errstate(all="ignore"), blas:
        data = data.without_zero_weights()
        if not data.matrix.n_rows:
            raise InputError("no_rows", "No row has a positive weight.", "data")
        if data.is_linear:
            response = data.response if data.offset is None else data.response - data.offset
            return least_squares(data.matrix, response, data.weights, control.limits)
        if start is not None:
            return _solve(data, np.nan_to_num(start), control)
        pilot = _pilot_estimate(data, control)
        return _solve(data, pilot, control, observed=pilot is not None and _suits_newton(data))


def _pilot_estimate(data: Observations, control: Control) -> FloatArray | None:
    if data.matrix.is_small:
        return None
    if is_wide(data):
        return gradient_estimate(data, control.tolerance)
    rows = pilot_rows(data.matrix)
    if rows is None:
        return None
    try:
        pilot = solve(data.take(rows), None, pilot_control(data.matrix, control))
    except InputError:
        return None
    return pilot.known_coefficients if pilot.converged and not pilot.boundary else None


def _suits_newton(data: Observations) -> bool:
    """Whether Newton-Raphson is safe from a pilot's estimate, and quicker than scoring."""
    if data.family.is_canonical(data.link) or data.has_constant_information or is_wide(data):
        return False
    return data.family.is_concave(data.link) and not reachable_edges(data)


def _solve(
    data: Observations, start: FloatArray | None, control: Control, *, observed: bool = False
) -> Solution:
    """`observed` asks for Newton's steps from `start`."""
    limit = inflation_limit(data.matrix)
    transformed, transform = _with_sound_references(data)
    if start is not None:
        point = evaluate(transformed, start if transform is None else transform @ start, observed)
        root = cholesky_root(point.sums.information, limit) if point.is_valid else None
        if root is not None:
            point = point._replace(root=root)
            solution = _from_point(data, transformed, transform, point, control, warm=True)
            if solution.converged:
                return solution
            start = None
    working, weights = working_problem(data)
    root = cholesky_root(transformed.matrix.gram(weights), limit)
    if root is None:
        aliasing = find_aliasing(data.matrix, data.weights)
        if aliasing.any:
            kept_start = None if start is None else start[aliasing.kept]
            return _solve(data.select(aliasing.kept), kept_start, control).expanded(aliasing)
        if cholesky_root(transformed.matrix.gram(data.weights), limit) is None:
            matrix, basis = well_conditioned(transformed.matrix, data.weights, control.limits)
            transformed = replace(data, matrix=matrix)
            transform = basis if transform is None else transform @ basis
        root = weighted_root(transformed.matrix, weights)
    regression = root @ (transformed.matrix.transpose_matvec(weights * working) @ root)
    best, *others = (
        _from_point(data, transformed, transform, point, control)
        for point in starting_points(transformed, regression)
    )
    for other in others:
        if other.deviance < best.deviance * (1 - SAME_PEAK if best.converged else 1 + SAME_PEAK):
            best = other
    return best


def _with_sound_references(data: Observations) -> tuple[Observations, FloatArray | None]:
    """The same fit in a basis where a reference level with no events does not call for QR."""
    matrix = data.matrix
    if matrix.is_small or not data.family.closed or not has_many_levels(matrix):
        return data, None
    found = with_sound_references(matrix, escape_signs(data))
    return (data, None) if found is None else (replace(data, matrix=found[0]), found[1])


def _from_point(
    data: Observations,
    transformed: Observations,
    transform: FloatArray | None,
    point: Point,
    control: Control,
    *,
    warm: bool = False,
) -> Solution:
    """Iterate on `transformed`, which is `data` in the basis `transform`; diagnose the outcome."""
    if control.newton and not point.observed and not data.family.is_canonical(data.link):
        point = evaluate(transformed, point.coefficients, True)
    edges = bool(reachable_edges(data))
    patience = min(control.max_iterations, EDGE_ITERATIONS)
    first = replace(control, max_iterations=patience) if edges else control
    solution, suspicion = iterate(transformed, point, first)
    if edges and (not solution.converged or on_edge(transformed, solution.coefficients)):
        if warm:  # the barrier needs a start well inside the range
            return replace(solution, converged=False)
        solution = follow_barrier(transformed, point.coefficients, control)
        boundary = on_edge(transformed, solution.coefficients)
        if boundary:
            solution, suspicion = replace(solution, boundary=True), None
        else:
            polished, suspicion = iterate(
                transformed, evaluate(transformed, solution.coefficients), control
            )
            solution = replace(polished, trace=solution.trace + polished.trace)
    elif not solution.converged:
        solution = replace(solution, boundary=on_edge(transformed, solution.coefficients))

    infinite: tuple[int, ...] = ()
    if suspicion is not None or not solution.converged or solution.boundary:
        estimate = solution.coefficients if transform is None else transform @ solution.coefficients
        if control.diagnose:
            infinite = diagnose(data, estimate, suspicion)
        if suspicion is not None and not control.diagnose:
            solution = replace(solution, converged=False)
        elif suspicion is not None and not infinite:
            resumed = evaluate(transformed, solution.coefficients)
            rest = iterate(transformed, resumed, replace(control, watch=False)).solution
            solution = replace(rest, trace=solution.trace + rest.trace)
    if infinite:
        solution = replace(solution, infinite=infinite)
    return solution if transform is None else solution.mapped(transform)
