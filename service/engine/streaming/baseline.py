"""What a stored model remembers of rows in parts. One pass counts them all; the AUC and the bins of
the histograms come from the digest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.diagnostics.drift import Histogram
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.protocol.model import Model
from service.engine.resampling.baseline import (
    Average,
    Baseline,
    Performance,
    row_copies,
    score,
    term_means,
)
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.tables import run
from service.engine.streaming.teaching import Selector

Sums = dict[tuple[str, str], FloatArray]

_BLOCK_ROWS = 2**16
"""The many arrays that scoring makes of so few rows stay in the processor's cache."""


def streamed_baseline(problem: StreamedGlm, model: Model) -> Baseline:
    digest, n_obs = problem.stand_in, problem.survey.n_obs
    rough = Baseline.of(digest, model, digest.sample.table, problem.limits)
    work = partial(_of_part, problem.rows.builder.selector, model, rough)
    sums = reduce(_added, problem.parts.each(work))

    def ratios(kind: str) -> dict[str, float]:
        return {name: float(x[0] / x[1]) for (own, name), x in sums.items() if own == kind}

    before = rough.performance
    performance = Performance(
        n_obs,
        before.metrics | ratios("metric"),
        _average(before.deviance.mean, sums["average", "deviance"]),
        (_average(before.residuals[0].mean, sums["average", "residual"]),),
    )
    inputs = {}
    for name, bins in rough.inputs.items():
        counts = sums["input", name]
        if bins.cuts is None:
            every, used = problem.parts.empty.column(name).categorical().levels, counts[:-1] > 0
            levels = tuple(level for level, occurs in zip(every, used, strict=True) if occurs)
            inputs[name] = Histogram(counts[np.append(used, True)], levels=levels)
        else:
            inputs[name] = replace(bins, counts=counts)
    return Baseline(performance, inputs, ratios("term"))


def _added(one: Sums, other: Sums) -> Sums:
    return one | {key: values + one.get(key, 0) for key, values in other.items()}


def _of_part(selector: Selector, model: Model, rough: Baseline, table: Table) -> Sums | None:
    if not (rows := selector.rows(table)).n_rows:
        return None
    found = [_counts(model, rough, run(rows, span)) for span in _blocks(rows)]
    if (sample := selector.sample(table)) is not None:
        for span in _blocks(sample.table):
            frequency = None if sample.frequency is None else sample.frequency[span]
            block = replace(sample, table=run(sample.table, span), frequency=frequency)
            found.append(_scores(model, rough, block))
    return reduce(_added, found)


def _blocks(table: Table) -> Iterator[slice]:
    return (slice(at, at + _BLOCK_ROWS) for at in checked(range(0, table.n_rows, _BLOCK_ROWS)))


def _counts(model: Model, rough: Baseline, rows: Table) -> Sums:
    copies = row_copies(rows, model.spec.frequency_weights)
    return {
        ("input", name): Histogram.counted(rows.column(name), bins.cuts, copies)
        for name, bins in rough.inputs.items()
    }


def _scores(model: Model, rough: Baseline, sample: Sample) -> Sums:
    """It reads only the sample's table and frequencies."""
    scored, before, size = score(model, sample), rough.performance, sample.n_obs
    found = scored.assessment
    sums = {("metric", name): pair for name, pair in scored.loss_sums().items()}
    sums |= {
        ("term", x): np.array([mean, 1]) * size for x, mean in term_means(model, sample).items()
    }
    residuals = found.observed - found.predicted - before.residuals[0].mean
    return sums | {
        ("average", "deviance"): _moments(
            found.deviance - before.deviance.mean, scored.copies, None
        ),
        ("average", "residual"): _moments(residuals, scored.copies, found.weights),
    }


def _moments(gaps: FloatArray, copies: FloatArray, prior: FloatArray | None) -> FloatArray:
    """Σcw·gapᵏ and Σcw²·gapᵏ, for k to 2, and gaps from a centre near enough that none cancels."""
    weights, squares = [copies] if prior is None else [copies * prior, copies * prior**2], gaps**2
    return np.array([[each.sum(), each @ gaps, each @ squares] for each in weights])[[0, -1]]


def _average(centre: float, moments: FloatArray) -> Average:
    total = float(moments[0, 0])
    shift = float(moments[0, 1]) / total
    once, twice = np.maximum(moments @ [shift**2, -2 * shift, 1], 0)
    return Average(centre + shift, math.sqrt(once / total), math.sqrt(twice) / total)
