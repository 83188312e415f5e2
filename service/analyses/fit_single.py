"""The request of `fit`, and its answer for one model: coefficients and a summary."""

from typing import TYPE_CHECKING, Any, NotRequired, Union

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses import fit_description
from service.analyses.core.context import Context
from service.analyses.core.include import check_included, run_included
from service.analyses.core.requests import WaldRequest
from service.analyses.core.results import Caveat, Result, count, rows_of
from service.analyses.fit_description import ModelInput, ModelResponse
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.models import MODEL_TYPES
from service.engine.numerics.distributions import wald_columns
from service.engine.protocol.model import Model


class FitRequest(WaldRequest):
    exponentiate: bool = False
    """Report exp of estimates and limits: odds or rate ratios. Standard errors stay on the log
    scale."""
    trace: bool = False
    """List a GLM's iterations in `convergence`."""
    include: list[str] | dict[str, dict[str, Any]] = Field(default_factory=list, max_length=50)
    """Other analyses of the same fit: their names, or an object of their options by name. Each
    result appears under its name, with `_` for `-`."""
    group_by: list[str] = Field(default_factory=list, max_length=20)
    """Columns. One model is fitted for each combination of their values that occurs."""

    def has_one_fit(self) -> bool:
        return not self.group_by


class Coefficient(TypedDict):
    term: str
    estimate: float
    std_error: float
    statistic: float
    """Wald's z, or t where the dispersion is estimated or the rows are clustered."""
    df: float
    """The degrees of freedom of t; null for z."""
    p_value: float
    conf_low: float
    conf_high: float


class FitSummary(TypedDict):
    """A model type may add numbers of its own."""

    n_obs: float
    df_residual: float
    deviance: float
    log_likelihood: float
    aic: float
    bic: float
    df_null: NotRequired[float]
    null_deviance: NotRequired[float]
    dispersion: NotRequired[float]
    theta: NotRequired[float]
    theta_std_error: NotRequired[float]
    variance_power: NotRequired[float]
    """The Tweedie's, where it is estimated."""
    variance_power_std_error: NotRequired[float]
    variance_power_conf_low: NotRequired[float]
    variance_power_conf_high: NotRequired[float]
    dispersion_ml: NotRequired[float]
    """The dispersion at which the Tweedie `log_likelihood` is greatest."""
    r_squared: NotRequired[float]
    adj_r_squared: NotRequired[float]
    sigma: NotRequired[float]
    f_statistic: NotRequired[float]
    f_p_value: NotRequired[float]


class TraceRow(TypedDict):
    iteration: int
    deviance: float
    step_size: float
    """1 for a full step, less after halving."""
    information: str
    """`expected` for Fisher scoring, `observed` for Newton-Raphson."""


class Convergence(TypedDict):
    converged: bool
    """False also under separation, where there is no finite estimate to converge to."""
    iterations: int
    trace: NotRequired[list[TraceRow]]


if TYPE_CHECKING:
    Details = object
else:
    _DETAILS = dict.fromkeys(spec.details_type for spec in MODEL_TYPES.values())
    Details = Union[*_DETAILS]


class GroupError(TypedDict):
    code: str
    detail: str
    field: NotRequired[str]


class GroupFit(TypedDict):
    """What `fit` answers for one group's rows, with what it includes; or else its `error`."""

    at: dict[str, Any]
    """The group's value in each column of `group_by`."""
    error: NotRequired[GroupError]
    coefficients: NotRequired[list[Coefficient]]
    summary: NotRequired[FitSummary]
    covariance_matrix: NotRequired[list[FloatArray]]
    convergence: NotRequired[Convergence]
    dropped_rows: NotRequired[IntArray]
    model: NotRequired[dict[str, Any]]
    response: NotRequired[ModelResponse]
    inputs: NotRequired[list[ModelInput]]
    dependence: NotRequired[dict[str, Any]]
    details: NotRequired[Details]
    warnings: NotRequired[list[Caveat]]


class FitResult(Result):
    coefficients: list[Coefficient]
    summary: FitSummary
    covariance_matrix: list[FloatArray]
    convergence: Convergence
    dropped_rows: IntArray
    model: NotRequired[dict[str, Any]]
    """The request's `model` with its defaults filled in. A model of the stored format 1 lacks
    this, `response` and `inputs` until it is sent to `fit`."""
    response: NotRequired[ModelResponse]
    inputs: NotRequired[list[ModelInput]]
    """The columns that a prediction reads, as they were in the fitted rows."""
    dependence: NotRequired[dict[str, Any]]
    """With sandwich standard errors: `covariance`, `cluster`, `strata`, `lag` and `time`, as a
    request would ask for them."""
    details: NotRequired[Details]
    """What only this model type reports."""
    groups: NotRequired[list[GroupFit]]
    """With `group_by`, in the order of its values. No model is then fitted to all rows, so
    `coefficients` beside this is empty."""


def coefficient_table(model: Model, level: float, exponentiate: bool = False) -> list[Coefficient]:
    columns = wald_columns(model.coefficients, model.std_errors, level, model.each_df)
    if exponentiate:
        with np.errstate(all="ignore"):
            for name in ("estimate", "conf_low", "conf_high"):
                columns[name] = np.exp(columns[name])
    rows: list[Coefficient] = rows_of(model.names, columns)
    for row, df in zip(rows, model.each_df.tolist(), strict=True):
        row["df"] = count(df)
    return rows


def summary(model: Model, level: float) -> FitSummary:
    numbers: Any = {
        "n_obs": count(model.n_obs),
        "df_residual": count(model.df_residual),
        "deviance": model.deviance,
        "log_likelihood": model.log_likelihood,
        "aic": model.aic,
        "bic": model.bic,
    }
    for name, value in model.statistics_at(level).items():
        numbers[name] = count(value) if name.startswith(("df_", "n_")) else value
    result: FitSummary = numbers
    return result


def check(request: FitRequest, context: Context) -> float:
    return context.model_seconds() + check_included(request.include, context)


def run(request: FitRequest, context: Context) -> dict[str, Any]:
    model = context.wald_model
    if context.streamed is not None:  # a stored one has only now met its rows
        context.note(context.streamed.survey.notices)
    convergence = Convergence(converged=model.converged, iterations=model.iterations)
    if request.trace:
        convergence["trace"] = [
            TraceRow(
                iteration=number,
                deviance=step.deviance,
                step_size=step.step_size,
                information=step.information,
            )
            for number, step in enumerate(model.steps, start=1)
        ]
    result = FitResult(
        coefficients=coefficient_table(model, request.level, request.exponentiate),
        summary=summary(model, request.level),
        covariance_matrix=list(model.covariance),
        convergence=convergence,
        dropped_rows=context.problem.dropped,
        model=fit_description.specification(context),
        response=fit_description.response(context),
        inputs=fit_description.inputs(context),
        warnings=[],
    )
    if dependence := context.dependence.as_fields():
        result["dependence"] = dependence
    if model.details is not None:
        result["details"] = model.describe(request.level)
    return {**result, **run_included(request.include, context)}
