"""Maximum likelihood over parts: from a fit to the digest to a diagnosed solution."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.irls.boundary import EDGE_ITERATIONS, on_edge, reachable_edges
from service.engine.irls.likelihood import maximise
from service.engine.irls.objective import Point
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.irls.starting import constant_coefficients
from service.engine.numerics.aliasing import find_aliasing
from service.engine.numerics.linalg import cholesky_root, qr_root
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control, Solution
from service.engine.streaming.objective import StreamedDeviance
from service.engine.streaming.refusal import too_large

ROW_TOLERANCE = 1e-19
"""A step that moves the average row's linear predictor by less than the root of this, 3 × 10⁻¹⁰ of
its standard deviation, changes no sum. It is still added to the estimate, but needs no pass."""
RUNAWAY_WEIGHT = 1e-4
"""Of the working weight at the mean response. Below it a row of a separated pilot has run away."""
RETREATS = (0.1, 0.5, 1.0)
"""Shares of the way to a constant mean, for a start that puts some row's mean out of range."""


def pilot(digest: Observations, control: Control) -> FloatArray:
    """Coefficients to start from. Where the few rows of a rare level are separated, as all its
    rows need not be, their responses are moved halfway to the mean."""
    rough = replace(control, diagnose=False, max_iterations=EDGE_ITERATIONS)
    found = solve(digest, None, rough)
    if not found.converged or found.boundary:
        level = digest.link.apply(np.full(1, digest.central_mean))
        usual = digest.take(slice(1)).information_at(level)[0]
        weights = digest.information_at(digest.linear_predictor(found.known_coefficients))
        moved = (weights < RUNAWAY_WEIGHT * usual) | found.boundary
        response = np.where(moved, (digest.response + digest.central_mean) / 2, digest.response)
        found = solve(replace(digest, response=response), None, rough)
    return found.known_coefficients


def solve_streamed(objective: StreamedDeviance, point: Point, control: Control) -> Solution:
    """`point` is the objective's at the start, with the expected information."""
    control = replace(control, tolerance=max(control.tolerance, ROW_TOLERANCE * objective.n_rows))
    point = _valid(objective, point)
    root = cholesky_root(point.sums.information, objective.inflation_limit)
    if root is not None:
        return _from_point(objective, point._replace(root=root), control)
    factor, view = objective.triangle(None), objective.view
    # R stands for the rows, once its columns have the same mean square as theirs.
    aliasing = find_aliasing(Matrix.from_dense(factor * math.sqrt(len(factor) / objective.weight)))
    independent = Matrix.from_dense(factor[:, aliasing.kept])
    transform = qr_root(independent, None)
    start = transform @ (independent.matmul(transform).T @ (factor @ point.coefficients))
    view = replace(view, columns=view.columns[aliasing.kept])
    if cholesky_root(independent.gram(), objective.inflation_limit) is None:
        view, start = replace(view, transform=transform), solve_triangular(transform, start)
    objective = objective.viewed(view)
    solution = _from_point(objective, objective.evaluate(start), control)
    solution = solution if view.transform is None else solution.mapped(view.transform)
    return solution.expanded(aliasing) if aliasing.any else solution


def _valid(objective: StreamedDeviance, point: Point) -> Point:
    if point.is_valid:
        return point
    digest, start = objective.digest, point.coefficients
    level = float(digest.link.apply(np.full(1, digest.central_mean))[0])
    shift = 0.0 if digest.offset is None else float(digest.offset.mean())
    constant = constant_coefficients(digest.matrix, level - shift)
    for share in checked(RETREATS):
        if (point := objective.evaluate(start + share * (constant - start))).is_valid:
            return point
    raise _at_the_edge(digest)


def _from_point(objective: StreamedDeviance, point: Point, control: Control) -> Solution:
    digest, view = objective.digest, objective.view
    if control.newton and not objective.is_canonical:
        point = objective.evaluate(point.coefficients, True)
    edges, first = bool(reachable_edges(digest)), control
    if edges:
        first = replace(control, max_iterations=min(control.max_iterations, EDGE_ITERATIONS))
    solution, suspicion = maximise(objective, point, first)
    if edges or not solution.converged:
        at_edge = objective.total(partial(_on_edge, solution.coefficients), np.logical_or)
        if edges and (at_edge or len(solution.trace) == EDGE_ITERATIONS):
            raise _at_the_edge(digest)
        solution = replace(solution, boundary=bool(at_edge))
    if suspicion is None:
        return solution
    point = objective.evaluate(solution.coefficients)
    found = objective.vanished(objective.step(point), keep=True)
    if found and (infinite := found.infinite_columns(view.untransformed(point.coefficients))):
        return replace(solution, infinite=infinite)
    rest = maximise(objective, point, replace(control, watch=False)).solution
    return replace(rest, trace=solution.trace + rest.trace)


def _on_edge(coefficients: FloatArray, data: Observations) -> bool:
    return on_edge(data, coefficients)


def _at_the_edge(digest: Observations) -> InputError:
    return too_large(
        f"Some means reach the edge of what the {digest.family.name} family allows under the "
        f"{digest.link.name} link. The family's default link avoids that. Such a fit",
        "model.link",
    )
