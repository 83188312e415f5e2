"""Guesses at a bootstrap's time, by which a request is run directly, queued or refused.

The constants are seconds on one core, for one row, term or refit. A factor of two does not matter.
"""

from service.engine.protocol.model import Model
from service.engine.protocol.refit import shortcuts
from service.engine.resampling.acceleration import JACKKNIFE_REFITS, has_scores
from service.engine.resampling.plan import Plan
from service.engine.resampling.schemes import SharedDesign

HARD_FIT = 6
"""About how many ordinary fits it costs to diagnose separation, or to follow a boundary."""
WILD_STEPS = 5
"""A wild replicate is one step, and a fit about this many."""
PLAIN_OVERHEAD = 5e-4
BATCHED_OVERHEAD = 2e-6
"""The part of a refit that more rows do not add to."""


def total_seconds(plan: Plan, refits: int, n_terms: int) -> float:
    statistic, bca = plan.choices.statistic, plan.method == "bca"
    on_rows = statistic in ("auc", "effects")
    if bca and (on_rows or not has_scores(plan.problem)):
        refits += JACKKNIFE_REFITS
    evaluation = 2e-7 * n_terms
    if statistic != "coefficients":
        evaluation += 1e-4 + 1e-7 * plan.n_rows * n_terms * on_rows
    influence = 2e-8 * plan.n_rows * n_terms * bca
    return plan.problem.seconds() + influence + refits * (replicate_seconds(plan) + evaluation)


def replicate_seconds(plan: Plan) -> float:
    """Drawing one replicate and fitting it."""
    problem, batches = plan.problem, shortcuts(plan.problem).batches
    if plan.scheme == "wild":
        return PLAIN_OVERHEAD + problem.seconds() / WILD_STEPS
    if batches is None or plan.scheme == "smooth" or plan.method == "abc":
        fitting, overhead = problem.seconds(), PLAIN_OVERHEAD
    else:
        fitting, overhead = batches.seconds(), BATCHED_OVERHEAD
    fitting += 1e-7 * problem.sample.n_rows * plan.summarises
    growth = max(0.0, plan.n_rows / problem.sample.n_rows - 1)
    return fitting + max(fitting - overhead, 0.0) * growth + _drawing_seconds(plan)


def _drawing_seconds(plan: Plan) -> float:
    seconds, population = 0.0, plan.population
    if plan.scheme != "cases":
        seconds += 3e-5 + 4e-8 * plan.n_rows
    if population is not None and population.size > len(population.copies):
        seconds += 3e-5 + 1e-7 * len(population.copies)
    return seconds


def unsettled_seconds(plan: Plan, model: Model) -> float:
    """What the refits that batches leave to the plain solver add to each, by a first batch."""
    start = plan.start(model)
    scheme = plan.build(start, 0)
    batches = shortcuts(scheme.problem).batches
    if batches is None or not isinstance(scheme, SharedDesign):
        return 0.0
    solver, settled = batches.solver(start), 0.0
    if solver is not None:
        draws = scheme.draws(range(batches.size))
        settled = float(solver.solve(draws.counts, draws.responses).settled.mean())
    return HARD_FIT * plan.problem.seconds() * (1 - settled)
