"""The range of each input in the fitted rows, and the warning for new rows far outside it."""

from collections.abc import Mapping
from dataclasses import replace

from service.engine.base.errors import Notice, listing, quoted
from service.engine.base.limits import Limits
from service.engine.base.threads import map_threads
from service.engine.frame.sample import LONG_ROWS
from service.engine.frame.table import Numeric, Table
from service.engine.protocol.model import Model, Problem

MARGIN = 0.2
"""Of the range. New rows from the fitted population seldom lie further out."""


def input_ranges(problem: Problem, model: Model, limits: Limits) -> dict[str, tuple[float, float]]:
    """Not of offsets, whose effect is known at any value, nor of columns that name groups."""
    table = problem.sample.table
    sides = [part.design.terms for part in problem.term_parts]
    sides = sides or list(problem.spec.parse(table.names, limits).parts)
    used = {
        name
        for terms in sides
        for name in (replace(terms, offsets=()) if terms.offsets else terms).columns
    }
    numbers = {
        name: column
        for name in model.inputs
        if name in used and isinstance(column := table.column(name), Numeric)
    }
    run = map_threads if table.n_rows >= LONG_ROWS else map
    spans = run(lambda column: column.span, list(numbers.values()))
    return dict(zip(numbers, spans, strict=True))


def _reach(low: float, high: float) -> tuple[float, float]:
    margin = MARGIN * high - MARGIN * low
    return low - margin, high + margin


def row_extrapolation(model: Model, row: Mapping[str, object]) -> tuple[Notice, ...]:
    """`extrapolation_notices` for one row of Python values."""
    far = {}
    for name, ends in model.ranges.items():
        value, (low, high) = row.get(name), _reach(*ends)
        if isinstance(value, int | float) and (value < low or value > high):
            far[name] = [0]
    return _notices(model, far)


def extrapolation_notices(model: Model, table: Table) -> tuple[Notice, ...]:
    far = {}
    for name, ends in model.ranges.items():
        values, (low, high) = table.numbers(name), _reach(*ends)
        if (outside := (values < low) | (values > high)).any():
            far[name] = table.row_numbers[outside].tolist()
    return _notices(model, far)


def _notices(model: Model, far: Mapping[str, list[int]]) -> tuple[Notice, ...]:
    if not far:
        return ()
    found = [
        f"{quoted(name, 24)} ({model.ranges[name][0]:.6g} to {model.ranges[name][1]:.6g}) in "
        f"row{'s' * (len(rows) > 1)} {listing(rows)}"
        for name, rows in far.items()
    ]
    shown = "; ".join(found[:8]) + ("; …" if len(found) > 8 else "")
    message = (
        f"Some values are far outside the range that was fitted: {shown}. These predictions rest "
        "on the model's form alone, and their limits do not allow for its being wrong there."
    )
    return (Notice("extrapolation", message, tuple(far)),)
