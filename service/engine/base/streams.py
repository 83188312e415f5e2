"""Random numbers that belong to a replicate, so that no result depends on who computes it."""

from enum import IntEnum

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray


class Purpose(IntEnum):
    """Keeps the streams of one seed apart. Changing a number changes every seeded result."""

    CASES = 1
    RESPONSES = 2
    JACKKNIFE = 3
    FOLDS = 4
    NULL_MODEL = 5
    NEW_ROWS = 6
    SIGNS = 7


def stream(seed: int, purpose: Purpose, replicate: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), replicate))
    return np.random.Generator(np.random.PCG64DXSM(sequence))


def uniforms(seed: int, purpose: Purpose, replicates: range, width: int) -> FloatArray:
    """`width` numbers for each replicate: its own stretch of one stream, reached by jumping."""
    bits = np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=(int(purpose),)))
    bits.advance(replicates.start * width)
    return np.random.Generator(bits).random((len(replicates), width))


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
