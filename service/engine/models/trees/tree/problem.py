"""The request for a tree, and its fit: grow, cross-validate, prune."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from annotated_types import Ge, Le
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.frame.table import Table
from service.engine.models.trees.partition.model import PartitionModel
from service.engine.models.trees.partition.problem import PartitionProblem, PartitionSpec, Rows
from service.engine.models.trees.tree.details import ComplexityRow, TreeDetails, describe_tree
from service.engine.models.trees.tree.growing import Node, Stopping, flatten, grow, summarise
from service.engine.models.trees.tree.pruning import choose, cross_validate, deal_folds, subtrees
from service.engine.models.trees.tree.splits import Splitter
from service.engine.numerics.tolerances import TINY
from service.engine.protocol.model import Model

MOST_OBSERVATIONS = 2**53


@dataclass(frozen=True, kw_only=True)
class TreeSpec(PartitionSpec, stored_as="TreeSpec"):
    """A regression or classification tree (CART), pruned by cross-validated cost-complexity."""

    type: Literal["tree"] = "tree"
    min_split: Annotated[int, Ge(2), Le(10**12)] | None = None
    """The fewest observations in a node that is split: 20, or three times a given `min_leaf`."""
    min_leaf: Annotated[int, Ge(1), Le(10**12)] | None = None
    """The fewest observations in a leaf; a third of `min_split` if left out."""
    max_depth: Annotated[int, Ge(1), Le(30)] = 30
    """The most splits between the root and a leaf."""
    cp: Annotated[float, Ge(0), Le(1)] = 0.01
    """The share of the root's risk that a split has to save, on average over its subtree."""
    prune: Literal["min", "1se", "none"] = "min"
    """Keep the subtree of least cross-validated error; the smallest within one standard error of
    that; or the whole tree at `cp`."""
    folds: Annotated[int, Ge(0), Le(100)] = 10
    """Of the cross-validation. With `prune` set to `none`, 0 skips it."""

    details_type: ClassVar[Any] = TreeDetails

    @property
    def sizes(self) -> tuple[int, int]:
        """`min_split` and `min_leaf`, with their defaults."""
        split = self.min_split or (20 if self.min_leaf is None else 3 * self.min_leaf)
        return split, self.min_leaf or round(split / 3)

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "TreeProblem":
        if self.folds == 1 or (self.folds == 0 and self.prune != "none"):
            detail = (
                "Cross-validation needs 2 or more 'folds'. To skip it, send 0 and 'prune': 'none'."
            )
            raise InputError("conflicting_fields", detail, "model.folds")
        problem = TreeProblem(**self.problem_fields(table, limits))
        if problem.sample.n_obs > MOST_OBSERVATIONS:
            detail = "The frequency weights add up to more than can be counted exactly, 2^53."
            raise InputError("invalid_weight", detail, "model.frequency_weights")
        limits.require_memory(problem.n_bytes(), "The tree")
        return problem


@dataclass(frozen=True, kw_only=True, eq=False)
class TreeProblem(PartitionProblem):
    spec: TreeSpec

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> PartitionModel:
        rows = self.rows(counts)
        root, table = self._pruned(rows)
        chosen = next(row for row in table if row.selected)
        leaves = [node for node in root.descendants() if not node.children]
        return PartitionModel(
            **self.model_fields(rows),
            nodes=flatten(root),
            deviance=sum(map(self._deviance, leaves)),
            notices=self.sample.notices + self._notices(root, table),
            statistics={
                "null_deviance": self._deviance(root),
                "n_leaves": len(leaves),
                "cp": chosen.cp,
                "relative_error": chosen.relative_error,
                "cv_error": chosen.cv_error,
            },
            details=describe_tree(root, self.variables, table),
        )

    def _pruned(self, rows: Rows) -> tuple[Node, tuple[ComplexityRow, ...]]:
        spec, (min_split, min_leaf) = self.spec, self.spec.sizes
        splitter = Splitter(
            columns=np.ascontiguousarray(rows.x.T),
            observed=rows.observed,
            mass=rows.weights * rows.copies,
            copies=rows.copies,
            n_levels=np.array([len(levels) for levels in self.variables.levels]),
            n_classes=len(self.variables.outputs),
            min_leaf=min_leaf,
        )
        orders = np.argsort(splitter.columns[splitter.n_levels == 0], axis=1, kind="stable")
        unit = summarise(splitter, np.arange(len(rows.x))).risk or 1.0

        def grown(copies: FloatArray, share: float) -> Node:
            own = replace(splitter, mass=rows.weights * copies, copies=copies)
            return grow(own, orders, Stopping(min_split, spec.max_depth, spec.cp * unit * share))

        root = grown(rows.copies, 1.0)
        costs, splits, risks = subtrees(root, spec.cp * unit)
        errors = std_errors = np.full(len(costs), np.nan)
        best, folds = len(costs) - 1, int(min(spec.folds, rows.copies.sum()))
        if folds > 1:
            held_out = deal_folds(rows.copies, folds, spec.seed)
            errors, std_errors = cross_validate(rows, held_out, costs, grown)
            if spec.prune != "none":
                best = choose(errors, std_errors, spec.prune == "1se")
        root.prune(costs[best])
        relative = (np.array([costs, risks, errors, std_errors]).T / unit).tolist()
        return root, tuple(
            ComplexityRow(cp, int(splits[at]), risk, error, std_error, at == best)
            for at, (cp, risk, error, std_error) in enumerate(relative)
        )

    def _deviance(self, node: Node) -> float:
        if self.variables.outputs:
            return 2 * node.mass * float(special.entr(node.value).sum())
        return node.risk

    def _notices(self, root: Node, table: tuple[ComplexityRow, ...]) -> tuple[Notice, ...]:
        if root.children:
            return ()
        if len(table) > 1:
            reason = "cross-validation finds no subtree better than the root"
        elif root.size < self.spec.sizes[0]:
            reason = f"there are fewer observations than 'min_split', {self.spec.sizes[0]}"
        else:
            risk = "number of misclassified rows" if self.variables.outputs else "sum of squares"
            reason = f"no split that 'min_leaf' allows lowers the {risk} by more than 'cp'"
        message = f"The tree has no split and predicts the same for every row: {reason}."
        return (Notice("no_splits", message),)

    def _n_splits(self) -> float:
        """A guess at the nodes that are searched. One whose risk is below `cp` is not."""
        by_size = min(self.sample.n_rows, 2 * self.sample.n_obs / self.spec.sizes[0])
        return float(min(by_size, 3 / max(self.spec.cp, TINY), 2**self.spec.max_depth))

    def n_bytes(self) -> float:
        n_rows, width = self.sample.n_rows, len(self.variables.terms)
        levels, n_classes = self.variables.levels, len(self.variables.outputs)
        text = sum(len(name) + 10 for names in levels for name in names)
        searching = 8 * n_rows * (20 * width + self.spec.folds + n_classes)
        return searching + 2 * self._n_splits() * (2000 + 200 * n_classes + 2 * text)

    def seconds(self) -> float:
        n_rows, width = self.sample.n_rows, len(self.variables.terms)
        n_classes = len(self.variables.outputs)
        factors = [len(levels) for levels in self.variables.levels if levels]
        splits = self._n_splits()
        depth = min(self.spec.max_depth, 2 * math.log2(splits + 1))
        per_cell = 2e-8 + 4e-9 * n_classes
        per_node = 1.5e-4 + 1e-5 * n_classes
        per_node += sum(1e-4 + count * (3e-8 + 2e-8 * n_classes) for count in factors)
        return 2e-3 + (1 + self.spec.folds) * (
            n_rows * width * depth * per_cell + splits * per_node
        )
