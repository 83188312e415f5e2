"""What a chart is drawn from: a model to run analyses on, the results of a job, or both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from service.analyses.core.catalogue import analyses, validate
from service.analyses.core.context import Context, Environment
from service.analyses.core.include import includable
from service.analyses.core.requests import CovarianceOptions
from service.analyses.core.results import Caveat, caveats
from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.frame.sample import Sample
from service.engine.inference.effects.settings import Covariates, Value
from service.engine.inference.terms import formula_of
from service.engine.protocol.model import Assessment
from service.engine.protocol.predictor import LinearPredictor, Measure
from service.engine.protocol.terms import model_terms
from service.jobs.records import FinishedJob

Result = Mapping[str, Any]

_FIT_FIELDS = ("data", "dataset_id", "model", "model_id", "types", *CovarianceOptions.model_fields)
# These describe a fit, so their jobs have the model's charts. Any other job has only its own.
_ABOUT_THE_FIT = ("fit", "residuals", "diagnostics", "goodness-of-fit")
_MOST_REFIT_SECONDS = 20
_STORE_IT = "Store the model (POST /v1/models), and ask for it there."
ONE_GROUP = (
    "A chart shows one model, and 'group_by' fits many. Choose a group's rows with the model's "
    "'subset', and post that to /v1/plots/{name}.svg."
)
_RATIOS: dict[Measure, str] = {
    "odds_ratio": "odds",
    "hazard_ratio": "hazard",
    "risk_ratio": "risk",
    "rate_ratio": "rate",
    "mean_ratio": "mean",
    "relative_risk_ratio": "odds",  # of a class against the reference class
    "dispersion_ratio": "dispersion",
    "precision_ratio": "precision",
}


def refuse(reason: str) -> InputError:
    return InputError("unsupported", reason)


class Source:
    def __init__(
        self,
        fit: Mapping[str, Any] | None,
        environment: Environment,
        level: float,
        job: FinishedJob | None = None,
    ) -> None:
        self.level = level
        self.job = job
        self._fit = fit
        self._environment = environment
        self._made: dict[str, Result] = {}
        self.typical: dict[str, Value] = {}
        """The value at which each column is held, once a chart has needed it."""
        self.stored: dict[str, Result] = {} if job is None else _results_of(job)
        """A job's results, by the name of the analysis."""

    @classmethod
    def of_model(cls, model_id: str, environment: Environment, level: float = 0.95) -> "Source":
        return cls({"model_id": model_id}, environment, level)

    @classmethod
    def of_context(cls, context: Context, level: float) -> "Source":
        """The model of a request that has been checked."""
        source = cls({}, context.environment, level)
        source.context = context
        return source

    @classmethod
    def of_job(cls, job: FinishedJob, environment: Environment) -> "Source":
        request: Mapping[str, Any] = job.request
        fit = {name: request[name] for name in _FIT_FIELDS if name in request}
        if "model_used" in job.result:  # An alias may have moved since.
            fit["model_id"] = job.result["model_used"]["id"]
        if request.get("group_by"):
            raise refuse(ONE_GROUP)
        level = float(request.get("level", 0.95))
        return cls(fit if job.analysis in _ABOUT_THE_FIT else None, environment, level, job)

    @cached_property
    def context(self) -> Context:
        if self._fit is None:
            assert self.job is not None
            raise refuse(f"A job of '{self.job.analysis}' does not have this chart. {_STORE_IT}")
        request = validate(analyses()["fit"], {**self._fit, "level": self.level})
        context = Context(request, self._environment)
        if context.saved is None and context.problem.seconds() > _MOST_REFIT_SECONDS:
            raise refuse(f"A job keeps no model, and this one is slow to fit again. {_STORE_IT}")
        return context

    def job_result(self, *names: str) -> tuple[str, Result]:
        """The first of these analyses that the job ran, for a chart that only a job has."""
        for name in names:
            if name in self.stored:
                return name, self.stored[name]
        raise refuse(f"This chart is drawn from a finished job: POST /v1/jobs/{names[0]}.")

    def check(self, name: str, **options: Any) -> float:
        """Refuse what `result` would refuse, without its work; returns a guess at the seconds."""
        if name in self.stored:
            return 0.0
        inner = self._context_for(name, options)
        return analyses()[name].check(inner.request, inner)

    def offers(self, name: str, **options: Any) -> bool:
        """Whether the model has this analysis, with these options."""
        try:
            self.check(name, **options)
        except InputError as error:
            if error.code != "unsupported":
                raise
            return False
        return True

    def result(self, name: str, **options: Any) -> Result:
        """What the job returned, or else the analysis of the model with these options."""
        return self.stored[name] if name in self.stored else self.run(name, **options)

    def run(self, name: str, **options: Any) -> Result:
        key = f"{name} {options}"
        if key not in self._made:
            assert self.context.wald_model is not None  # fitted once, for every analysis
            assert self.context.residuals is not None  # and so are the leverages
            inner = self._context_for(name, options)
            analyses()[name].check(inner.request, inner)
            result = dict(analyses()[name].run(inner.request, inner))
            own = [notice for notice in inner.notices if notice not in self.context.notices]
            self._made[key] = result | {"warnings": caveats(own) + result["warnings"]}
        return self._made[key]

    def _context_for(self, name: str, options: Mapping[str, Any]) -> Context:
        assert self.context.problem is not None  # prepared once, for every analysis
        analysis = analyses()[name]
        request = validate(analysis, {"level": self.level, **options})
        return self.context.for_request(request.model_copy(update=self.context.request.sources()))

    @property
    def warnings(self) -> list[Caveat]:
        if self.job is not None:
            return list(self.job.result["warnings"])
        assert self.context.wald_model is not None  # asking for it notes its warnings
        return caveats(self.context.notices)

    @cached_property
    def infinite_terms(self) -> frozenset[str]:
        """The coefficients that separation sends to infinity, which only its warning lists."""
        found = (warning for warning in self.warnings if warning["code"] == "separation")
        return frozenset(term for warning in found for term in warning.get("terms", ()))

    def details(self, name: str) -> Any:
        """One of the tables in the fit's `details`; empty if the model has no such table."""
        return getattr(self._details, name, None) or ()

    @cached_property
    def _details(self) -> object:
        return self.context.model.describe(self.level)

    @property
    def sample(self) -> Sample:
        return self.context.problem.sample

    @cached_property
    def observations(self) -> FloatArray:
        """How many each row stands for: its copies, times its trials if the response is a class."""
        copies, assessed = self.sample.frequency, self.assessment
        counts = np.ones(self.sample.n_rows) if copies is None else copies
        trials = None if assessed.kind == "number" else assessed.weights
        return counts if trials is None else counts * trials

    @cached_property
    def assessment(self) -> Assessment:
        with np.errstate(all="ignore"):
            return self.context.model.assess(self.context.problem.sample.table)

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates(self.context.problem, self.context.model)

    @cached_property
    def response_label(self) -> str:
        response = formula_of(self.context.problem, self.context.limits).response
        return response.labels[0].strip("`")

    @cached_property
    def basis_terms(self) -> frozenset[str]:
        """The coefficients of smooths, which mean nothing one by one."""
        names, terms = self.context.model.names, model_terms(self.context.problem.term_parts)
        return frozenset(names[at] for term in terms if term.smooth for at in term.columns)

    @cached_property
    def _outside_terms(self) -> frozenset[str]:
        """The coefficients that belong to no term: intercepts, and cut points between classes."""
        names, parts = self.context.model.names, self.context.problem.term_parts
        inside = {at for term in model_terms(parts) for at in term.columns.tolist()}
        return frozenset(name for at, name in enumerate(names) if parts and at not in inside)

    @property
    def has_cut_points(self) -> bool:
        """Whether the classes share one equation, whose intercept is cut into several."""
        parts = self.context.problem.term_parts
        return self.context.model.classifier and bool(parts) and len(parts[0].positions) == 1

    def is_slope(self, term: str) -> bool:
        if term.endswith("(Intercept)"):
            return False
        return not self._has_model or not (term in self.basis_terms or term in self._outside_terms)

    @cached_property
    def _has_model(self) -> bool:
        """A job outlives the stored model or dataset that it named."""
        try:
            return self.context.model is not None
        except InputError:
            return False

    @property
    def event(self) -> str | None:
        """The level whose probability is modelled, if the response is two labels."""
        return self.context.model.event

    @property
    def ratio_name(self) -> str | None:
        """What an exponentiated coefficient is called, where the link gives it a meaning."""
        predictor = self.context.problem.find(LinearPredictor) if self._has_model else None
        words: dict[str, None] = {}
        for equation in () if predictor is None else predictor.equations:
            if equation.terms is None:
                continue
            if equation.measure is None or equation.sign < 0:
                return None
            words[_RATIOS[equation.measure]] = None
        if [*words] == ["mean"]:
            return "Ratio of means"
        return f"{' or '.join(words).capitalize()} ratio" if words else None


def _results_of(job: FinishedJob) -> dict[str, Result]:
    results: dict[str, Result] = {job.analysis: job.result}
    if job.analysis == "fit":
        included = includable().items()
        results |= {item.name: job.result[key] for key, item in included if key in job.result}
    return results
