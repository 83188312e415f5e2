"""Seeded data for the benchmarks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from service.engine.base.arrays import FloatArray


@dataclass(frozen=True)
class Problem:
    family: str
    columns: FloatArray
    """One predictor a row."""
    response: FloatArray

    @property
    def data(self) -> dict[str, FloatArray]:
        return {"y": self.response} | {f"x{j}": column for j, column in enumerate(self.columns)}

    @property
    def model(self) -> dict[str, Any]:
        link = "logit" if self.family == "binomial" else "log"
        return {"formula": "y ~ .", "family": self.family, "link": link}

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(list(self.data)[1:])

    def with_intercept(self) -> FloatArray:
        return np.column_stack([np.ones(len(self.response)), self.columns.T])


def make(family: str, rows: int, width: int, correlation: float = 0.0) -> Problem:
    """Standard normal predictors, each with this correlation to the one before it."""
    random = np.random.default_rng([rows, width])
    columns = random.standard_normal((width, rows))
    if correlation:
        for j in range(1, width):
            columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    signal = random.standard_normal(width) / np.sqrt(width) @ columns
    if family == "binomial":
        response = random.random(rows) < expit(signal - 0.3)
    elif family == "poisson":
        response = random.poisson(np.exp(0.3 + signal / 2))
    else:
        response = random.gamma(2, np.exp(0.3 + signal / 2) / 2)
    return Problem(family, columns, response.astype(np.float64))


def with_factors(
    random: np.random.Generator, rows: int, numbers: int, levels: tuple[int, ...]
) -> tuple[pd.DataFrame, FloatArray]:
    """Normal columns and factors with so many levels, and a linear predictor of them."""
    frame = pd.DataFrame({f"x{j}": random.standard_normal(rows) for j in range(numbers)})
    signal = frame.to_numpy() @ random.normal(0, 0.2, numbers)
    for count in levels:
        codes = random.integers(count, size=rows)
        signal += random.normal(0, 0.3, count)[codes]
        frame[f"f{count}"] = pd.Categorical.from_codes(codes, [f"l{k:03}" for k in range(count)])
    return frame, signal


def many_levels() -> tuple[pd.DataFrame, FloatArray]:
    """Predictors with 460 levels in all, and Poisson counts."""
    random = np.random.default_rng(1)
    frame, signal = with_factors(random, 500_000, 5, (10, 50, 400))
    return frame, random.poisson(np.exp(signal)).astype(np.float64)


def estimates(result: dict[str, Any]) -> list[float]:
    return [row["estimate"] for row in result["coefficients"]]
