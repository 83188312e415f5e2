"""What a stored model remembers of rows in parts. One pass counts them all; the AUC and the bins of
the histograms come from the digest."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from service.engine.base.deadline import checked
from service.engine.diagnostics.drift import Histogram
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.protocol.model import Model
from service.engine.resampling.baseline import (
    Baseline,
    row_copies,
    score,
    term_means,
)
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.scoring import PerformanceSums
from service.engine.streaming.tables import run
from service.engine.streaming.teaching import Selector

Sums = dict[tuple[str, str], Any]

_BLOCK_ROWS = 2**16
"""The many arrays that scoring makes of so few rows stay in the processor's cache."""


def streamed_baseline(problem: StreamedGlm, model: Model) -> Baseline:
    digest, n_obs = problem.stand_in, problem.survey.n_obs
    rough = Baseline.of(digest, model, digest.sample.table, problem.limits)
    work = partial(_of_part, problem.rows.builder.selector, model, rough)
    sums = reduce(added_by_key, problem.parts.each(work))
    found = sums["all", "performance"].performance
    performance = replace(found, metrics=rough.performance.metrics | found.metrics)
    inputs = {}
    for name, bins in rough.inputs.items():
        counts = sums["input", name]
        if bins.cuts is None:
            every, used = problem.parts.empty.column(name).categorical().levels, counts[:-1] > 0
            levels = tuple(level for level, occurs in zip(every, used, strict=True) if occurs)
            inputs[name] = Histogram(counts[np.append(used, True)], levels=levels)
        else:
            inputs[name] = replace(bins, counts=counts)
    means = {name: sums["term", name] / n_obs for name in rough.term_means}
    return Baseline(performance, inputs, means)


def added_by_key(one: Sums, other: Sums) -> Sums:
    return one | {key: one[key] + own if key in one else own for key, own in other.items()}


def _of_part(selector: Selector, model: Model, rough: Baseline, table: Table) -> Sums | None:
    if not (rows := selector.rows(table)).n_rows:
        return None
    found = [_counts(model, rough, run(rows, span)) for span in _blocks(rows)]
    if (sample := selector.sample(table)) is not None:
        for span in _blocks(sample.table):
            frequency = None if sample.frequency is None else sample.frequency[span]
            block = replace(sample, table=run(sample.table, span), frequency=frequency)
            found.append(_scores(model, rough, block))
    return reduce(added_by_key, found)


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
    means = term_means(model, sample)
    sums: Sums = {("term", name): mean * sample.n_obs for name, mean in means.items()}
    performance = PerformanceSums.of(score(model, sample), rough.performance, auc=False)
    return sums | {("all", "performance"): performance}
