"""A fitted beta regression."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import RowError, quoted
from service.engine.design import Response
from service.engine.families.links import Link, LinkName, get_link
from service.engine.families.predictive import tail_of
from service.engine.frame.table import Table
from service.engine.models.dispersion.beta.density import Shares, shapes
from service.engine.models.likelihood.model import LikelihoodModel, linked_prediction
from service.engine.numerics.tolerances import TINY
from service.engine.protocol.model import Assessment, Prediction, PredictOptions
from service.engine.protocol.prediction import require_response_scale


def read_shares(expression: Response, table: Table) -> FloatArray:
    values = expression.numbers(table)
    outside, ends = (values < 0) | (values > 1), (values == 0) | (values == 1)
    bad = outside if outside.any() else ends
    if not bad.any():
        return values
    remedy = "Divide percentages by 100, and counts by their totals."
    if not outside.any():
        remedy = (
            f"{ends.sum():,} of the {len(values):,} rows are exactly 0 or 1. A 'glm' of the family "
            "quasibinomial with the 'covariance' HC1 models the same mean, and takes them."
        )
    detail = (
        f"The response {quoted(expression.label)} is {values[bad][0]:g} in row {{row}}, but a beta "
        f"distribution lies strictly between 0 and 1. {remedy}"
    )
    rows = table.row_numbers[outside | ends]
    error = RowError("invalid_response", detail, table.row_number(bad.argmax()), "model.formula")
    raise error.among(rows, "The response is not strictly between 0 and 1.")


@dataclass(frozen=True, kw_only=True, eq=False)
class BetaModel(LikelihoodModel, stored_as="BetaModel"):
    link_name: LinkName

    @property
    def link(self) -> Link:
        return get_link(self.link_name)

    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        predictors, link = self.predictor_function(table), self.link
        return lambda coefficients: link.inverse(predictors(coefficients)[0])

    def assess(self, table: Table) -> Assessment:
        response = read_shares(self.response, table)
        eta, log_precision = self.predictor_function(table)(self.known_coefficients)
        with np.errstate(all="ignore"):
            value = Shares(response).terms(self.link, eta, log_precision).value
            deviance = self.row_deviance(table, value)
            return Assessment(response, self.link.inverse(eta), deviance, self.prior_weights(table))

    def draw(self, table: Table, random: np.random.Generator) -> FloatArray:
        """A draw that rounds to 0 or 1 is moved to the nearest number between them."""
        a, b = shapes(self.link, *self.predictor_function(table)(self.known_coefficients))
        drawn = random.beta(np.maximum(a, TINY), np.maximum(b, TINY))
        return np.clip(drawn, TINY, np.nextafter(1.0, 0.0))

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """A new response is beta, with a variance that has grown by that of its fitted mean."""
        assert self.covariance_root is not None
        eta, log_precision = self.predictor_function(table)(self.known_coefficients)
        matrix = self.parts[0].design.matrix(table)
        error = np.sqrt(matrix.row_squares(self.covariance_root[: matrix.n_columns]))
        found = linked_prediction(eta, error, self.link, options, self.wald_df)
        if options.interval == "confidence":
            return found
        require_response_scale(self.spec, options)
        with np.errstate(all="ignore"):
            up, down = self.link.hazards(eta)
            dispersion = special.expit(-log_precision) + error**2 * up * down
            a, b = shapes(self.link, eta, np.log(1 / dispersion - 1))
            tail, valid = tail_of(options.level, self.wald_df), (a > 0) & (b > 0)
            low = np.where(valid, special.betaincinv(a, b, tail), 0.0)
            high = np.where(valid, special.betainccinv(a, b, tail), 1.0)
        return replace(found, conf_low=low, conf_high=high)
