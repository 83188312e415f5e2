"""What the bootstrap and cross-validation have in common where the rows are read in parts."""

from collections.abc import Mapping
from functools import partial

from service.analyses.core.context import Context
from service.analyses.core.ties import label_keys
from service.engine.base.errors import quoted
from service.engine.frame.table import Categorical, Needs, Numeric
from service.engine.streaming.refits import Units
from service.engine.streaming.refusal import too_large
from service.engine.streaming.sandwich import Labels


def check_streamable(
    context: Context, unstreamed: Mapping[str, object], **columns: str | None
) -> None:
    """Refuse the first of the `unstreamed` options that is set, and `columns` that are absent."""
    for field, value in unstreamed.items():
        if value:
            named = f" {quoted(value)}" if isinstance(value, str) else ""
            raise too_large(f"The option '{field}'{named}", field)
    if getattr(context.spec, "estimates_theta", False):
        raise too_large("Give 'theta', since estimating it in every refit", "model.theta")
    for field, name in columns.items():
        if name is not None:
            context.dataset.require(name, field)


def units_of(context: Context, name: str | None, field: str) -> tuple[Units, str | None]:
    """The groups of this column, or else the fit's clusters, or else rows; and their column."""
    streamed, clusters = context.streamed, context.dependence.clusters
    assert streamed is not None
    found = []
    for column in clusters if name is None else (name,):
        needs = Needs.of("category", **{field if name else "cluster": column})
        labels = Labels(context.read_parts(needs), partial(label_keys, [needs]))
        found.append((Units.of(streamed, labels), column))
    if name is not None and clusters != (name,):
        context.ignores_clusters("this result keeps only the groups that this request names whole.")
    elif len(found) > 1:
        context.ignores_clusters("this result allows only for the one with the fewest clusters.")
    elif not found:
        context.ignores_clusters("this result takes rows as independent.")
    return min(found, key=lambda one: one[0].n_groups, default=(Units(), None))


def group_names(units: Units) -> tuple[str, ...]:
    assert units.labels is not None
    assert units.keys is not None
    (column,) = units.labels.parts.empty.columns.values()
    if isinstance(column, Categorical):
        return tuple(column.levels[int(key)] for key in units.keys)
    return Numeric(units.keys).categorical().levels
