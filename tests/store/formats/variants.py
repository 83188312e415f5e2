"""Requests whose models have more in their stored form than each type's example has."""

from tests.support.model_examples import MODELS


def _like(example, **fields):
    return {"model": MODELS[example] | fields}


VARIANTS = {
    "bases": {
        "model": {
            "formula": "y ~ poly(x, 2) + ns(z, 3) + bs(period, 3) + scale(unit):group + I(x > 0)",
            "contrasts": {"group": "sum"},
            "frequency_weights": "copies",
        },
        "cluster": "unit",
    },
    "aliased": {
        "model": {
            "formula": "count ~ x + I(2 * x) + factor(period) + offset(log(copies))",
            "family": "negative_binomial",
        }
    },
    "raw powers": {"model": {"formula": "y ~ poly(x, 3, raw = TRUE) * z", "weights": "copies"}},
    "trials": _like("glm", formula="cbind(count, copies) ~ x + group", link="cloglog"),
    "separated": _like("glm", formula="I(group == 'a') ~ group"),
    "on the boundary": _like("glm", formula="copies ~ x", family="negative_binomial"),
    "exact": {"model": {"formula": "I(2 * x) ~ x"}},
    "bias reduced": _like("glm", estimator="bias_reduced") | {"covariance": "HC3"},
    "tweedie": _like("glm", formula="count ~ x", family="tweedie", variance_power=1.5),
    "within": _like("panel", effects="within"),
    "first differences": _like("panel", effects="first_difference"),
    "between": _like("panel", effects="between"),
    "pooled": _like("panel", effects="pooled") | {"covariance": "HC1"},
    "series": _like("gls", method="reml", time="period", group="unit"),
    "quantiles": _like("quantile", quantile=[0.25, 0.75]),
    "surface": _like("gam", formula="y ~ s(x, z, k = 12)", family="gaussian"),
    "curves by level": _like(
        "gam",
        formula="count ~ group + s(x, by = group, k = 4, bs = 'cr')",
        family="negative_binomial",
    ),
    "probit": _like("ordinal", link="probit") | {"cluster": "unit"},
    "poisson hurdle": _like("hurdle", family="poisson", zero_link="cloglog"),
    "regression tree": _like("tree", formula="y ~ x + z + group", prune="none"),
    "tensor": _like("gam", formula="y ~ te(x, z, k = 3) + ti(x, period, k = 3)", family="gaussian"),
    "listed effects": _like(
        "absorbed",
        formula="exp(y) ~ x",
        absorb=["unit", "period:group"],
        list_effects=True,
    ),
    "two-way panel": _like("panel", effects="within", time_effects=True, list_effects=True),
    "class counts": _like("multinomial", formula="cbind(count, copies, period) ~ x", levels={}),
    "nested splits": _like(
        "sequential",
        splits=[{"event": ["g2"], "against": ["g1", "g3"]}, {"event": ["g1"], "against": ["g3"]}],
    ),
    "case-control": _like("glm", prevalence=0.05),
    "learnt calls": {
        "model": {
            "formula": "y ~ cut(x, 3) + as.numeric(group) + poly(x, z, degree = 2)",
            "subset": "unit > 1",
            "weights": "1 / copies",
            "offset": "log(copies)",
        },
        "cluster": "unit",
        "covariance": "HC2",
    },
    "own contrasts": _like("glm", contrasts={"group": [[-1, 0], [1, -1], [0, 1]]}),
    "random slopes": {
        "model": {"formula": "count ~ x + (x | unit) + (1 | period)", "family": "poisson"}
    },
    "two ways": _like("glm") | {"cluster": ["unit", "period"]},
    "serial": _like("glm") | {"covariance": "HAC", "lag": 2, "time": "period"},
    "survey": _like("glm", sampling_weights="copies") | {"cluster": "unit"},
    "estimated power": _like(
        "glm", formula="count ~ x", family="tweedie", variance_power="estimate"
    ),
    "class forest": _like("random_forest", formula="grade ~ x + z + group", trees=5),
}
