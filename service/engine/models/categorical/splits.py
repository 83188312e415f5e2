"""A tree of classes, in which each split divides one group of classes in two.

A class's probability is the product of the conditional probabilities of the sides on the path to
it, so the likelihood factors into one binomial likelihood for each split (McCullagh and Nelder
1989, §5.2.5; Fox's nested dichotomies).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, listing, quoted
from service.engine.base.storable import Storable
from service.engine.design.factors import Level, level_name


@dataclass(frozen=True, kw_only=True)
class Split(Storable, stored_as="ClassSplit"):
    """A binary model, for the rows whose class is on one of its two sides."""

    event: tuple[Level, ...]
    """The classes whose probability is modelled."""
    against: tuple[Level, ...]
    """The classes that they are set against."""
    name: str | None = None
    """What its coefficients start with. The default is the event's classes, joined by `+`."""


class Dichotomy(NamedTuple):
    """A split, with the positions of its classes."""

    name: str
    event: frozenset[int]
    against: frozenset[int]


def dichotomies(splits: Sequence[Split] | None, classes: Sequence[str]) -> tuple[Dichotomy, ...]:
    """The splits among the classes that occur. Without any, each class against all later ones."""
    if splits is None:
        return tuple(
            Dichotomy(name, frozenset([at]), frozenset(range(at + 1, len(classes))))
            for at, name in enumerate(classes[:-1])
        )
    index = {name: at for at, name in enumerate(classes)}

    def positions(side: Sequence[Level]) -> frozenset[int]:
        return frozenset(index[name] for name in _names(side) if name in index)

    found = (Dichotomy(_name(one), positions(one.event), positions(one.against)) for one in splits)
    return tuple(split for split in found if split.event and split.against)


def path_sums(
    tree: Sequence[Dichotomy], terms: Callable[[int], tuple[FloatArray, FloatArray]]
) -> Iterator[tuple[int, FloatArray]]:
    """For each class, the sum over the splits above it of `terms(split)` for its side."""
    number = {split.event | split.against: at for at, split in enumerate(tree)}
    pending: list[tuple[int, FloatArray | float]] = [(number[max(number, key=len)], 0.0)]
    while pending:
        at, above = pending.pop()
        for side, term in zip((tree[at].event, tree[at].against), terms(at), strict=True):
            if len(side) == 1:
                yield min(side), above + term
            else:
                pending.append((number[side], above + term))


def check_splits(splits: Sequence[Split], classes: Sequence[str]) -> None:
    """Refuse splits that are not one tree with each of the `classes` at a leaf."""
    groups: dict[frozenset[str], int] = {}
    names: set[str] = set()
    for at, split in enumerate(splits):
        listed = _names((*split.event, *split.against))
        if not (split.event and split.against) or len(set(listed)) < len(listed):
            raise _invalid("needs classes in both 'event' and 'against', each listed once", at)
        if (first := groups.setdefault(frozenset(listed), at)) != at:
            raise _invalid(f"divides the same classes as split {first}", at)
        if _name(split) in names:
            raise _invalid(f"is named {quoted(_name(split))}, as an earlier one is", at)
        names.add(_name(split))
    root = max(groups, key=len, default=frozenset())
    if absent := [quoted(name, 40) for name in classes if name not in root]:
        detail = (
            f"One of the 'splits' has to divide all classes; the widest lacks {listing(absent)}."
        )
        raise InputError("invalid_splits", detail, "model.splits")
    sides = {
        frozenset(_names(side)): at
        for at, split in enumerate(splits)
        for side in (split.event, split.against)
    }
    for group, at in groups.items():
        if group != root and group not in sides:
            raise _invalid(f"divides {listing(sorted(group))}, which is no side of another", at)
    for side, at in sides.items():
        if len(side) > 1 and side not in groups:
            raise _invalid(f"leaves {listing(sorted(side))} together; add a split of them", at)


def _invalid(problem: str, at: int) -> InputError:
    return InputError("invalid_splits", f"Split {at} {problem}.", f"model.splits.{at}")


def _name(split: Split) -> str:
    return split.name or "+".join(_names(split.event))


def _names(side: Sequence[Level]) -> list[str]:
    return [level_name(label) for label in side]
