"""Fitting a `gls` model: estimate the correlation, whiten the rows, and use least squares."""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import Notice
from service.engine.models.linear.data import LinearData, LinearProblem
from service.engine.models.linear.gls.errors import Autoregressive, Known, Series
from service.engine.models.linear.gls.profile import Autocorrelation, Profile, estimate
from service.engine.models.linear.model import LinearModel
from service.engine.models.linear.regression import regress, require_residual_df
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, refusal

_BOUNDARY = Notice(
    "boundary",
    "The autocorrelation runs to ±1, so the errors are not stationary and the standard errors, "
    "the intercept's above all, mean little. Model the differences, or add the missing trend.",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class GlsModel(LinearModel, stored_as="GlsModel"):
    angle: float = 0.0
    """atanh ρ, which keeps the digits that ρ loses near 1."""

    @property
    def bic(self) -> float:
        """A restricted likelihood is that of the residuals alone, and nlme counts those."""
        size = self.df_residual if self.spec.restricted_likelihood else self.n_obs
        return math.log(size) * self.n_parameters - 2 * self.log_likelihood


@dataclass(frozen=True, eq=False)
class GlsProblem(LinearProblem):
    data: LinearData
    structure: Known | Series
    restricted: bool

    @property
    def exchangeable(self) -> bool:
        return False

    def seconds(self) -> float:
        dense = isinstance(self.structure, Known) and self.structure.lower is not None
        n_rows, width = self.sample.n_rows, self.data.matrix.n_columns
        each = 2e-7 + 3e-8 * width + 7e-10 * width**2
        return 9e-3 + n_rows * each + dense * 1e-8 * n_rows**2

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GlsModel:
        if counts is not None and (counts != 1).any():
            raise refusal("Resampling rows", self.spec, Lack("its rows depend on each other"))
        data, n_rows = self.data, self.sample.n_rows
        values = data.variables()
        values *= np.sqrt(data.precision)
        # Aliasing is settled before whitening, which near ρ = 1 makes sound columns look alike.
        plain = regress(Matrix.from_dense(values[:-1].T), values[-1])
        df = n_rows - plain.rank
        require_residual_df(df - isinstance(self.structure, Series), "rows")
        for rows in data.matrix.blocks():
            values[: plain.rank, rows] = plain.root.T @ values[:-1, rows]
        values[plain.rank] = plain.residuals
        values = values[: plain.rank + 1]
        errors, found = self._errors(values, plain.is_exact, start)
        white = errors.whiten(values)
        whitened = regress(Matrix.from_dense(white[:-1].T), white[-1])
        root = plain.root @ whitened.root

        size = df if self.restricted else n_rows
        variance = whitened.deviance / size
        log_determinant = errors.log_determinant - float(np.log(data.precision).sum())
        if self.restricted:
            log_determinant += plain.log_determinant + whitened.log_determinant
        statistics = {"sigma": math.sqrt(variance), **({"reml": 1.0} if self.restricted else {})}
        given = isinstance(errors, Known) and errors.lower is not None
        model = GlsModel(
            **data.described,
            inputs=data.inputs,
            names=data.design.names,
            coefficients=plain.coefficients + plain.root @ whitened.known_coefficients,
            covariance_root=root * math.sqrt(whitened.deviance / df),
            null_space=plain.null_space,
            error_variance=math.nan if given else whitened.deviance / df,
            wald_df=df,
            n_obs=n_rows,
            n_parameters=plain.rank + 1,
            df_residual=df,
            deviance=whitened.deviance,
            log_likelihood=-(size * (1 + float(np.log(math.tau * variance))) + log_determinant) / 2,
            exact_fit=plain.is_exact,
            notices=plain.notices(data.design.names),
            statistics=statistics,
        )
        return model if found is None else self._with_autocorrelation(model, found)

    def _errors(
        self, values: FloatArray, is_exact: bool, start: Model | None
    ) -> tuple[Known | Autoregressive, Autocorrelation | None]:
        if isinstance(self.structure, Known):
            return self.structure, None
        if is_exact:
            return Known(), Autocorrelation(math.nan, math.nan, False, 0)
        angle = start.angle if isinstance(start, GlsModel) else None
        found = estimate(Profile(self.structure, values, self.restricted), angle)
        return Autoregressive(self.structure, found.angle), found

    def _with_autocorrelation(self, model: GlsModel, found: Autocorrelation) -> GlsModel:
        assert isinstance(self.structure, Series)
        statistics = {"rho": math.tanh(found.angle), "rho_std_error": found.std_error}
        return replace(
            model,
            angle=0.0 if math.isnan(found.angle) else found.angle,
            n_parameters=model.n_parameters + 1,
            # Sums of squares that are whitened by different estimates cannot be compared.
            deviance=math.nan,
            iterations=found.evaluations,
            on_boundary=found.at_boundary,
            notices=model.notices + (_BOUNDARY,) * found.at_boundary,
            statistics=model.statistics | statistics | {"time_step": self.structure.step},
        )

    def errors_at(self, angle: float) -> Known | Autoregressive:
        """Known errors have no use for the `angle` of a series."""
        own = self.structure
        return own if isinstance(own, Known) else Autoregressive(own, angle)

    def simulate(self, model: Model, random: np.random.Generator) -> "GlsProblem":
        assert isinstance(model, GlsModel)
        data, errors = self.data, self.errors_at(model.angle)
        noise = errors.colour(random.normal(0, model.statistics["sigma"], self.sample.n_rows))
        target = data.matrix.matvec(model.known_coefficients) + noise / np.sqrt(data.precision)
        return replace(self, data=replace(data, target=target))
