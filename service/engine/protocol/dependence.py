"""How a fit's rows depend on each other, and which covariance allows for that."""

from dataclasses import dataclass
from typing import Literal

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import InputError, quoted
from service.engine.base.storable import Storable
from service.engine.numerics.survey import SurveyDesign

CovarianceKind = Literal["model", "HC0", "HC1", "HC2", "HC3", "HAC"]


@dataclass(frozen=True)
class Asked:
    """The fields of a request that choose a covariance."""

    covariance: CovarianceKind | None = None
    clusters: tuple[str, ...] = ()
    lag: int | None = None
    time: str | None = None
    strata: str | None = None

    def __bool__(self) -> bool:
        return self != Asked()

    @property
    def inherits(self) -> bool:
        """Whether it leaves anything to the fit that it is asked of."""
        return self.covariance != "model" and not self.clusters


@dataclass(frozen=True)
class Dependence(Storable, stored_as="Dependence"):
    """It names columns and holds no rows, so it is stored with a model and serves any refit."""

    covariance: CovarianceKind = "model"
    clusters: tuple[str, ...] = ()
    """The columns whose groups of rows may be correlated. Beside the covariance `model`, they are
    the model's `own_clusters`."""
    lag: int | None = None
    """For HAC, how many periods apart rows may be correlated; None lets the data choose."""
    time: str | None = None
    """For HAC, the column that orders the rows."""
    survey: bool = False
    """Whether the rows have sampling weights, and `clusters` and `strata` are their design."""
    strata: str | None = None

    @property
    def is_sandwich(self) -> bool:
        return self.covariance != "model"

    @property
    def ties_rows(self) -> bool:
        """Whether a method for independent rows would go against it."""
        return bool(self.clusters) or self.covariance == "HAC" or self.survey

    @property
    def description(self) -> str:
        """What `ties_rows`, in words that follow "The fit"."""
        if self.survey:
            return "is that of a survey"
        if self.covariance == "HAC":
            return "allows for correlation over time"
        return f"is clustered by {' and '.join(map(quoted, self.clusters))}"

    def as_fields(self) -> dict[str, object]:
        """The fields of a request that asks for it."""
        fields: dict[str, object] = {"cluster": list(self.clusters) or None, "lag": self.lag}
        fields |= {"covariance": self.covariance, "time": self.time, "strata": self.strata}
        return fields if self.is_sandwich else {}

    def overridden(self, asked: Asked) -> "Dependence":
        """With a request's options. Another of HC0 to HC3 keeps the clusters."""
        if asked.strata is not None:
            detail = "'strata' are those of a survey, so the model needs 'sampling_weights'."
            raise InputError("conflicting_fields", detail, "strata")
        kind = asked.covariance or ("HC0" if asked.clusters else self.covariance)
        if asked.clusters and kind in ("model", "HAC"):
            detail = "'cluster' needs a sandwich 'covariance', HC0 to HC3."
            raise InputError("conflicting_fields", detail, "covariance")
        if kind == "HAC":
            lag = self.lag if asked.lag is None else asked.lag
            return Dependence(kind, lag=lag, time=self.time if asked.time is None else asked.time)
        for name in ("lag", "time"):
            if getattr(asked, name) is not None:
                detail = f"'{name}' applies only to the 'covariance' HAC."
                raise InputError("conflicting_fields", detail, name)
        clusters = () if kind == "model" else asked.clusters or self.clusters
        return Dependence(kind, clusters)


INDEPENDENT = Dependence()


def survey_dependence(asked: Asked, fitted: Dependence | None) -> Dependence:
    """That of a model with sampling weights. If it is already `fitted`, its design is settled."""
    other = None if asked.covariance == "HC0" else asked.covariance
    for name, value in (("covariance", other), ("lag", asked.lag), ("time", asked.time)):
        if value is not None:
            detail = f"With 'sampling_weights' the design gives the covariance; leave out '{name}'."
            raise InputError("conflicting_fields", detail, name)
    if len(asked.clusters) > 1:
        detail = "A survey's 'cluster' is one column: the units of its first stage of sampling."
        raise InputError("conflicting_fields", detail, "cluster")
    if fitted is None:
        return Dependence("HC0", asked.clusters, survey=True, strata=asked.strata)
    pairs = {"cluster": (asked.clusters, fitted.clusters), "strata": (asked.strata, fitted.strata)}
    for name, (new, old) in pairs.items():
        if new and new != old:
            detail = f"A survey's design is part of its fit. For another '{name}', fit it again."
            raise InputError("conflicting_fields", detail, name)
    return fitted


@dataclass(frozen=True, eq=False)
class Ties:
    """What a `Dependence` names, as codes from 0 for the rows of a sample."""

    ways: tuple[CodeArray, ...] = ()
    """The clusters of each column."""
    periods: CodeArray | None = None
    """The ranks of `time`."""
    design: SurveyDesign | None = None
    """A survey's, which stands in place of `ways`."""
