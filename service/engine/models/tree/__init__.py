"""One regression or classification tree, pruned by cost-complexity."""

from service.engine.models.tree.problem import TreeSpec

SPEC = TreeSpec
