"""Linear discriminant analysis: normal classes that share one covariance.

With class means μₖ, priors πₖ and the pooled covariance Σ, the log posterior odds of class k
against the first are log(πₖ/π₁) + (μₖ − μ₁)ᵀΣ⁻¹(x − (μₖ + μ₁)/2). The discriminants are Fisher's:
the principal axes of the means in the metric of Σ.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from annotated_types import Gt, Le

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.base.storable import Storable
from service.engine.design import Response
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.models.categorical.classes import ClassSpec
from service.engine.models.categorical.multinomial import MultinomialModel
from service.engine.models.likelihood.model import LinearPart
from service.engine.numerics.aliasing import find_aliasing
from service.engine.numerics.components import with_fixed_signs
from service.engine.numerics.linalg import weighted_root
from service.engine.numerics.matrix import Indicators, Matrix
from service.engine.numerics.standardising import standardise
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Prediction, PredictOptions, Problem
from service.engine.protocol.notices import aliased_notices
from service.engine.protocol.terms import TermPart

PRIOR_SUM_ROUNDING = 1e-5
"""Priors that are typed to six digits, such as thirds, miss a sum of 1 by less than this."""

FLAT_RATIO = 1e8
"""A column whose whole spread is this many times its spread within classes has none there: the
ratio of the variances is past 1/ε."""

NULL_DISCRIMINANT = 1e-9
"""A singular value below this share of the first (or of 1, which noise alone gives) is the rounding
error of class means that lie in fewer dimensions."""

NO_TESTS = Notice(
    "no_std_errors",
    "Discriminant analysis reports no standard errors or p-values. Use 'bootstrap' for intervals, "
    "and 'cross-validation' for an accuracy that is not optimistic.",
)


@dataclass(frozen=True)
class DiscriminantClass(Storable, stored_as="DiscriminantClass"):
    level: str
    n_obs: float
    prior: float
    predicted: tuple[float, ...]
    """How many of its fitted rows are assigned to each class."""


@dataclass(frozen=True)
class DiscriminantColumn(Storable, stored_as="DiscriminantColumn"):
    term: str
    means: tuple[float, ...]
    """In each class."""
    center: float
    """The means, weighted by the priors. A score is the sum of (value − center) × scaling."""
    scaling: tuple[float, ...]
    """For each discriminant, whose scores have a variance of 1 within classes."""


@dataclass(frozen=True)
class Discriminant(Storable, stored_as="Discriminant"):
    discriminant: str
    singular_value: float
    """The ratio of its standard deviations between and within classes."""
    proportion_of_trace: float


@dataclass(frozen=True)
class DiscriminantDetails(Storable, stored_as="DiscriminantDetails"):
    levels: tuple[DiscriminantClass, ...]
    columns: tuple[DiscriminantColumn, ...]
    discriminants: tuple[Discriminant, ...]


@dataclass(frozen=True, kw_only=True)
class LdaSpec(ClassSpec, stored_as="LdaSpec"):
    """Linear discriminant analysis. Coefficients are log posterior odds against the first class."""

    type: Literal["lda"] = "lda"
    priors: dict[str, Annotated[float, Gt(0), Le(1)]] | None = None
    """Each class's prior probability; by default its share of the rows."""

    details_type: ClassVar[Any] = DiscriminantDetails

    @property
    def no_covariance(self) -> Lack:
        return Lack("it is fitted to the predictors given the class")

    @property
    def own_likelihood(self) -> tuple[object, ...]:
        return (self.type,)

    @property
    def no_sampling_weights(self) -> Lack | None:
        return Lack("it has no standard errors for a design to give. Use the type 'multinomial'")

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "LdaProblem":
        if self.weights is not None:
            detail = (
                "'weights' does not apply to an 'lda' model, whose rows share one covariance. Use "
                "'frequency_weights' for counts, or 'priors' to weight the classes."
            )
            raise InputError("unsupported", detail, "model.weights")
        fields = self.problem_fields(table, limits, ordered=False)
        (part,), (matrix,), classes = fields["parts"], fields["matrices"], fields["classes"]
        if self.offset is not None or part.design.terms.offsets:
            detail = "An 'lda' model takes no offset. Make the column a term."
            field = "model.formula" if self.offset is None else "model.offset"
            raise InputError("unsupported", detail, field)
        if not part.design.intercept or matrix.n_columns < 2:
            detail = "An 'lda' model needs an intercept and at least one term."
            raise InputError("empty_model", detail, "model.formula")
        width = (len(classes) - 1) * matrix.n_columns
        if width > limits.design_columns:
            detail = (
                f"The model would have {width:,} coefficients, and the limit is "
                f"{limits.design_columns:,} (GLM_MAX_DESIGN_COLUMNS). Use fewer classes or terms."
            )
            raise InputError("too_many_columns", detail, "model.formula")
        cells = matrix.n_rows * (2 * len(matrix.parts) + 4 * len(classes)) + 10 * width**2
        limits.require_memory(8.0 * cells, "The 'lda' model")
        codes, priors = fields["response"].astype(np.int32), self._priors(classes)
        sample, response = fields["sample"], fields["expression"]
        return LdaProblem(fields["spec"], sample, response, part, matrix, classes, codes, priors)

    def _priors(self, classes: tuple[str, ...]) -> FloatArray | None:
        if self.priors is None:
            return None
        if set(self.priors) != set(classes):
            odd = sorted(set(self.priors).symmetric_difference(classes))[0]
            detail = (
                f"'priors' must name exactly the classes {listing(classes)}, but "
                f"{'lacks' if odd in classes else 'has'} {quoted(odd)}."
            )
            raise InputError("invalid_field", detail, "model.priors")
        priors = np.array([self.priors[name] for name in classes])
        if abs(priors.sum() - 1) > PRIOR_SUM_ROUNDING:
            detail = f"'priors' must add up to 1, not {priors.sum():g}."
            raise InputError("invalid_field", detail, "model.priors")
        return np.asarray(priors / priors.sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class LdaModel(MultinomialModel, stored_as="LdaModel"):
    """Its posterior probabilities have the form of a multinomial logit."""

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        certain = replace(self, covariance_root=np.zeros((len(self.names), 0)))
        fit = MultinomialModel.predict(certain, table, options).fit
        unknown = np.full_like(fit, np.nan)
        return Prediction(fit, unknown, unknown, unknown)


class _Moments(NamedTuple):
    """In the data's units, with zeros for an aliased column."""

    center: FloatArray
    means: FloatArray
    """A row for each class, less `center`."""
    sphering: FloatArray
    """S such that SSᵀ is the inverse of the covariance within classes."""
    spread: FloatArray
    null_space: FloatArray
    aliased: FloatArray
    """NaN for an aliased column, else 0."""


@dataclass(frozen=True, eq=False)
class LdaProblem(Problem):
    spec: LdaSpec
    sample: Sample
    response: Response
    part: LinearPart
    matrix: Matrix
    classes: tuple[str, ...]
    codes: CodeArray
    priors: FloatArray | None

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> LdaModel:
        """A refit (one with a `start`) has neither a deviance nor `details`."""
        frequency = self.sample.counted(counts)
        sizes = np.bincount(self.codes, frequency, len(self.classes)).astype(np.float64)
        if not sizes.all():
            detail = f"No counted row has the class {quoted(self.classes[sizes.argmin()])}."
            raise InputError("invalid_response", detail, "model.formula")
        priors = sizes / sizes.sum() if self.priors is None else self.priors
        with np.errstate(all="ignore"):
            moments = self._moments(frequency, sizes)
            model = self._model(moments, priors, float(sizes.sum()))
            return model if start is not None else self._reported(model, moments, priors, frequency)

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.part.design, equations=len(self.classes) - 1),)

    def _moments(self, frequency: FloatArray | None, sizes: FloatArray) -> _Moments:
        matrix, codes, n_classes = self.matrix, self.codes, len(sizes)
        if frequency is not None and not frequency.all():
            rows = np.flatnonzero(frequency)
            matrix, codes, frequency = matrix.take(rows), codes[rows], frequency[rows]
        aliasing = find_aliasing(matrix, frequency)
        columns = standardise(matrix.select(aliasing.kept), frequency)
        kept, width = aliasing.kept[columns.varies] - 1, matrix.n_columns - 1
        if not len(kept):
            raise InputError("empty_model", "No term varies in the fitted rows.", "model.formula")
        # Regressing the classes out of the columns leaves their deviations within classes.
        both = Matrix(len(codes), [Indicators(codes, n_classes), *columns.matrix.parts])
        root = weighted_root(both, frequency)[n_classes:, n_classes:]
        self._require_spread(root, columns.spread / columns.divisor, kept, sizes)
        sums = both.gram(frequency)[:n_classes, n_classes:]
        center, spread, aliased = np.zeros(width), np.zeros(width), np.full(width, np.nan)
        center[kept], spread[kept], aliased[kept] = columns.shift, columns.spread, 0.0
        means, sphering = np.zeros((n_classes, width)), np.zeros((width, len(kept)))
        means[:, kept] = sums / sizes[:, None] * columns.divisor
        sphering[kept] = root * np.sqrt(sizes.sum() - n_classes) / columns.divisor[:, None]
        return _Moments(center, means, sphering, spread, aliasing.null_space, aliased)

    def _require_spread(
        self, root: FloatArray, spread: FloatArray, kept: IntArray, sizes: FloatArray
    ) -> None:
        """The root's diagonal is 1 over what is new in each column, within the classes."""
        if sizes.sum() - len(sizes) < len(kept):
            detail = (
                f"A covariance of {len(kept):,} columns within {len(sizes)} classes needs at least "
                f"{len(kept) + len(sizes):,} rows. Use fewer terms."
            )
            raise InputError("too_few_rows", detail, "data")
        flat = ~(np.abs(root.diagonal()) * spread * np.sqrt(sizes.sum()) < FLAT_RATIO)
        if flat.any():
            name = self.part.design.names[kept[flat.argmax()] + 1]
            subject = "Some column" if np.isnan(root).all() else quoted(name)
            detail = (
                f"{subject} is constant within each class, alone or in a combination with earlier "
                "terms, so it separates the classes and they have no covariance. Take it out."
            )
            raise InputError("separation", detail, "model.formula")

    def _model(self, moments: _Moments, priors: FloatArray, n_obs: float) -> LdaModel:
        means, sphering, design = moments.means, moments.sphering, self.part.design
        slopes = ((means[1:] - means[0]) @ sphering) @ sphering.T
        midpoints = moments.center + (means[1:] + means[0]) / 2
        intercepts = np.log(priors[1:] / priors[0]) - (slopes * midpoints).sum(axis=1)
        if not np.isfinite(intercepts).all():
            detail = "The data's values are too large or small to compute with. Rescale them."
            raise InputError("overflow", detail, "data")
        coefficients = np.column_stack([intercepts, slopes + moments.aliased]).ravel()
        return LdaModel(
            spec=self.spec,
            inputs=design.columns,
            names=tuple(f"{level}:{name}" for level in self.classes[1:] for name in design.names),
            coefficients=coefficients,
            n_obs=n_obs,
            notices=(NO_TESTS, *aliased_notices(design.names[1:], moments.aliased)),
            outputs=self.classes,
            classifier=True,
            response=self.response,
            parts=(self.part,),
            null_spaces=(moments.null_space,),
            present=tuple(range(len(priors))),
        )

    def _reported(
        self, model: LdaModel, moments: _Moments, priors: FloatArray, frequency: FloatArray | None
    ) -> LdaModel:
        n_rows, n_classes = len(self.codes), len(priors)
        counts = np.ones(n_rows) if frequency is None else frequency
        logs = model.log_probabilities(self.matrix, np.zeros(n_rows), model.known_coefficients)
        cells = self.codes.astype(np.int64) * n_classes + logs.argmax(axis=0)
        confusion = np.bincount(cells, counts, n_classes**2).reshape(n_classes, n_classes)
        classes = tuple(
            DiscriminantClass(level, sum(row), prior, tuple(row))
            for level, prior, row in zip(
                self.classes, priors.tolist(), confusion.tolist(), strict=True
            )
        )
        return replace(
            model,
            deviance=-2 * float(logs[self.codes, np.arange(n_rows)] @ counts),
            statistics={"accuracy": float(confusion.trace()) / model.n_obs},
            details=DiscriminantDetails(classes, *self._canonical(moments, priors, model.n_obs)),
        )

    def _canonical(
        self, moments: _Moments, priors: FloatArray, n_obs: float
    ) -> tuple[tuple[DiscriminantColumn, ...], tuple[Discriminant, ...]]:
        """The principal axes of the class means, once the classes have been made spherical."""
        middle = priors @ moments.means
        between = np.sqrt(n_obs * priors / (len(priors) - 1))[:, None] * (moments.means - middle)
        _, values, right = np.linalg.svd(between @ moments.sphering, full_matrices=False)
        values = values[: len(priors) - 1]
        values = values[values > NULL_DISCRIMINANT * max(values[0], 1.0)]
        scaling = with_fixed_signs(moments.sphering @ right[: len(values)].T, moments.spread)
        known = moments.center + moments.aliased
        columns = zip(
            self.part.design.names[1:],
            map(tuple, (moments.means + known).T.tolist()),
            (middle + known).tolist(),
            map(tuple, (scaling + moments.aliased[:, None]).tolist()),
            strict=True,
        )
        rows = enumerate(np.array([values, values**2 / (values @ values)]).T.tolist(), start=1)
        return (
            tuple(DiscriminantColumn(*column) for column in columns),
            tuple(Discriminant(f"LD{number}", *row) for number, row in rows),
        )

    def seconds(self) -> float:
        dense, n_classes = len(self.matrix.parts), len(self.classes)
        each = 4e-8 * (dense + n_classes) + 3e-10 * dense**2 + 2e-9 * dense * n_classes
        return 1e-3 + self.sample.n_rows * each + 1e-9 * self.matrix.n_columns**3


SPEC = LdaSpec
