"""The likelihood along one parameter."""

import numpy as np

from service.engine.inference.intervals import profile_curve, why_no_profile
from service.engine.protocol.restriction import Restriction
from service.plots.canvas import Axis, Figure, Panel, floats
from service.plots.declaration import Chart, ChartOptions, chosen_panels
from service.plots.source import Source, refuse
from service.plots.text import number, percent

_POINTS = 25
_SMOOTH = {"type": "line", "interpolate": "monotone"}


def _terms(source: Source, options: ChartOptions) -> tuple[list[str], str]:
    model = source.context.model
    known = [
        name
        for name, gone in zip(model.names, np.isnan(model.coefficients), strict=True)
        if not gone
    ]
    if options.term is None:
        known = [name for name in known if name != "(Intercept)"] or known
    return chosen_panels(known, options)


def _check_profile(source: Source, options: ChartOptions) -> float:
    problem, model = source.context.problem, source.context.model
    if reason := why_no_profile(problem, source.context.dependence.ties_rows):
        raise refuse(f"There is no profile likelihood: {reason}.")
    terms = _terms(source, options)[0]
    dispersion = problem.require(Restriction, "A profile").scale(model).dispersion
    if not terms or not dispersion > 0:
        raise refuse("The model has no coefficient, or no dispersion, to profile with.")
    return len(terms) * _POINTS * problem.seconds() / 2


def _profile(source: Source, options: ChartOptions) -> Figure:
    problem, model = source.context.problem, source.context.model
    terms, more = _terms(source, options)
    panels = []
    for term in terms:
        curve = profile_curve(problem, model, model.names.index(term), source.level, _POINTS)
        near = curve.statistics <= 4 * curve.cutoff
        panel = Panel(Axis(f"Coefficient of {term}"), Axis("LR statistic"))
        panel.add("rule", "reference", y=[curve.cutoff])
        panel.add(_SMOOTH, "curve", x=curve.values[near], y=curve.statistics[near])
        limits = [end for end in (curve.conf_low, curve.conf_high) if np.isfinite(end)]
        panel.add("rule", "trend", x=limits, y=[0] * len(limits), y2=[curve.cutoff] * len(limits))
        panels.append(panel)
    lead = f"The {percent(source.level)} interval is where a curve is below the dashed line."
    return Figure("Likelihood profiles", panels, [lead, more])


def _box_cox(source: Source, _options: ChartOptions) -> Figure:
    result = source.result("box-cox")
    powers, heights = (floats(result["profile"][key]) for key in ("lambda", "log_likelihood"))
    order = np.argsort(powers)
    panel = Panel(Axis("Power λ of the response"), Axis("Log-likelihood"))
    panel.add(_SMOOTH, "curve", x=powers[order], y=heights[order])
    best, low, high = floats([result[key] for key in ("lambda", "conf_low", "conf_high")]).tolist()
    inside = [end for end in (low, high) if powers.min() <= end <= powers.max()]
    panel.add("rule", "reference", x=inside)
    if powers.min() <= best <= powers.max():
        panel.add("circle", "flagged", x=[best], y=[result["log_likelihood"]])
    lead = (
        f"The best power is {number(best, 3)} ({percent(source.level)} interval "
        f"{number(low, 3)} to {number(high, 3)})."
    )
    return Figure("Box-Cox profile", [panel], [lead])


CHARTS = (
    Chart(
        "profile",
        "Likelihood profiles",
        "How fast the fit worsens as a coefficient moves. Where a curve is lopsided, prefer its "
        "interval to the Wald interval.",
        _profile,
        _check_profile,
        ("level", "term", "max_terms"),
    ),
    Chart(
        "box-cox",
        "Box-Cox profile",
        "Which power of the response suits least squares best: 1 is the response as it is, and 0 "
        "its logarithm.",
        _box_cox,
        lambda source, _options: source.check("box-cox"),
        ("level",),
    ),
)
