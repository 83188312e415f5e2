"""The page's example files. All but the shuttle launches are simulated, with a fixed seed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from service.analyses.core.examples import CHALLENGER

Columns = Mapping[str, Any]


def _trial() -> Columns:
    random, size = np.random.default_rng(4), 400
    treatment = random.choice(["control", "drug"], size)
    age, severity = random.integers(25, 85, size), random.gamma(6, 0.8, size).round(1)
    smoker = random.choice(["no", "yes"], size, p=[0.7, 0.3])
    logit = (
        4.4 + 1.1 * (treatment == "drug") - 0.05 * age - 0.4 * severity - 0.5 * (smoker == "yes")
    )
    recovered = np.where(random.logistic(size=size) < logit, "yes", "no")
    return {
        "age": age,
        "treatment": treatment,
        "severity": severity,
        "smoker": smoker,
        "recovered": recovered,
    }


def _rentals() -> Columns:
    random, size = np.random.default_rng(2), 240
    temperature = random.uniform(0, 30, size).round(1)
    weather = random.choice(["clear", "cloudy", "rain"], size, p=[0.5, 0.3, 0.2])
    weekend = random.choice(["no", "yes"], size, p=[5 / 7, 2 / 7])
    mean = np.exp(2 + 0.06 * temperature - 0.8 * (weather == "rain") + 0.3 * (weekend == "yes"))
    rentals = random.negative_binomial(8, 8 / (8 + mean))
    return {"temperature": temperature, "weather": weather, "weekend": weekend, "rentals": rentals}


def _homes() -> Columns:
    random, size = np.random.default_rng(3), 180
    area, age = random.gamma(9, 11, size).round(), random.integers(0, 90, size)
    district = random.choice(["centre", "harbour", "suburb"], size)
    premium = 60 * (district == "centre") + 25 * (district == "harbour")
    price = (70 + 2.4 * area - 0.7 * age + premium + random.normal(0, 30, size)).round(1)
    return {"area": area, "age": age, "district": district, "price": price}


EXAMPLES: dict[str, Callable[[], Columns]] = {
    "challenger": lambda: CHALLENGER,
    "trial": _trial,
    "rentals": _rentals,
    "homes": _homes,
}


def example_csv(name: str) -> bytes:
    columns = EXAMPLES[name]()
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
