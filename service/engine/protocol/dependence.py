"""How a fit's rows depend on each other, and which covariance allows for that."""

from dataclasses import dataclass, replace
from typing import Literal

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import InputError, quoted
from service.engine.base.storable import Storable

CovarianceKind = Literal["model", "HC0", "HC1", "HC2", "HC3", "HAC"]


@dataclass(frozen=True)
class Asked:
    """The fields of a request that choose a covariance."""

    covariance: CovarianceKind | None = None
    clusters: tuple[str, ...] = ()
    lag: int | None = None
    time: str | None = None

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
    """The columns whose groups of rows may be correlated."""
    lag: int | None = None
    """For HAC, how many periods apart rows may be correlated; None lets the data choose."""
    time: str | None = None
    """For HAC, the column that orders the rows."""

    @property
    def is_sandwich(self) -> bool:
        return self.covariance != "model"

    @property
    def ties_rows(self) -> bool:
        """Whether a method for independent rows would go against it."""
        return bool(self.clusters) or self.covariance == "HAC"

    @property
    def description(self) -> str:
        """What `ties_rows`, in words that follow "The fit"."""
        if self.covariance == "HAC":
            return "allows for correlation over time"
        return f"is clustered by {' and '.join(map(quoted, self.clusters))}"

    def as_fields(self) -> dict[str, object]:
        """The fields of a request that asks for it."""
        fields = {"cluster": list(self.clusters) or None, "lag": self.lag, "time": self.time}
        return {"covariance": self.covariance, **fields} if self.is_sandwich else {}

    def overridden(self, asked: Asked) -> "Dependence":
        """With a request's options. Another of HC0 to HC3 keeps the clusters."""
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
        return replace(INDEPENDENT, covariance=kind, clusters=clusters)


INDEPENDENT = Dependence()


@dataclass(frozen=True, eq=False)
class Ties:
    """What a `Dependence` names, as codes from 0 for the rows of a sample."""

    ways: tuple[CodeArray, ...] = ()
    """The clusters of each column."""
    periods: CodeArray | None = None
    """The ranks of `time`."""
