"""Each model type's prediction as a graph."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.design.combinations import Groups
from service.engine.design.syntax import Expression
from service.engine.frame.table import ColumnType
from service.engine.models.additive.gam.model import GamModel
from service.engine.models.additive.mars.hinges import Hinge
from service.engine.models.additive.mars.model import MarsModel
from service.engine.models.categorical.conditional_logit.problem import ConditionalModel
from service.engine.models.categorical.lda import LdaModel
from service.engine.models.categorical.multinomial import MultinomialModel
from service.engine.models.categorical.ordinal.problem import OrdinalModel
from service.engine.models.categorical.sequential import SequentialModel
from service.engine.models.counts.hurdle import HurdleModel
from service.engine.models.counts.nb1 import Nb1Model
from service.engine.models.counts.two_part import LEAST_LOG_MEAN
from service.engine.models.counts.zero_inflated import ZeroInflatedModel
from service.engine.models.dispersion.beta.model import BetaModel
from service.engine.models.dispersion.double_glm import DoubleGlmModel
from service.engine.models.glm.absorbed.model import UNLINKED, AbsorbedModel
from service.engine.models.glm.model import GlmModel, LinkModel
from service.engine.models.grouped.gee.model import GeeModel
from service.engine.models.grouped.mixed.model import MixedModel
from service.engine.models.grouped.panel.model import EntityModel, TwoWayModel
from service.engine.models.likelihood.model import LikelihoodModel
from service.engine.models.linear.gls.problem import GlsModel
from service.engine.models.linear.model import LinearModel
from service.engine.models.linear.point_model import PointModel
from service.engine.models.linear.quantile.model import QuantileModel
from service.engine.models.trees.partition.model import PartitionModel
from service.engine.models.trees.partition.nodes import LEAF, NUMERIC
from service.engine.numerics.aliasing import ESTIMABLE
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Model
from service.export import functions as f
from service.export.expressions import Row, Translator, joint
from service.export.graph import (
    Graph,
    Node,
    lookup,
    node,
    product,
    refusal,
    require_size,
    total,
    where,
)
from service.export.terms import Columns, beside, design_columns, offset, smooth_columns


@dataclass(frozen=True)
class Scoring(Capability):
    """A model's prediction is arithmetic on one row."""

    outputs: Callable[[Row], Sequence[Node]]

    lack = Lack("its type has no form as arithmetic on one row")

    @classmethod
    def of(cls, problem: object) -> Self | Lack:
        """A subclass may predict in another way, so it does not inherit a provider."""
        return super().of(problem) if type(problem) in cls._providers else cls.lack


def scoring_graph(model: Model, types: Mapping[str, ColumnType], dates: Collection[str]) -> Graph:
    """`dates` are the columns that were read as dates."""
    scoring = Scoring.of(model)
    if isinstance(scoring, Lack):
        raise refusal(scoring.reason)
    row = Row(types, dates)
    outputs = [_complete(output, row) for output in scoring.outputs(row)]
    best = None
    if model.classifier:
        best, most = where(outputs[0] >= 0, 0), outputs[0]
        for at, output in enumerate(outputs[1:], 1):
            best, most = where(output > most, at, best), f.greater(most, output)
    inputs = {name: "category" if name in dates else types[name] for name in model.inputs}
    return Graph(inputs, tuple(outputs), model.outputs, best)


def _complete(output: Node, row: Row) -> Node:
    """NaN where a required value is, also one that the output does not depend on."""
    passed, pending = {output}, [output]
    while pending:
        last = pending.pop()
        args = {"missing": (), "where": last.args[:1]}.get(last.op, last.args)
        pending += set(args) - passed
        passed.update(args)
    gaps = total(f.missing(value) for value in row.required if value not in passed)
    return where(f.equal(gaps, 0), f.finite(output))


def _provides(*types: type) -> Callable[[Callable[[Any, Row], Sequence[Node]]], None]:
    def declare(outputs: Callable[[Any, Row], Sequence[Node]]) -> None:
        Scoring.provider(*types)(lambda model: Scoring(lambda row: outputs(model, row)))

    return declare


def _estimable(row: Row, columns: Columns, null_space: FloatArray) -> Columns:
    if null_space.size:
        squares = total(columns.combined(direction) ** 2 for direction in null_space.T)
        row.require(where(squares < ESTIMABLE, 0))
    return columns


@_provides(GlmModel, GamModel, GeeModel)
def _linked(model: LinkModel, row: Row) -> list[Node]:
    smooths = model.terms if isinstance(model, GamModel) else ()
    columns = beside(
        [design_columns(row, model.design), *(smooth_columns(row, s) for s in smooths)]
    )
    eta = _estimable(row, columns, model.null_space).combined(model.known_coefficients)
    return [f.INVERSE_LINKS[model.link.name](eta + offset(row, model.design, model.spec.offset))]


@_provides(MixedModel)
def _mixed(model: MixedModel, row: Row) -> list[Node]:
    columns = _estimable(row, design_columns(row, model.design), model.null_space)
    terms = [
        columns.combined(model.known_coefficients),
        offset(row, model.design, model.spec.offset),
    ]
    each = zip(model.groupings, model.spans, model.layout.split(model.modes), strict=True)
    for grouping, span, modes in each:
        group = _group_code(row, grouping)
        values = beside([design_columns(row, design) for design in grouping.designs])
        for at, effects in enumerate(model.loading[span, span] @ modes.T):
            terms.append(values.column(at) * lookup(group, np.append(effects, 0.0)))
    return [f.INVERSE_LINKS[model.link.name](total(terms))]


@_provides(AbsorbedModel)
def _absorbed(model: AbsorbedModel, row: Row) -> list[Node]:
    columns, codes = design_columns(row, model.design), [_group_code(row, g) for g in model.groups]
    ends = np.cumsum([len(one.keys) for one in model.groups])[:-1]

    def of_levels(values: FloatArray) -> Node:
        each = zip(codes, np.split(values, ends), strict=True)
        return total(lookup(code, np.append(own, 0.0)) for code, own in each)

    for code, one in zip(codes, model.groups, strict=True):
        row.require(where(code < len(one.keys), 0))
    if model.gauges.any():
        row.require(where(of_levels(model.gauges) ** 2 < UNLINKED**2, 0))
    if model.null_space.size:
        leaks = (columns.combined(v) - of_levels(model.centres @ v) for v in model.null_space.T)
        row.require(where(total(leak**2 for leak in leaks) < ESTIMABLE, 0))
    eta = columns.combined(model.known_coefficients) + of_levels(model.effects)
    return [f.INVERSE_LINKS[model.link.name](eta + offset(row, model.design, model.spec.offset))]


def _group_code(row: Row, grouping: Groups) -> Node:
    """The position among the fitted groups; their number for a new one."""
    codes, places, sizes = [], [], []
    for name, labels in zip(grouping.columns, zip(*grouping.keys, strict=True), strict=True):
        levels, own = np.unique(labels, return_inverse=True)
        code = Translator(row, {}).code(Expression("column", name), levels.tolist())
        codes.append(row.require(code))
        places.append(own)
        sizes.append(len(levels) + 1)
    require_size(0, math.prod(sizes))
    table = np.full(sizes, len(grouping.keys))
    table[tuple(places)] = np.arange(len(grouping.keys))
    return lookup(joint(codes, sizes), table.ravel(order="F"))


@_provides(LinearModel, PointModel, GlsModel, QuantileModel)
def _linear(model: LinearModel, row: Row) -> list[Node]:
    columns = _estimable(row, design_columns(row, model.design), model.null_space)
    shift = offset(row, model.design, model.spec.offset)
    each = np.split(model.known_coefficients, len(model.outputs) or 1)
    return [columns.combined(coefficients) + shift for coefficients in each]


@_provides(EntityModel)
def _entities(model: EntityModel, row: Row) -> list[Node]:
    """The entity's mean response, moved by how far the terms are from their means."""
    if model.trend is not None:
        raise refusal("its trend counts periods. Take the intercept out of the formula")
    design, means = design_columns(row, model.design), model.means[:, :-1]
    entity = Translator(row, {}).level(Expression("column", model.entity), model.entities)

    def deviations(weights: FloatArray) -> Node:
        padded = np.pad(weights, (int(model.design.intercept), 0))
        return design.combined(padded) - lookup(entity, weights @ means[:-1])

    columns = _estimable(row, Columns(len(means) - 1, deviations), model.null_space)
    shift = lookup(entity, means[-1]) + offset(row, model.design, model.spec.offset)
    return [columns.combined(model.known_coefficients) + shift]


@_provides(MarsModel)
def _mars(model: MarsModel, row: Row) -> list[Node]:
    design = design_columns(row, model.design)

    def hinge(one: Hinge) -> Node:
        gap = design.column(one.column) - one.knot
        return f.greater(gap * one.direction, 0) if one.direction else gap

    terms = Columns.of([product(map(hinge, hinges)) for hinges in model.products])
    return [terms.combined(model.known_coefficients) + offset(row, model.design, model.spec.offset)]


def _parts(model: LikelihoodModel, row: Row) -> list[tuple[Columns, Node]]:
    """The columns and the offset of each right-hand side."""
    return [
        (
            _estimable(row, design_columns(row, part.design), null_space),
            offset(row, part.design, part.offset_column),
        )
        for part, null_space in zip(model.parts, model.null_spaces, strict=True)
    ]


def _predictors(model: LikelihoodModel, row: Row) -> list[Node]:
    """Where the coefficients are those of each part in turn."""
    rest, predictors = model.known_coefficients, []
    for columns, shift in _parts(model, row):
        predictors.append(columns.combined(rest[: columns.width]) + shift)
        rest = rest[columns.width :]
    return predictors


@_provides(Nb1Model)
def _nb1(model: Nb1Model, row: Row) -> list[Node]:
    return [f.exp(_predictors(model, row)[0])]


@_provides(DoubleGlmModel)
def _double(model: DoubleGlmModel, row: Row) -> list[Node]:
    return [f.INVERSE_LINKS[model.spec.link_function.name](_predictors(model, row)[0])]


@_provides(BetaModel)
def _beta(model: BetaModel, row: Row) -> list[Node]:
    return [f.INVERSE_LINKS[model.link_name](_predictors(model, row)[0])]


@_provides(ZeroInflatedModel)
def _zero_inflated(model: ZeroInflatedModel, row: Row) -> list[Node]:
    eta, zero = _predictors(model, row)
    return [f.exp(eta) * f.complement(model.spec.link_function.name, zero)]


@_provides(HurdleModel)
def _hurdle(model: HurdleModel, row: Row) -> list[Node]:
    eta, zero = _predictors(model, row)
    mean, theta = f.exp(f.greater(eta, LEAST_LOG_MEAN)), model.theta
    log_zero = -mean if math.isinf(theta) else f.log1p(mean / theta) * -theta
    return [f.INVERSE_LINKS[model.spec.link_function.name](zero) * mean / -f.expm1(log_zero)]


@_provides(MultinomialModel, LdaModel)
def _multinomial(model: MultinomialModel, row: Row) -> list[Node]:
    columns, _ = _parts(model, row)[0]
    each = np.split(model.known_coefficients, len(model.outputs) - 1)
    log_odds = [node(0), *map(columns.combined, each)]
    largest = reduce(f.greater, log_odds)
    odds = [f.exp(value - largest) for value in log_odds]
    whole = total(odds)
    return [value / whole for value in odds]


@_provides(OrdinalModel)
def _ordinal(model: OrdinalModel, row: Row) -> list[Node]:
    columns, shift = _parts(model, row)[0]
    slopes, cuts = np.split(model.known_coefficients, [columns.width - 1])
    eta, link = columns.combined(np.append(0.0, slopes)) + shift, model.spec.link
    below = [f.INVERSE_LINKS[link](cut - eta) for cut in cuts]
    between = [high - low for low, high in pairwise(below)]
    return [below[0], *between, f.complement(link, cuts[-1] - eta)]


@_provides(SequentialModel)
def _sequential(model: SequentialModel, row: Row) -> list[Node]:
    columns, shift = _parts(model, row)[0]
    chances, link = [node(1)] * len(model.outputs), model.spec.link
    stages = np.split(model.known_coefficients, len(model.outputs) - 1)
    for split, coefficients in zip(model.tree, stages, strict=True):
        eta = columns.combined(coefficients) + shift
        sides = (split.event, f.INVERSE_LINKS[link](eta)), (split.against, f.complement(link, eta))
        for classes, chance in sides:
            for at in classes:
                chances[at] = chances[at] * chance
    return chances


@_provides(PartitionModel)
def _trees(model: PartitionModel, row: Row) -> list[Node]:
    nodes, levels = model.nodes, model.variables.levels
    require_size(2 * len(nodes.predictor))
    translator = Translator(row, model.design.bases)
    x = [
        translator.level(variable, own) if own else translator.variable(variable)
        for variable, own in zip(model.design.terms.variables, levels, strict=True)
    ]

    def goes_left(at: int) -> Node:
        column, start = int(nodes.predictor[at]), int(nodes.lookup[at])
        if start == NUMERIC:
            return x[column] < float(nodes.threshold[at])
        scores = nodes.level_values[start : start + len(levels[column])]
        return lookup(x[column], scores < nodes.threshold[at])

    def values(root: int) -> list[Node]:
        order = [root]
        for at in order:
            order += [] if nodes.predictor[at] == LEAF else nodes.children[at].tolist()
        leaves = [at for at in order if nodes.predictor[at] == LEAF]
        reached = {at: node(number) for number, at in enumerate(leaves)}
        for at in order[::-1]:
            if at not in reached:
                reached[at] = where(goes_left(at), *(reached[one] for one in nodes.children[at]))
        return [lookup(reached[root], column) for column in nodes.value(np.array(leaves)).T]

    trees = list(map(values, nodes.roots.tolist()))
    return [total(each) / len(trees) for each in zip(*trees, strict=True)]


Scoring.withhold(ConditionalModel, "a row's prediction depends on the other rows of its stratum")
Scoring.withhold(TwoWayModel, "its effects are absorbed. Fit a GLM with them as two factors")
