"""One small example of every model type, for the tests that hold for all of them."""

import numpy as np


def _data():
    random = np.random.default_rng(20)
    size = 160
    x, z = random.normal(size=(2, size)).round(3)
    group = random.choice(["a", "b", "c"], size)
    signal = 0.8 * x - 0.4 * z + 0.5 * (group == "b")
    unit = np.repeat(np.arange(size // 4), 4)
    latent = signal + random.logistic(size=size)
    counts = random.negative_binomial(2, 2 / (2 + np.exp(1 + signal / 2)))
    columns = {
        "x": x,
        "z": z,
        "group": group,
        "unit": unit,
        "period": np.tile(np.arange(4), size // 4),
        "y": (signal + random.normal(size=size // 4)[unit] + random.normal(size=size)).round(3),
        "event": (latent > 0).astype(int),
        "grade": np.array(["g1", "g2", "g3"])[np.digitize(latent, [-0.6, 1])],
        "count": counts * (random.random(size) > 0.3),
        "copies": random.integers(1, 4, size // 4)[unit],
    }
    return {name: values.tolist() for name, values in columns.items()}


DATA = _data()

MODELS = {
    "glm": {"formula": "event ~ x + z + group", "family": "binomial"},
}

EXAMPLES = {name: (DATA, model) for name, model in MODELS.items()}
