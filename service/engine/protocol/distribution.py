"""The capability of a model that says how each row's response is distributed."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.families.tails import Tails, normal_score
from service.engine.numerics.spread import Spread
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Model, Problem, refusal
from service.engine.protocol.notices import Remedy

Aspect = Literal["variance", "tails", "draws"]
"""What a model may leave unsaid. `rows` needs the first, and `Problem.simulate` the last."""

ROWS_FOR_THETA = 12
"""For each parameter. At 10, the simulation's negative binomial intervals cover about 92%."""


class FittedRows(ABC):
    """The fitted distribution of one copy of each row, beside the row's response.

    For a response of `classes`, `mean`, `response` and `variance` have a column for each class.
    Degenerate fits divide by zero, so callers silence NumPy's floating-point warnings.
    """

    @property
    def classes(self) -> tuple[str, ...]:
        return ()

    @property
    def dispersion(self) -> float:
        """The factor that `variance`, `pearson` and `deviance` leave out, as a GLM's do."""
        return 1.0

    @property
    def exact(self) -> bool:
        """Whether the residuals are nothing but rounding error."""
        return False

    @property
    @abstractmethod
    def mean(self) -> FloatArray: ...

    @property
    @abstractmethod
    def response(self) -> FloatArray:
        """The response less its mean."""

    @property
    @abstractmethod
    def variance(self) -> FloatArray:
        """At unit dispersion, and divided by the prior weight."""

    @property
    def pearson(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(self.response == 0, 0.0, self.response / np.sqrt(self.variance))

    @property
    @abstractmethod
    def deviance(self) -> FloatArray:
        """The signed root of twice the log-likelihood that the saturated model would gain."""

    @abstractmethod
    def tails(self, share: FloatArray) -> Tails:
        """P(Y < y) + `share` × P(Y = y), and 1 less that: the distribution function at share 1."""

    def quantile(self, random: np.random.Generator) -> FloatArray:
        """Φ⁻¹ of the distribution function, drawn within its jumps (Dunn and Smyth 1996)."""
        with np.errstate(all="ignore"):
            return normal_score(self.tails(random.random(len(self.mean))))

    @property
    def p_values(self) -> FloatArray:
        """The chance of a response as extreme as each row's: twice the smaller tail."""
        up_to, onwards = self.tails(np.ones(len(self.mean))), self.tails(np.zeros(len(self.mean)))
        return np.asarray(np.minimum(2 * np.minimum(up_to[0], onwards[1]), 1))

    @property
    def normal_errors(self) -> FloatArray | None:
        """Estimates of errors that the model takes to be independent, alike and normal."""
        return None

    def pooled(self, patterns: IntArray, copies: FloatArray | None) -> "FittedRows":
        """A row for the total of each pattern's rows, where the distribution `pools`."""
        raise NotImplementedError

    def sparseness(self, copies: FloatArray | None) -> float:
        """Σ 1/variance over the counts, which measures how far they are from normal.

        NaN where no size of the counts would make the deviance and Pearson's statistic χ².
        """
        return np.nan

    @property
    def excess_kurtosis(self) -> FloatArray | float:
        """What each count's kurtosis adds to the variance of Pearson's χ², beyond `sparseness`."""
        return 0.0


class Events(NamedTuple):
    """What limits the information in a discrete response, however many rows there are."""

    what: str
    """The subject of "occurs"."""
    times: float
    slopes: float
    """How many are estimated from them."""
    remedy: Remedy = Remedy("fewer terms")


class Distribution(Capability):
    """The model gives the response a distribution, or at least a mean and a variance."""

    lack = Lack("it predicts the response without saying how that is distributed")

    exponential_family: bool = False
    """Whether `rows` are `FamilyRows`, which have a link and a variance function."""
    pools: bool = False
    """Whether the total of rows with equal predictors holds all that they say about their mean."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    @abstractmethod
    def discrete(self) -> bool:
        """Whether the likelihood is a probability. A density changes with the response's units."""

    @property
    def likelihood_kind(self) -> str:
        """Likelihoods of different kinds cannot be ranked."""
        return "probability" if self.discrete else "density"

    @property
    def binomial(self) -> bool:
        """Whether the response is a number of events among independent trials."""
        return False

    @property
    def whole_counts(self) -> bool:
        """False where a distribution of counts was given counts that are not whole."""
        return True

    @property
    def estimates_theta(self) -> bool:
        """Whether the spread of counts is estimated from their residuals."""
        return False

    @property
    def rows_per_parameter(self) -> int:
        """The observations that normal limits need, if they take an estimated spread as known."""
        return ROWS_FOR_THETA if self.estimates_theta else 0

    @property
    def counts_weights(self) -> bool:
        """Whether a row of weight w stands for w observations that all had its response."""
        return False

    @property
    def sandwich_mends_weights(self) -> bool:
        """Where the model `counts_weights`: whether their scale leaves the estimate as it is."""
        return True

    def events(self, model: Model) -> Events | None:
        """None where few events do the estimate no harm."""
        return None

    def spread_test(self, model: Model) -> tuple[float, float] | None:
        spread = self.spread(model)
        return None if spread is None else spread.test()

    def spread(self, model: Model) -> Spread | None:
        """The counts whose variance the model fixes; None if they cannot be overdispersed."""
        return None

    @property
    def spread_remedy(self) -> Remedy:
        """For overdispersion, where there is a `spread`."""
        return Remedy(sandwich="rows")

    def lacks(self, aspect: Aspect) -> Lack | None:
        """Why this is not known, if it is not. It needs no fit."""
        return None

    def require(self, aspect: Aspect, what: str, field: str | None = None) -> None:
        """Refuse `what` if the aspect is lacking, blaming `field` if one is given."""
        if lack := self.lacks(aspect):
            raise refusal(what, self.problem.spec, Lack(lack.reason, field or lack.field))

    @abstractmethod
    def rows(self, model: Model) -> FittedRows:
        """For a fit of this problem, whose response may be a simulated one."""

    @property
    def repeated(self) -> Problem:
        """The problem with a row for each observation: the rows that `simulate` draws."""
        return self.problem

    @property
    def n_draws(self) -> float:
        """How many rows `repeated` has."""
        return self.problem.sample.n_obs

    @property
    def tail_seconds(self) -> float:
        """A rough guess at the time of `tails` for one row."""
        return 1e-6
