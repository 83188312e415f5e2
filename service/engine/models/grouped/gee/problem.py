"""A GEE bound to its rows: the fit, its sandwich, and its warnings."""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.errors import InputError, Notice, listing
from service.engine.base.threads import single_threaded_blas
from service.engine.models.glm.advice import fits_exactly
from service.engine.models.glm.around import AroundGlm
from service.engine.models.glm.estimators import estimate
from service.engine.models.glm.model import GlmModel
from service.engine.models.grouped.gee.correlation import (
    STRUCTURES,
    CorrelationName,
    Unstructured,
    batches_of,
)
from service.engine.models.grouped.gee.equations import Equations, Root
from service.engine.models.grouped.gee.model import GeeDetails, GeeModel
from service.engine.numerics.cluster_df import effective_clusters
from service.engine.numerics.linalg import weighted_root
from service.engine.numerics.sandwich import RowScores, sandwich_root
from service.engine.numerics.solution import Solution
from service.engine.protocol.model import Model
from service.engine.protocol.notices import (
    Remedy,
    aliased_notices,
    not_converged_notice,
    separation_notice,
)

LEAST_ENTITIES = 25
"""In effect. With fewer, a 95% interval from the plain sandwich covers less than about 92%."""
ENTITIES_PER_TIME = 15
"""The same for `unstructured`, since the sandwich takes the estimated correlations as known."""


@dataclass(frozen=True, eq=False)
class GeeProblem(AroundGlm):
    """`glm` has the same rows, taken as independent."""

    structure: CorrelationName
    entities: CodeArray
    times: IntArray
    """Each row's position among `time_labels`."""
    time_labels: tuple[str, ...]
    order: IntArray
    """The rows by entity, and then by time."""

    @property
    def units(self) -> CodeArray:
        return self.entities

    def seconds(self) -> float:
        return 8 * self.glm.seconds() + 2e-9 * self.sample.n_rows * self.glm.matrix.n_columns**2

    def equations(self, model: GlmModel | GeeModel, counts: FloatArray | None = None) -> Equations:
        """With the family and the aliased columns of `model`."""
        counts = np.ones(self.sample.n_rows) if counts is None else counts.astype(np.float64)
        data, kept = self.glm.observations(model), np.flatnonzero(~np.isnan(model.coefficients))
        eta = data.linear_predictor(model.known_coefficients)
        weights = np.where(counts > 0, data.weighted(data.row_terms(eta).information) * counts, 0)
        basis = np.zeros((len(model.names), len(kept)))
        basis[kept] = weighted_root(data.matrix.select(kept), weights)
        n_times = len(self.time_labels)
        width = max(len(kept) + 1, n_times * (self.structure == "unstructured"))
        batches = batches_of(self.entities, self.times, self.order, counts, width)
        return Equations(data, counts, basis, batches, STRUCTURES[self.structure](batches, n_times))

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GeeModel:
        """It starts from the GLM, which also finds the aliased columns, separation and θ."""
        with np.errstate(all="ignore"), single_threaded_blas():
            first = estimate(self.glm, counts, None if start is None else start.coefficients)
            n_obs = self.sample.n_obs if counts is None else float(counts.sum())
            plain, solution = self.glm.model_of(first, n_obs, math.nan), first.solution
            if np.isnan(plain.coefficients).all():
                detail = "A 'gee' model needs an intercept, or a term that is not 0 in every row."
                raise InputError("empty_model", detail, "model.formula")
            equations = self.equations(plain, counts)
            exact = fits_exactly(plain, equations.data.response_size)
            point = equations.at(plain.known_coefficients)
            exact |= plain.df_residual <= 0 or point.pearson == 0
            if plain.trustworthy and point.valid and not (exact or solution.boundary):
                found = equations.solve(point)
            else:
                none = equations.correlation.estimate(np.zeros(self.sample.n_rows))
                found = Root(point, none, plain.iterations, plain.converged, False)
            scores = equations.scores(found.point, found.alpha)
            model = self._model(plain, equations, found, scores)
            model = replace(model, exact_fit=exact, on_boundary=solution.boundary or found.bounded)
            notices = self._faults(solution, model, found)
            if start is not None:
                return replace(model, notices=notices)
            details = self._details(equations, found, scores)
            if model.trustworthy and not exact:
                notices += self._few_entities(model, scores, details.n_entities)
            statistics = model.statistics | {"qic": self._qic(model, found)}
            return replace(model, notices=notices, details=details, statistics=statistics)

    def _model(
        self, plain: GlmModel, equations: Equations, found: Root, scores: RowScores
    ) -> GeeModel:
        point, n_entities = found.point, sum(float(one.copies.sum()) for one in equations.batches)
        root = np.full_like(scores.root, np.nan)
        if n_entities > 1:
            # An entity that counts c times adds c times its square.
            by_entity = replace(scores, copies=np.sqrt(scores.copies), units=self.entities)
            root = sandwich_root(by_entity, "HC0", None)
        held = ("dispersion", "theta", "case_control_offset")
        statistics = {name: plain.statistics[name] for name in held if name in plain.statistics}
        if plain.family.estimates_dispersion and plain.df_residual > 0:
            statistics["dispersion"] = point.pearson / plain.df_residual
        return GeeModel(
            spec=plain.spec,
            inputs=plain.inputs,
            names=plain.names,
            coefficients=np.where(np.isnan(plain.coefficients), np.nan, point.coefficients),
            covariance_root=root,
            wald_df=max(n_entities - 1, 1),
            n_obs=plain.n_obs,
            n_parameters=scores.rank,
            df_residual=plain.df_residual,
            deviance=point.deviance,
            converged=found.converged,
            separated=plain.separated,
            iterations=found.iterations,
            statistics=statistics,
            design=plain.design,
            coding=plain.coding,
            pearson=point.pearson,
            null_space=plain.null_space,
            alpha=found.alpha,
        )

    def _qic(self, model: GeeModel, found: Root) -> float:
        """The deviance + 2 tr(XᵀWX V) for the sandwich V (Pan 2001), in the deviance's units."""
        assert model.covariance_root is not None
        variances = self.glm.matrix.row_squares(model.covariance_root)
        return model.deviance + 2 * float(variances @ found.point.slopes**2)

    def _details(self, equations: Equations, found: Root, scores: RowScores) -> GeeDetails:
        sizes, scale = [one.size for one in equations.batches], found.point.pearson / scores.n_obs
        errors = np.hypot.reduce(scores.root, axis=1, initial=0.0) * math.sqrt(scale)
        details = GeeDetails(
            n_entities=sum(float(one.copies.sum()) for one in equations.batches),
            min_rows=min(sizes),
            max_rows=max(sizes),
            scale=scale,
            working_std_errors=tuple(np.where(scores.root.any(axis=1), errors, np.nan).tolist()),
        )
        if isinstance(equations.correlation, Unstructured):
            matrix = np.where(equations.correlation.pairs > 0, found.alpha, np.nan)
            np.fill_diagonal(matrix, 1)
            lines = tuple(map(tuple, matrix.tolist()))
            return replace(details, times=self.time_labels, correlations=lines)
        if self.structure == "independence" or max(sizes) == 1:
            return details
        return replace(details, correlation=float(found.alpha[0]))

    def _faults(self, solution: Solution, model: GeeModel, found: Root) -> tuple[Notice, ...]:
        notices = list(aliased_notices(model.names, model.coefficients))
        if model.separated:
            notices.append(separation_notice([model.names[at] for at in solution.infinite]))
        elif not model.converged:
            notices.append(not_converged_notice(model.iterations, "another 'correlation'"))
        if solution.boundary:
            message = (
                "Some fitted means are at the edge of what the family allows, so no correlation "
                "was estimated, and standard errors and tests do not hold. Use another link."
            )
            notices.append(Notice("boundary", message))
        if found.bounded:
            message = (
                f"The estimated '{self.structure}' correlations are those of no valid matrix, so "
                "they were moved towards 0. The structure or the variance function does not suit "
                "these data. Use another 'correlation'; 'independence' is always valid."
            )
            notices.append(Notice("boundary", message))
        if model.exact_fit:
            message = (
                "The model reproduces the response exactly, which leaves no residuals for the "
                "correlation or the standard errors. Use more rows or fewer terms."
            )
            notices.append(Notice("perfect_fit", message))
        return tuple(notices)

    def _few_entities(self, model: GeeModel, scores: RowScores, count: float) -> tuple[Notice, ...]:
        notices, sizes = [], effective_clusters(scores, self.entities)
        weak = np.flatnonzero(sizes.round(6) < LEAST_ENTITIES)
        if terms := tuple(model.names[at] for at in weak):
            message = (
                f"The standard errors of {listing(terms)} rest on few entities, in effect as few "
                f"as {sizes[weak].min():.1f} of the {count:,.0f}, so they tend to be too small. "
                "Use the 'covariance' HC2, whose df allow for that."
            )
            beside = "There are few entities. The fit's sandwich allows for that; this does not."
            notices.append(Notice("few_clusters", message, terms, "rows", beside))
        n_times = len(self.time_labels)
        if self.structure == "unstructured" and count < ENTITIES_PER_TIME * n_times and n_times > 2:
            finding = (
                f"{count:,.0f} entities are few for the correlations of {n_times} times. Standard "
                "errors take those as known, and tend to be too small."
            )
            remedy = Remedy("the 'correlation' exchangeable or ar1")
            notices.append(remedy.notice("small_sample", finding))
        return tuple(notices)
