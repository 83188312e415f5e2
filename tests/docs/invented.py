"""Data for the examples that name columns and show no rows."""

import re

import numpy as np

ROWS = 120

_LEVELS = {
    "region": ["north", "south", "east"],
    "sex": ["F", "M"],
    "race": ["black", "other", "white"],
    "species": ["adelie", "chinstrap", "gentoo"],
    "status": ["ill", "well"],
    "tension": ["L", "M", "H"],
    "work": ["none", "part", "full"],
    **dict.fromkeys(["area", "cut", "resin", "season", "site", "store", "variant"], ("a", "b")),
    **dict.fromkeys(["weekday", "influence", "contact"], ("a", "b", "c")),
}
_BINARY = [
    "default",
    "diabetes",
    "event",
    "failure",
    "smoke",
    "smoker",
    "smokes",
    "ui",
    "union",
    "wheeze",
]
_COUNTS = ["breaks", "claims", "count", "dead", "high", "medium", "orders", "visits"]
_ENTITIES = ["child", "district", "firm", "subject"]


def invent(text):
    """A column for each word of the text: positive numbers, unless its name calls for others."""
    random = np.random.default_rng(1)
    row = np.arange(ROWS)
    special = {
        **{name: random.choice(levels, ROWS) for name, levels in _LEVELS.items()},
        **{name: random.integers(0, 2, ROWS) for name in [*_BINARY, "low"]},
        **{name: random.negative_binomial(2, 0.5, ROWS) for name in _COUNTS},
        **dict.fromkeys(_ENTITIES, row // 8),
        "worker": random.integers(0, 20, ROWS),
        "pair": row // 2,
        "case": row % 2,
        "n": np.full(ROWS, 30),
        "share": random.beta(3, 4, ROWS),
        "cost": random.gamma(random.poisson(1.5, ROWS) * 2.0, 1),
        # The times of a series are all distinct, and those of a panel within each entity.
        "year": 2016 + (row % 8 if "firm" in text else row),
    }
    if "child" in text:
        special["age"] = row % 8
    words = sorted(set(re.findall(r"[A-Za-z]\w*", text)))
    return {
        word: (special[word] if word in special else random.gamma(9, 1, ROWS)).tolist()
        for word in words
    }
