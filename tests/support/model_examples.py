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
        "share": random.beta(6 * np.exp(signal / 2), 6 * np.exp(-signal / 2)).round(4),
    }
    return {name: values.tolist() for name, values in columns.items()}


DATA = _data()

_TERMS = "x + z + group"
_GRADES = {"formula": f"grade ~ {_TERMS}", "levels": {"grade": ["g1", "g2", "g3"]}}
_TWO_PARTS = {"formula": f"count ~ {_TERMS} | z", "family": "negative_binomial"}
_FIELDS = {
    "glm": {"formula": f"event ~ {_TERMS}", "family": "binomial"},
    "multinomial": _GRADES,
    "ordinal": _GRADES,
    "sequential": _GRADES,
    "conditional_logit": {"formula": f"event ~ {_TERMS}", "strata": "unit"},
    "nb1": {"formula": f"count ~ {_TERMS}"},
    "hurdle": _TWO_PARTS,
    "zero_inflated": _TWO_PARTS,
    "double_glm": {"formula": f"y ~ {_TERMS}", "dispersion_formula": "~ z"},
    "beta": {"formula": f"share ~ {_TERMS} | z"},
    "gls": {"formula": f"y ~ {_TERMS}", "correlation": "ar1", "method": "ml"},
    "quantile": {"formula": f"y ~ {_TERMS}", "quantile": 0.4},
    "panel": {"formula": f"y ~ {_TERMS}", "entity": "unit", "time": "period", "effects": "random"},
    "mixed": {"formula": f"y ~ {_TERMS} + (1 | unit)", "method": "ml"},
    "gee": {
        "formula": f"event ~ {_TERMS}",
        "family": "binomial",
        "entity": "unit",
        "time": "period",
        "correlation": "ar1",
    },
    "gam": {"formula": "event ~ s(x, k = 5) + z + group", "family": "binomial"},
    "principal_components": {"formula": f"y ~ {_TERMS}", "components": 3},
    "lda": {"formula": f"grade ~ {_TERMS}"},
    "mars": {"formula": f"y ~ {_TERMS}", "degree": 2},
    "tree": {"formula": f"event ~ {_TERMS}", "folds": 3},
    "random_forest": {"formula": f"event ~ {_TERMS}", "trees": 15},
}
MODELS = {name: {"type": name, **fields} for name, fields in _FIELDS.items()}
MODELS["penalised"] = {**MODELS["glm"], "penalty": {"alpha": 0.5, "lambda": 0.02}}
MODELS["absorbed"] = {
    "type": "glm",
    "formula": f"exp(y/2) ~ {_TERMS}",
    "family": "gamma",
    "link": "log",
    "absorb": ["copies", "period"],
}

EXAMPLES = {name: (DATA, model) for name, model in MODELS.items()}
