"""A GLM with a `penalty`, bound to its rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice, listing
from service.engine.base.threads import single_threaded_blas
from service.engine.irls.observations import sweep
from service.engine.models.glm.advice import edge_notice, shape_notices
from service.engine.models.glm.around import AroundGlm
from service.engine.models.glm.data import Estimator
from service.engine.models.glm.elastic_net import ElasticNet, NetFit
from service.engine.models.glm.estimators import Estimate, estimate, shape_statistics
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.penalty import Penalty
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.solution import Solution
from service.engine.protocol.model import Model
from service.engine.protocol.notices import not_converged_notice

PENALISED = Notice(
    "shrunken",
    "A penalty biases the estimates towards zero, so the usual standard errors, intervals and "
    "p-values would be wrong and are left out. Judge the model by 'cross-validation'; 'bootstrap' "
    "shows how the shrunken estimates vary, not where the true coefficients lie.",
)
ROWS_FOR_SHAPE = 5
"""For each column. Maximum likelihood understates the spread by about one part in this many."""


@dataclass(frozen=True, eq=False)
class PenalisedProblem(AroundGlm):
    penalty: Penalty

    @property
    def is_smooth(self) -> bool:
        """Whether the estimate has derivatives in the rows' weights. A lasso's has corners."""
        return self.penalty.alpha == 0

    def shape(self, counts: FloatArray | None = None) -> Estimate | None:
        """The fit without the penalty, if θ or the power is to be estimated. Around a shrunken fit
        they would take what the penalty leaves unfitted for noise."""
        glm = self.glm
        if not glm.spec.estimates_shape:
            return None
        with np.errstate(all="ignore"):
            found = estimate(glm, counts, None)
        if not found.solution.converged:
            raise _no_shape(glm, "which does not converge")
        return found

    def net(self, shape: Estimate | None, counts: FloatArray | None = None) -> ElasticNet:
        glm = self.glm
        data = glm.observations(counts=counts)
        if shape is not None:
            data = replace(data, family=shape.family(glm.spec))
        return ElasticNet(data, glm.design.intercept, self.penalty, glm.control.max_iterations)

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GlmModel:
        """Columns are standardised on the counted rows."""
        strength = self.penalty.lambda_
        assert strength is not None
        if strength == 0:
            return self._unpenalised(counts, start)
        with np.errstate(all="ignore"), single_threaded_blas():
            shape = self.shape(counts)
            net = self.net(shape, counts)
            found = net.fit(strength, None if start is None else start.known_coefficients)
            model = self._model(net, found, shape, counts)
            if start is not None:
                return model
            notices = (PENALISED, *model.notices, *self.notices(net, found, shape))
            return replace(model, notices=notices)

    def _unpenalised(self, counts: FloatArray | None, start: Model | None) -> GlmModel:
        model = self.glm.fit(counts, start)
        message = "'lambda' is 0, so this is the plain fit. Leave out 'penalty' for its tests."
        notices = (Notice("no_std_errors", message), *model.notices)
        tests = ("f_statistic", "f_p_value")
        statistics = {name: value for name, value in model.statistics.items() if name not in tests}
        return replace(model, covariance_root=None, notices=notices, statistics=statistics)

    def _model(
        self, net: ElasticNet, found: NetFit, shape: Estimate | None, counts: FloatArray | None
    ) -> GlmModel:
        glm, frequency = self.glm, self.sample.counted(counts)
        data = replace(glm.observations(counts=counts), family=net.data.family)
        data = data.without_zero_weights()
        sums = sweep(data, found.coefficients, information=False)
        n_obs = float(self.sample.n_rows if frequency is None else frequency.sum())
        df, estimated = net.degrees_of_freedom(found), data.family.estimates_dispersion
        dispersion = (
            1.0 if not estimated else sums.pearson / (n_obs - df) if n_obs > df else math.nan
        )
        solution = Solution(found.coefficients, np.empty((0, 0)), sums.deviance, sums.pearson)
        offset_columns = self.spec.offset_columns(self.sample.table)
        return GlmModel(
            spec=glm.spec,
            inputs=tuple(dict.fromkeys(glm.design.columns + offset_columns)),
            names=glm.design.names,
            coefficients=found.coefficients,
            n_obs=n_obs,
            n_parameters=df + estimated + glm.spec.estimates_shape,
            df_residual=n_obs - df,
            deviance=sums.deviance,
            log_likelihood=glm.log_likelihood(data.family, solution, frequency),
            converged=found.converged,
            on_boundary=found.on_boundary or (shape is not None and shape.shape_at_end),
            iterations=found.iterations,
            notices=() if found.converged else (not_converged_notice(found.iterations),),
            statistics={
                "null_deviance": net.null_deviance,
                "df_null": n_obs - net.intercept,
                "dispersion": dispersion,
                "deviance_explained": float(1 - np.float64(sums.deviance) / net.null_deviance),
                "n_nonzero": float(np.count_nonzero(found.slopes)),
                "df_effective": df,
                "lambda_max": net.largest_strength if net.alpha else math.nan,
                **shape_statistics(glm.spec, shape),
            },
            design=glm.design,
            coding=glm.coding,
            pearson=sums.pearson,
            null_space=np.empty((0, 0)),
        )

    def notices(self, net: ElasticNet, found: NetFit, shape: Estimate | None) -> tuple[Notice, ...]:
        """What the columns and the response give cause for."""
        names, notices = (
            self.glm.design.names,
            list(self.glm.count_notices(quasi=False, sandwich=False)),
        )
        if shape is not None:
            notices += shape_notices(shape)
        if found.on_boundary:
            notices.append(edge_notice(self.spec))
        constant = np.flatnonzero(~net.columns.varies)[int(net.intercept) :]
        if terms := tuple(names[index] for index in constant):
            message = f"The coefficients of {listing(terms)} are 0, because they never vary."
            notices.append(Notice("constant_column", message, terms))
        if terms := tuple(names[index] for index in np.flatnonzero(net.interchangeable(found))):
            message = (
                f"The columns {listing(terms)} are collinear, so the lasso may share their effect "
                "among them in other ways with the same fit. An 'alpha' below 1 has one answer."
            )
            notices.append(Notice("aliased", message, terms))
        return tuple(notices)

    def simulate(self, model: Model, random: np.random.Generator) -> "PenalisedProblem":
        return replace(self, glm=self.glm.simulate(model, random))

    def seconds(self) -> float:
        return self.path_seconds(8)

    def path_seconds(self, count: int) -> float:
        """A guess at the time of fits at `count` strengths."""
        matrix = self.glm.matrix
        n_rows, width, dense = matrix.n_rows, matrix.n_columns, len(matrix.parts)
        side = min(n_rows, width)
        products = n_rows * (2e-8 + 2e-9 * dense + 4e-11 * min(dense, side) * dense)
        solve = 1e-4 + 1e-8 * side * width + 2e-11 * side * side * width
        if not self.glm.observations().is_linear:
            solve = 1.5 * (solve + products + 5e-6 * dense)
        shape = self.glm.seconds() * self.spec.estimates_shape
        return shape + 1e-3 + (3e-5 + 1e-8 * n_rows) * dense + products + count * solve


def check_penalised(estimator: Estimator) -> None:
    if estimator != "ml":
        detail = f"A 'penalty' does not go with the estimator '{estimator}'; leave one out."
        raise InputError("conflicting_fields", detail, "model.estimator")


def penalised_problem(glm: GlmProblem, penalty: Penalty) -> PenalisedProblem:
    matrix, limits = glm.matrix, glm.limits
    if matrix.n_columns == glm.design.intercept:
        detail = "The intercept is never penalised, so a model with a 'penalty' needs a term."
        raise InputError("empty_model", detail, "model.formula")
    if glm.spec.estimates_shape and glm.sample.n_obs < ROWS_FOR_SHAPE * matrix.n_columns:
        raise _no_shape(glm, f"which needs {ROWS_FOR_SHAPE} rows for each column")
    copies = 6 * matrix.n_columns if matrix.n_columns > matrix.n_rows else 2 * len(matrix.parts)
    limits.require_memory(8.0 * matrix.n_rows * (copies + 8), "This penalised fit")
    return PenalisedProblem(glm, penalty)


def _no_shape(glm: GlmProblem, reason: str) -> InputError:
    name = "theta" if glm.spec.estimates_theta else "variance_power"
    detail = f"'{name}' is estimated from the fit without the 'penalty', {reason}. Give its value."
    return InputError("unsupported", detail, f"model.{name}")
