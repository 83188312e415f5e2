"""Growing one tree, and finding the cost at which each of its splits stops paying."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.deadline import checkpoint
from service.engine.models.trees.partition.nodes import LEAF, NEITHER, NUMERIC, TreeNodes
from service.engine.models.trees.tree.splits import TIE, Split, Splitter


class Stopping(NamedTuple):
    min_split: int
    max_depth: int
    cost: float
    """The fall in risk that a split has to exceed, on average over its subtree."""


@dataclass(eq=False)
class Node:
    size: float
    mass: float
    value: FloatArray
    risk: float
    """The weighted sum of squares, or the weight of the misclassified rows."""
    split: Split | None = None
    children: list["Node"] = field(default_factory=list)
    cost: float = 0.0
    """The price of a split at and above which the best subtree has no split here."""

    def descendants(self) -> list["Node"]:
        """Itself, then its left and right subtrees."""
        return [self, *(node for child in self.children for node in child.descendants())]

    def prune(self, cost: float) -> None:
        if self.cost <= cost * (1 + TIE):
            self.split, self.children, self.cost = None, [], 0.0
        for child in self.children:
            child.prune(cost)


def summarise(splitter: Splitter, rows: IntArray) -> Node:
    observed, mass = splitter.observed[rows], splitter.mass[rows]
    size, total = float(splitter.copies[rows].sum()), float(mass.sum())
    if splitter.n_classes:
        sums = np.bincount(observed.astype(np.int64), mass, splitter.n_classes)
        return Node(size, total, sums / sums.sum(), float(np.sort(sums)[:-1].sum()))
    # Measured from one of its values, a constant response has a risk of exactly 0.
    shifted = observed - observed[0]
    mean = mass @ shifted / total
    return Node(size, total, np.array([observed[0] + mean]), float(mass @ (shifted - mean) ** 2))


def grow(splitter: Splitter, orders: IntArray, stopping: Stopping) -> Node:
    """The best subtree at `stopping.cost`. `orders` sorts all rows by each numeric predictor."""
    goes_right = np.zeros(len(splitter.copies), bool)

    def branch(rows: IntArray, orders: IntArray, depth: int) -> Node:
        checkpoint()
        node = summarise(splitter, rows)
        too_small = len(rows) < 2 or node.size < max(stopping.min_split, 2 * splitter.min_leaf)
        if too_small or depth == stopping.max_depth or node.risk <= stopping.cost:
            return node
        split = splitter.best(rows, orders, node.value)
        if split is None or split.gain <= TIE * node.risk:
            return node
        x = splitter.columns[split.predictor, rows]
        levels = split.right_levels
        right = x >= split.threshold if levels is None else levels[x.astype(np.int64)]
        goes_right[rows] = right
        sides = goes_right[orders]
        node.split = split
        for chosen, in_orders in ((~right, ~sides), (right, sides)):
            own = rows.compress(chosen)
            own_orders = orders.compress(in_orders.ravel()).reshape(-1, len(own))
            node.children.append(branch(own, own_orders, depth + 1))
        return node

    rows = np.flatnonzero(splitter.copies)
    root = branch(rows, orders[splitter.copies[orders] > 0].reshape(-1, len(rows)), 0)
    _weakest_links(root)
    for node in root.descendants():
        for child in node.children:
            child.cost = min(child.cost, node.cost)
    root.prune(stopping.cost)
    return root


def saving(node: Node) -> float:
    """How much risk the node's own split removes."""
    saved = node.risk - sum(child.risk for child in node.children)
    return saved if saved > TIE * node.risk else 0.0


def _weakest_links(node: Node) -> list[tuple[float, float, int]]:
    """Set each node's cost as if it were the root; return the groups of splits that go together.

    A group is its saving per split, its saving, and its number of splits. A split is kept alive by
    the groups below it that save more per split than it does, so it absorbs them.
    """
    if not node.children:
        return []
    groups = sorted(group for child in node.children for group in _weakest_links(child))
    saved, splits = saving(node), 1
    while groups and groups[-1][0] > saved / splits:
        _, more_saved, more_splits = groups.pop()
        saved, splits = saved + more_saved, splits + more_splits
    node.cost = saved / splits
    return [*groups, (node.cost, saved, splits)]


def flatten(root: Node) -> TreeNodes:
    """The tree as arrays, in the order of `descendants`."""
    nodes = root.descendants()
    position = {node: at for at, node in enumerate(nodes)}
    predictor, lookup = np.full(len(nodes), LEAF, np.int32), np.full(len(nodes), NUMERIC, np.int32)
    threshold, children = np.zeros(len(nodes)), np.full((len(nodes), 2), LEAF, np.int32)
    level_values, filled, larger = [np.empty(0)], 0, np.full(len(nodes), NEITHER, np.int8)
    for at, node in enumerate(nodes):
        if node.split is None:
            continue
        predictor[at], threshold[at] = node.split.predictor, node.split.threshold
        children[at] = [position[child] for child in node.children]
        left, right = (child.size for child in node.children)
        larger[at] = NEITHER if left == right else right > left
        if node.split.right_levels is not None:
            level_values.append(node.split.right_levels.astype(np.float64))
            lookup[at], filled = filled, filled + len(node.split.right_levels)
    return TreeNodes(
        roots=np.zeros(1, np.int32),
        predictor=predictor,
        threshold=threshold,
        children=children,
        lookup=lookup,
        level_values=np.concatenate(level_values),
        value_row=np.arange(len(nodes), dtype=np.int32),
        values=np.array([node.value for node in nodes]),
        larger=larger,
    )
