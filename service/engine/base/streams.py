"""Random numbers that belong to a replicate, so that no result depends on who computes it."""

from enum import IntEnum

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray

_MOST_TABULATED = 32
"""Up to this mean, the chance of a Poisson count past four times it is lost in rounding."""


class Purpose(IntEnum):
    """Keeps the streams of one seed apart. Changing a number changes every seeded result."""

    CASES = 1
    RESPONSES = 2
    JACKKNIFE = 3
    FOLDS = 4
    NULL_MODEL = 5
    NEW_ROWS = 6
    SIGNS = 7
    POISSON = 8


def stream(seed: int, purpose: Purpose, replicate: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), replicate))
    return np.random.Generator(np.random.PCG64DXSM(sequence))


def uniforms(seed: int, purpose: Purpose, replicates: range, width: int) -> FloatArray:
    """`width` numbers for each replicate: its own stretch of one stream, reached by jumping."""
    bits = np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=(int(purpose),)))
    bits.advance(replicates.start * width)
    return np.random.Generator(bits).random((len(replicates), width))


def keyed_uniforms(seed: int, purpose: Purpose, replicate: int, keys: IntArray) -> FloatArray:
    """A number in [0, 1) for each key, whichever others are asked for with it: the key's place in
    a stream of SplitMix64 (Steele, Lea and Flood 2014)."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), replicate))
    bits = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += sequence.generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return np.asarray((bits >> np.uint64(11)).view(np.int64) * 2.0**-53)


def poisson_counts(
    seed: int, replicate: int, keys: IntArray, means: FloatArray | None = None
) -> FloatArray:
    """A Poisson count for each key, by default with the mean 1, by inversion."""
    places = keyed_uniforms(seed, Purpose.POISSON, replicate, keys)
    if means is None:
        return _inverted(places, 1.0)
    counts, large = np.empty(len(keys)), means > _MOST_TABULATED
    for mean in np.unique(means[~large]):
        own = means == mean
        counts[own] = _inverted(places[own], mean)
    if large.any():
        from scipy import stats

        counts[large] = np.maximum(stats.poisson.ppf(places[large], means[large]), 0)
    return counts


def _inverted(places: FloatArray, mean: float) -> FloatArray:
    """The few comparisons that settle nearly all places are quicker than a search for each."""
    from scipy import special

    steps = special.pdtr(np.arange(4 * _MOST_TABULATED), mean)
    usual = steps[: int(mean + 3 * mean**0.5)]
    counts = np.zeros(len(places), np.uint8)
    for step in usual:
        counts += places >= step
    rare = np.flatnonzero(counts == len(usual))
    counts[rare] = np.searchsorted(steps, places[rare], side="right")
    return counts.astype(np.float64)


def without_replacement(
    copies: IntArray, strata: CodeArray, wanted: IntArray, random: np.random.Generator
) -> IntArray:
    """How many of each item's `copies` are among the `wanted` that are drawn from its stratum.

    Each copy is taken by the toss of a coin, and the surplus or shortfall is mended in the same
    way until none is left. No copy is favoured, so this is the multivariate hypergeometric
    distribution, at totals that NumPy's own does not reach.
    """
    taken = np.zeros_like(copies)
    gap = wanted.astype(np.float64)
    while gap.any():
        pool = np.where(gap[strata] > 0, copies - taken, taken)
        chance = np.abs(gap) / np.maximum(np.bincount(strata, pool, len(wanted)), 1)
        taken += np.sign(gap).astype(np.int64)[strata] * random.binomial(pool, chance[strata])
        gap = (wanted - np.bincount(strata, taken, len(wanted))).astype(np.float64)
    return taken
