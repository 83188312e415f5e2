"""What a fit says about itself: its specification, its response and its inputs."""

import dataclasses
from typing import Any, NotRequired

from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.engine.design import Response, ordered_levels
from service.engine.frame.table import Categorical, ColumnType, Numeric


class ModelResponse(TypedDict):
    name: str
    event: NotRequired[str]
    """Of a binary response: the level, or the count in `cbind`, whose probability is modelled."""


class ModelInput(TypedDict):
    name: str
    type: ColumnType
    levels: NotRequired[list[str]]
    """Of a category, or of a number that is used as a factor; the reference level first."""
    min: NotRequired[float]
    max: NotRequired[float]


def specification(context: Context) -> dict[str, Any]:
    def named(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        return {name.removesuffix("_"): value for name, value in fields}

    return dataclasses.asdict(context.model.spec.with_defaults(), dict_factory=named)


def response(context: Context) -> ModelResponse:
    expression = context.spec.parse(
        context.problem.stand_in.sample.table.names, context.limits
    ).response
    found = ModelResponse(name=expression.label)
    if (event := _event(context, expression)) is not None:
        found["event"] = event
    return found


def _event(context: Context, expression: Response) -> str | None:
    model, sample = context.model, context.problem.stand_in.sample
    if model.outputs or model.spec.numeric_response:
        return model.event
    if expression.is_counts:
        return expression.labels[0]
    (column,) = expression.learn(sample).evaluate(sample.table)
    if model.event is not None:
        return model.event
    if isinstance(column, Categorical):
        return "TRUE"
    return "1" if ((column.values == 0) | (column.values == 1)).all() else None


def inputs(context: Context) -> list[ModelInput]:
    model, problem = context.model, context.problem.stand_in
    factors = {
        coding.column: coding.levels
        for part in problem.term_parts
        for coding in part.design.factors.values()
    }
    found = []
    for name in model.inputs:
        column = problem.sample.table.column(name)
        one = ModelInput(name=name, type=column.type)
        if name in factors:
            one["levels"] = list(factors[name])
        if isinstance(column, Numeric):
            one["min"], one["max"] = model.ranges.get(name) or column.span
        elif name not in factors:
            one["levels"] = list(ordered_levels(column, name, model.spec.levels).levels)
        found.append(one)
    return found
