"""Whether the parts of a model from elsewhere agree with each other.

Types come first, then the shapes and indices that a prediction relies on. Last, the model is used,
which finds what no rule foresaw.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment, SavedModel
from service.analyses.core.results import to_json
from service.data import Dataset
from service.engine.base.errors import InputError, Notice, RowError
from service.engine.base.limits import Limits
from service.engine.design import Design, Response
from service.engine.design.combinations import Groups
from service.engine.design.complete import readers_in
from service.engine.design.contrasts import FactorCoding
from service.engine.design.learnt import LevelOrders
from service.engine.design.syntax import Expression
from service.engine.frame.table import Categorical, Column, Numeric, Table
from service.engine.models.additive.gam.tensors import TensorBasis
from service.engine.models.additive.gam.terms import SmoothTerm
from service.engine.models.glm.absorbed.model import AbsorbedModel
from service.engine.models.grouped.mixed.model import MixedModel
from service.engine.models.trees.partition.model import PartitionModel
from service.engine.models.trees.partition.nodes import LEAF, NEITHER, NUMERIC
from service.engine.protocol.model import Model, PredictOptions
from service.engine.protocol.prediction import predict_rows
from service.export.declared import checked_objects, require

_TRIAL_ROWS = 32
_CONTRASTS = ("treatment", "sum", "helmert", "poly")


@dataclass(frozen=True)
class Alone:
    """A `Library` of one model."""

    saved: SavedModel

    def dataset(self, dataset_id: str) -> Dataset:
        return self.saved.dataset()

    def model(self, model_id: str) -> SavedModel:
        return self.saved


def check_model(saved: SavedModel, limits: Limits) -> None:
    """Raises `Unsound` or `InputError`, or whatever the model itself raises in use."""
    models = tuple(dict.fromkeys((saved.model, saved.wald_model)))
    parts = checked_parts(saved)
    responses = (one for part in parts if isinstance(part, Response) for one in part.variables)
    require(all(set(one.columns) <= set(saved.types) for one in responses), "it has no response")
    _check_baseline(saved)
    first, last = models[0], models[-1]
    require(
        type(first) is type(last)
        and (first.inputs, first.names) == (last.inputs, last.names)
        and np.array_equal(first.coefficients, last.coefficients, equal_nan=True),
        "its two covariances belong to different fits",
    )
    for model in models:
        read = {name for each, _ in readers_in(model) for one in each for name in one.columns}
        require(read <= set(model.inputs) <= set(saved.types), "its columns do not agree")
        _predict_trial_rows(model, _trial_rows(saved, parts))
    environment = Environment(limits, Alone(saved))
    for name in ("fit", "predict"):
        with suppress(InputError):
            to_json(Call(analyses()[name], {"model_id": "0" * 32}, environment).run())
    if saved.has_data:
        _check_rows(saved, environment)


def checked_parts(root: object) -> list[Any]:
    """Every object within `root`. Each is checked after those that it holds."""
    parts = list(checked_objects(root))
    for part in reversed(parts):
        for kind, check in _CHECKS.items():
            if isinstance(part, kind):
                check(part)
    return parts


def _check_baseline(saved: SavedModel) -> None:
    if saved.baseline is None:
        return
    require(saved.baseline.performance.n_obs > 0, "it was fitted to no rows")
    for name, bins in saved.baseline.inputs.items():
        counts, numeric = bins.counts, saved.types.get(name) == "number"
        suits = name in saved.model.inputs and numeric == (bins.cuts is not None)
        counted = counts.min() >= 0 and 0 < counts.sum() < np.inf
        require(suits and bool(counted), "the bins of its inputs are malformed")


def _check_rows(saved: SavedModel, environment: Environment) -> None:
    try:
        problem = Call(analyses()["fit"], {"model_id": "0" * 32}, environment).context.problem
    except InputError:  # an earlier release may have fitted what this one refuses
        return
    try:
        saved.model.assess(problem.sample.table)
    except RowError:
        require(False, "its data has rows that the model cannot have been fitted to")


def _check_model(model: Model) -> None:
    size, root, df = len(model.names), model.covariance_root, model.coefficient_df
    require(model.coefficients.shape == (size,), "its coefficients do not match their names")
    require(root is None or (root.ndim == 2 and len(root) == size), "its covariance is misshapen")
    require(df is None or df.shape == (size,), "its degrees of freedom are misshapen")
    for names in (model.inputs, model.outputs):
        require(len(set(names)) == len(names), "it lists a column or a class twice")
    require(len(model.outputs) > 1 or not model.classifier, "it has no classes")
    require(model.n_obs > 0, "it was fitted to no rows")


def _check_expression(node: Expression) -> None:
    count = len(node.operands)
    operands, tags = {
        "group": (1, 0),
        "unary": (1, 0),
        "chain": (max(2, count), count - 1),
        "call": (count, count),
    }.get(node.kind, (0, 0))
    require((count, len(node.tags)) == (operands, tags), "an expression is malformed")


def _check_design(design: Design) -> None:
    terms, problem = design.terms.terms, "the terms of its design do not match its columns"
    labels = {variable.label for variable in design.terms.variables}
    require([len(one) for one in design.full] == [len(one.variables) for one in terms], problem)
    require({label for term in terms for label in term.variables} == labels, problem)
    require(labels >= design.factors.keys(), problem)
    require(len(design.names) == len(design.assign), problem)
    require(list(design.assign) == sorted(design.assign), problem)
    require(set(design.assign) <= set(range(not design.intercept, len(terms) + 1)), problem)


def _check_factor(coding: FactorCoding) -> None:
    count = len(coding.levels)
    require(0 < len(set(coding.levels)) == count, "a factor's levels are not distinct")
    require(
        coding.contrast in _CONTRASTS
        if coding.matrix is None
        else coding.contrast == "matrix" and set(map(len, coding.matrix.values())) == {count},
        "a factor's contrasts do not match its levels",
    )


def _check_smooth(term: SmoothTerm) -> None:
    problem = "a smooth does not match its basis"
    require(term.by_level is None or term.by_level in term.by_levels, problem)
    require(term.ranges.shape == (2, len(term.smooth.variables)), problem)
    require(0 <= term.n_penalised <= term.width == term.penalties.shape[1], problem)
    if isinstance(term.basis, TensorBasis):
        widths = np.array([[margin.width] for margin in term.basis.margins])
        require(term.basis.factors.shape == (len(widths), term.width), problem)
        require(_between(term.basis.factors, 0, widths), problem)


def _check_trees(model: PartitionModel) -> None:
    """No journey can loop if no node has two parents, and no root has one."""
    nodes, problem = model.nodes, "its trees' nodes do not agree"
    count, sizes = len(nodes.predictor), np.array(list(map(len, model.variables.levels)))
    larger = np.zeros(count) if nodes.larger is None else nodes.larger
    each = (nodes.predictor, nodes.threshold, nodes.lookup, nodes.value_row, larger)
    require({one.shape for one in each} == {(count,)}, problem)
    require(nodes.children.shape == (count, 2), problem)
    require(nodes.roots.ndim == nodes.level_values.ndim == 1 and len(nodes.roots), problem)
    require(nodes.values.shape[1:] == (len(model.outputs) or 1,), problem)
    require(_between(nodes.predictor, LEAF, len(sizes)) and _between(larger, NEITHER, 2), problem)
    splits = nodes.predictor != LEAF
    reached = np.append(nodes.roots, nodes.children[splits])
    require(_between(reached, 0, count), problem)
    require(np.bincount(reached).max() == 1, "its trees hold a loop, or share a node")
    ends = ~splits if nodes.larger is None else ~splits | (larger == NEITHER)
    require(_between(nodes.value_row[ends], 0, len(nodes.values)), problem)
    starts, levels = nodes.lookup[splits], sizes[nodes.predictor[splits]]
    require(((starts == NUMERIC) == (levels == 0)).all(), problem)
    require(_between(starts, NUMERIC, len(nodes.level_values) - levels + 1), problem)


def _check_groups(model: MixedModel) -> None:
    layout, groupings, problem = model.layout, model.groupings, "its random effects do not agree"
    require(layout.sizes == tuple(len(one.keys) for one in groupings), problem)
    require(layout.widths == tuple(len(one.names) for one in groupings), problem)
    require(0 < layout.chain <= len(groupings) and min(layout.sizes) > 1, problem)
    _check_keys(model, groupings, problem)
    for at, later in enumerate(layout.ancestors):
        require(
            [up.shape for up in later] == [(layout.sizes[at],)] * (layout.chain - at - 1), problem
        )
    count, size = layout.starts[-1], len(model.names)
    require([one.shape for one in model.inverse] == layout.shapes, problem)
    require((model.modes.shape, model.pulls.shape) == ((count,), (count, size)), problem)
    require(model.loading.shape == (layout.firsts[-1],) * 2, problem)
    require(model.covariance_slopes.shape[1:] == (size, size), problem)
    require(model.covariance_root is not None, problem)


def _check_keys(model: Model, groups: tuple[Groups, ...], problem: str) -> None:
    for one in groups:
        require(one.columns and set(one.columns) <= set(model.inputs), problem)
        require(set(map(len, one.keys)) == {len(one.columns)}, problem)


def _check_absorbed(model: AbsorbedModel) -> None:
    sizes, problem = [len(one.keys) for one in model.groups], "its absorbed effects do not agree"
    count, width = sum(sizes), len(model.names)
    _check_keys(model, model.groups, problem)
    require(count and model.heights.shape == model.gauges.shape == (count,), problem)
    require((model.centres.shape, model.negligible.shape) == ((count, width), (width,)), problem)
    if (variances := model.variances) is not None:
        require(variances.first.shape == (sizes[0],), problem)
        require(variances.root.shape[:-1] == (count,), problem)


def _between(values: np.ndarray, low: int, end: Any) -> bool:
    return bool(((values >= low) & (values < end)).all())


_CHECKS: dict[type, Any] = {
    Model: _check_model,
    Notice: lambda one: require(re.fullmatch("[a-z0-9_]{1,50}", one.code), "a warning has no code"),
    Expression: _check_expression,
    Design: _check_design,
    FactorCoding: _check_factor,
    SmoothTerm: _check_smooth,
    PartitionModel: _check_trees,
    MixedModel: _check_groups,
    AbsorbedModel: _check_absorbed,
}


def _trial_rows(saved: SavedModel, parts: list[Any]) -> Table:
    """Made-up rows, since there may be no data: fitted levels, and numbers in the fitted range."""
    random = np.random.default_rng(0)
    known = {one.column: one.levels for one in parts if isinstance(one, FactorCoding)}
    for one in parts:
        if isinstance(one, SmoothTerm) and one.smooth.by is not None and one.by_levels:
            known.setdefault(one.smooth.by.columns[0], one.by_levels)
    others = [name for one in parts if isinstance(one, LevelOrders) for name in sum(one.orders, ())]
    columns: dict[str, Column] = {}
    for name in saved.model.inputs:
        levels = known.get(name) or tuple(dict.fromkeys(others)) or ("1",)
        codes = random.integers(len(levels), size=_TRIAL_ROWS, dtype=np.int32)
        if saved.types[name] == "category":
            columns[name] = Categorical(codes, levels)
        elif saved.types[name] == "boolean":
            columns[name] = Categorical.of_booleans(random.random(_TRIAL_ROWS) < 0.5)
        elif name in known:
            columns[name] = Numeric(np.array(levels, dtype=np.float64)[codes])
        else:
            low, high = saved.model.ranges.get(name, (0.0, 2.0))
            share = random.random(_TRIAL_ROWS)
            columns[name] = Numeric(low * (1 - share) + high * share)
    return Table(columns, _TRIAL_ROWS)


def _predict_trial_rows(model: Model, table: Table) -> None:
    """A row that the formula does not allow is no fault of the model's."""
    for at in range(table.n_rows):
        with suppress(RowError):
            row = table.take(np.array([at]))
            fit = predict_rows(model, row, PredictOptions()).fit
            require(
                fit.shape == (1, *[len(model.outputs)] * bool(model.outputs)), "it is misshapen"
            )
            if np.isfinite(fit).all():
                return
