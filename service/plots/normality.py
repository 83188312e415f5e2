"""Ordered residuals against what the model expects of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.families.tails import normal_score, within_jump
from service.engine.numerics.long_arrays import evenly_spaced, sort_with_order
from service.engine.protocol.distribution import Distribution, FittedRows
from service.plots.canvas import Axis, Figure, Panel, Spec, floats
from service.plots.declaration import Chart, ChartOptions
from service.plots.per_row import arrays, check_standardized, has_kinds
from service.plots.source import Source, refuse
from service.plots.text import percent
from service.plots.thinning import name_rows

_POINTS = 600
_TAIL = 50
_SEED = 1
_ENVELOPE = {"seed": _SEED, "max_points": _POINTS}
_MOST_COPIES = 2_000_000
"""Up to this many observations, each copy of a row gets its own random quantile residual."""
# A loss that is a squared residual but for rounding agrees with it to this share.
_SAME_LOSS = 1e-6


class _Residuals(NamedTuple):
    """Those that come nearest to normal if the model is right."""

    title: str
    values: FloatArray
    rows: IntArray
    copies: FloatArray | None
    standard: bool
    """Whether their mean is 0 and their variance 1."""


def _has_squared_loss(source: Source) -> bool:
    assessed = source.assessment
    if assessed.kind != "number":
        return False
    weights = 1.0 if assessed.weights is None else assessed.weights
    squares = weights * (assessed.observed - assessed.predicted) ** 2
    return np.allclose(assessed.deviance, squares, rtol=_SAME_LOSS, atol=0, equal_nan=True)


def _can_draw_copies(source: Source) -> bool:
    return source.sample.frequency is None or source.sample.n_obs <= _MOST_COPIES


def _check_qq(source: Source, _options: ChartOptions) -> float:
    source.context.require_no_survey("A Q-Q plot", "its band needs a simple random sample")
    model = source.context.model
    if not has_kinds(source, "pearson"):
        if not _has_squared_loss(source):
            raise refuse("This model does not expect its residuals to be normal.")
        return 2 * source.context.model_seconds()
    if len(model.outputs) > 2:
        # The deviance residuals of several classes have no sign, so nothing else would do.
        source.check("residuals", kinds=["quantile"])
        if not _can_draw_copies(source):
            raise refuse(f"It draws a residual for each observation, up to {_MOST_COPIES:,}.")
    return check_standardized(source, "quantile" if has_kinds(source, "quantile") else "deviance")


def _quantile_residuals(source: Source, fitted: FittedRows) -> _Residuals | None:
    rows, copies = source.sample.table.row_numbers, source.sample.frequency
    if copies is None:
        found = source.run("residuals", kinds=["quantile"], seed=_SEED)["residuals"]
        return _Residuals("Quantile residual", found["quantile"], rows, None, True)
    before, after = (fitted.tails(np.full(len(rows), share)) for share in (0.0, 1.0))
    if np.array_equal(before, after, equal_nan=True):
        return _Residuals("Quantile residual", normal_score(after), rows, copies, True)
    if not _can_draw_copies(source):
        return None
    # Copies that shared one draw within their jump would stray from the band together.
    each = np.repeat(np.arange(len(rows)), np.rint(copies).astype(np.int64))
    ends = [(below[each], above[each]) for below, above in (before, after)]
    tails = within_jump(ends[0], ends[1], np.random.default_rng(_SEED).random(len(each)))
    return _Residuals("Quantile residual", normal_score(tails), rows[each], None, True)


def _normal_residuals(source: Source) -> _Residuals:
    own = source.sample.table.row_numbers, source.sample.frequency
    if not has_kinds(source, "pearson"):
        return _Residuals("Residual", arrays(source, "deviance")[0], *own, False)
    fitted = source.context.problem.require(Distribution, "A Q-Q plot").rows(source.context.model)
    errors = fitted.normal_errors
    standardized = has_kinds(source, "standardized_deviance")
    # Correlated errors are first made independent, and are then not the rows' own residuals.
    if errors is not None and standardized and np.array_equal(errors, fitted.pearson):
        values = arrays(source, "standardized_deviance")[0]
        return _Residuals("Standardized residual", values, *own, True)
    if errors is not None:
        return _Residuals("Estimated independent error", errors, *own, False)
    if has_kinds(source, "quantile") and (found := _quantile_residuals(source, fitted)):
        return found
    kind = "standardized_deviance" if standardized else "deviance"
    title = f"{kind.replace('_', ' ').capitalize()} residual"
    return _Residuals(title, arrays(source, kind)[0], *own, False)


def _ranks(size: float) -> FloatArray:
    """All ranks from 1, or both tails and an even spread along the axis between them."""
    if size <= _POINTS:
        return np.arange(1.0, size + 1)
    reach = ndtri(_TAIL / size)
    middle = np.round(size * ndtr(np.linspace(reach, -reach, _POINTS - 2 * _TAIL)))
    tail = np.arange(1.0, _TAIL + 1)
    return np.unique(np.concatenate([tail, middle, size + 1 - tail]))


def _qq(source: Source, _options: ChartOptions) -> Figure:
    title, residuals, numbers, copies, standard = _normal_residuals(source)
    known = np.flatnonzero(np.isfinite(residuals))
    if len(known) < 2:
        raise refuse("Too few rows have a residual.")
    order = known[sort_with_order(residuals[known])[1]]
    last_rank = np.arange(1.0, len(order) + 1) if copies is None else np.cumsum(copies[order])
    size = float(last_rank[-1])
    ranks = _ranks(size)
    shown = order[np.searchsorted(last_rank, ranks)]
    shift = 3 / 8 if size <= 10 else 1 / 2
    x, y = ndtri((ranks - shift) / (size + 1 - 2 * shift)), residuals[shown]
    centre, slope = 0.0, 1.0
    if not standard:
        low, high = residuals[order[np.searchsorted(last_rank, [size / 4, 3 * size / 4])]]
        centre, slope = (low + high) / 2, (high - low) / (2 * ndtri(0.75))
    # The k-th of n uniform values has a beta distribution.
    tail = (1 - source.level) / 2
    low, high = (
        centre + slope * ndtri(betaincinv(ranks, size + 1 - ranks, p)) for p in (tail, 1 - tail)
    )
    panel = Panel(Axis("Normal quantile"), Axis(title))
    panel.add("area", "band", x=x, y=low, y2=high)
    panel.add("line", "reference", x=x[[0, -1]], y=centre + slope * x[[0, -1]])
    rows = numbers[shown]
    panel.add(_dots(len(x)), "points", x=x, y=y, row=rows)
    once = np.unique(shown, return_index=True)[1]
    name_rows(panel, x[once], y[once], rows[once], np.abs(y[once] - centre))
    notes = [
        f"The band holds {percent(source.level)} of each point's values in a normal sample.",
        "" if standard else "The line passes through the quartiles.",
        _thinned(len(x), size),
    ]
    return Figure("Normal Q-Q plot", [panel], notes)


def _dots(count: int) -> Spec:
    return {"type": "circle", "size": 16} if count >= 150 else {"type": "circle"}


def _thinned(drawn: int, size: float) -> str:
    return f"{drawn} of {size:,.0f} points are drawn, with both tails." if drawn < size else ""


def _half_normal(source: Source, _options: ChartOptions) -> Figure:
    result = source.result("envelope", **_ENVELOPE)
    points = {name: floats(values) for name, values in result["envelope"].items()}
    if len(points["quantile"]) > _POINTS:
        shown = evenly_spaced(points["quantile"], _POINTS)
        points = {name: values[shown] for name, values in points.items()}
    x, y, rows = points["quantile"], points["residual"], points["row"].astype(np.int64)
    panel = Panel(Axis("Half-normal quantile"), Axis("Absolute residual"))
    panel.add("area", "band", x=x, y=points["conf_low"], y2=points["conf_high"])
    panel.add("line", "reference", x=x, y=points["median"])
    outside = (y < points["conf_low"]) | (y > points["conf_high"])
    for style, chosen in (("points", ~outside), ("flagged", outside)):
        panel.add(_dots(len(x)), style, x=x[chosen], y=y[chosen], row=rows[chosen])
    finite = np.isfinite(y)
    name_rows(panel, x[finite], y[finite], rows[finite], y[finite])
    lead = (
        f"The band holds {percent(round(result['coverage'], 3))} of "
        f"{result['replicates']['used']:,} simulations from the model at each point."
    )
    last = "Orange points lie outside it." if outside.any() else ""
    return Figure("Half-normal plot with envelope", [panel], [lead, last])


def _check_half_normal(source: Source, _options: ChartOptions) -> float:
    seconds = source.check("envelope", **_ENVELOPE)
    if "envelope" not in source.stored:
        check_standardized(source, "deviance")
        if not source.context.model.trustworthy:
            raise refuse(
                "The fit is separated or did not converge, so it cannot be simulated from."
            )
    return seconds


CHARTS = (
    Chart(
        "qq",
        "Normal Q-Q plot",
        "If the family suits the data, the points follow the line. Ends that bend away mean "
        "heavier or lighter tails, or outliers.",
        _qq,
        _check_qq,
        ("level",),
    ),
    Chart(
        "half-normal",
        "Half-normal plot with envelope",
        "The residuals beside those of data simulated from the model. A long run outside the band "
        "suggests overdispersion or a wrong family.",
        _half_normal,
        _check_half_normal,
        ("level",),
    ),
)
