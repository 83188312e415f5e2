"""Every model type as a scikit-learn estimator."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from service.analyses.core.catalogue import Call
from service.analyses.core.new_rows import new_table
from service.data import Dataset, from_python
from service.data.shapes import is_frame
from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, listing, quoted
from service.engine.design.syntax import name_label
from service.local.calls import holding, named, warn
from service.local.fitting import Fit, fit, model_fields

if TYPE_CHECKING:  # scikit-learn has no annotations

    class BaseEstimator:
        def __sklearn_tags__(self) -> Any: ...

    class ClassifierMixin: ...

    class RegressorMixin: ...
else:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

_RESPONSE = re.compile(r"\s*(?:`([^`]+)`|([\w.]*))\s*~(.*)", re.DOTALL)


class _Estimator(BaseEstimator):
    fit_: Fit
    """The fitted model, for its summary, tests and charts."""
    _names: tuple[str, ...]
    """The columns of the data frame that was fitted; none for an array."""

    def __init__(
        self,
        formula: str | None = None,
        *,
        type: str | None = None,
        family: str | None = None,
        link: str | None = None,
        penalty: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.type = type
        self.family = family
        self.link = link
        self.penalty = penalty
        self.options = options

    def _training(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Dataset, NDArray[Any], FloatArray | None]:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"This {name} requires y to be passed, but the target y is None.")
        data = self._data(X, reset=True)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_consistent_length(range(data.n_rows), y)
        return data, y, None if sample_weight is None else _weights(sample_weight, data.n_rows)

    def _data(self, X: Any, *, reset: bool) -> Dataset:
        """A data frame keeps its names and types. An array's columns are x0, x1, …"""
        is_numbered = isinstance(X, pd.DataFrame) and X.columns.dtype.kind in "iu"
        if is_frame(X) and not is_numbered and (reset or self._names):
            validate_data(self, X, reset=reset, skip_check_array=True)
            data = from_python(X)
            if reset:
                self._names = data.names
            return data
        X = validate_data(self, X, reset=reset, dtype=np.float64, ensure_min_samples=1 + reset)
        if reset:
            self._names = ()
        names = self._names or [f"x{at}" for at in range(X.shape[1])]
        return from_python(dict(zip(names, X.T, strict=True)))

    def _formula(self, data: Dataset) -> tuple[str, str]:
        """The name that y goes by, and the whole formula."""
        formula = self.formula or "."
        if "~" not in formula:
            formula = f"~ {formula}"
        if (found := _RESPONSE.fullmatch(formula)) is None:
            detail = (
                f"The left of {quoted(formula)} can only be a name for y. To transform y, use "
                "TransformedTargetRegressor or a 'link'."
            )
            raise InputError("invalid_formula", detail, "formula")
        name = found[1] or found[2] or _unused("y", data)
        return name, f"{name_label(name)} ~ {found[3].strip()}"

    def _options(self, **defaults: str) -> dict[str, Any]:
        """The keywords of `fit`, with those of the `defaults` that the model's type takes."""
        own = {name: getattr(self, name) for name in ("type", "family", "link", "penalty")}
        given = {name: value for name, value in own.items() if value is not None}
        options = {**(self.options or {}), **given}
        fields = model_fields(defaults | options)
        return {name: value for name, value in defaults.items() if name in fields} | options

    def _fit(
        self, data: Dataset, y: Any, weights: FloatArray | None, options: dict[str, Any]
    ) -> Fit:
        name, formula = self._formula(data)
        added = {name: y}
        if weights is not None:
            field = "weights" if (weights % 1).any() else "frequency_weights"
            if field in options:
                detail = f"Give either 'sample_weight' or the option '{field}', not both."
                raise InputError("conflicting_fields", detail, field)
            options[field] = _unused("sample_weight", data)
            added[options[field]] = weights
        whole = Dataset.of({**data.sources, **from_python(added).sources}, data.n_rows)
        fitted = fit(whole, formula, **options)
        if len(dropped := fitted.result["dropped_rows"]):
            raise _missing(dropped)
        return fitted

    def _predicted(self, X: Any) -> FloatArray:
        """The mean of each row, or a column for each of the model's outputs."""
        check_is_fitted(self, "fit_")
        data, saved = self._data(X, reset=False), self.fit_._model
        call = Call(named("predict"), {"model_id": "0", "new_data": data}, holding(saved))
        result = call.run()
        found = result["predictions"]["fit"]
        values = np.column_stack([*found.values()]) if isinstance(found, dict) else np.array(found)
        caveats = [one for one in result["warnings"] if one not in self.fit_.result["warnings"]]
        if len(lost := np.flatnonzero(np.isnan(values.reshape(len(values), -1)).any(axis=1))):
            table = new_table(call.context, data).take(lost)
            if (gaps := saved.model.incomplete(table)) is not None:
                raise _missing(lost[gaps])
            # scikit-learn has no place for a missing prediction, so these get R's.
            with np.errstate(all="ignore"):
                values[lost] = saved.model.expected(table)
            message = (
                f"The fit does not determine the predictions of rows {listing(lost.tolist())}. "
                "They take each aliased coefficient as 0."
            )
            caveats = [one for one in caveats if one["code"] != "not_estimable"]
            caveats.append({"code": "not_estimable", "message": message})
        warn(caveats)
        return values


class Regressor(RegressorMixin, _Estimator):
    """A model of a number; by default least squares on every column of X.

    `formula` has the terms, as in "s(age) + log(income)". `type`, `family`, `link` and `penalty`
    are the model's, and `options` holds any other keywords of `service.fit`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Whole `sample_weight`s count repeated rows. Any others are the model's `weights`."""
        data, y, weights = self._training(X, y, sample_weight)
        fitted = self._fit(data, y.astype(np.float64), weights, self._options(task="regression"))
        if fitted._model.model.classifier:
            raise InputError("unsupported", "This model predicts classes. Use service.Classifier.")
        self.fit_ = fitted
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family not in (None, "gaussian")
        return tags

    def predict(self, X: Any) -> FloatArray:
        """The mean of the response."""
        return self._predicted(X)


class Classifier(ClassifierMixin, _Estimator):
    """A model of classes; by default logistic regression, multinomial for more than two.

    Its parameters are those of `Regressor`. The classes of an ordered categorical y keep their
    order in the model, as `type="ordinal"` needs.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Whole `sample_weight`s count repeated rows. Any others are the model's `weights`."""
        data, target, weights = self._training(X, y, sample_weight)
        check_classification_targets(target)
        classes, codes = np.unique(target, return_inverse=True)
        if len(np.unique(codes if weights is None else codes[weights > 0])) < 2:
            detail = "y has only one class in the rows that count, and needs two."
            raise InputError("invalid_response", detail, "y")
        labels = _labels(classes)
        response = pd.Categorical.from_codes(codes, labels, ordered=True)
        if getattr(getattr(y, "dtype", None), "ordered", False):
            order = np.argsort(y.dtype.categories.get_indexer(classes))
            response = response.reorder_categories([labels[at] for at in order])
        default = {"type": "multinomial"} if len(classes) > 2 else {}
        options = self._options(**default, family="binomial")
        fitted = self._fit(data, response, weights, options)
        if not (fitted._model.model.classifier or "event" in fitted.result["response"]):
            raise InputError("unsupported", "This model predicts a number. Use service.Regressor.")
        self.fit_, self.classes_, self._labels = fitted, classes, labels
        return self

    def predict_proba(self, X: Any) -> FloatArray:
        """A column for each of `classes_`."""
        values = self._predicted(X)
        if values.ndim == 1:
            event = self._labels.index(self.fit_.result["response"]["event"])
            return np.column_stack([values if at == event else 1 - values for at in range(2)])
        found = dict(zip(self.fit_._model.model.outputs, values.T, strict=True))
        absent = np.zeros(len(values))  # a class whose rows all had the weight 0
        return np.column_stack([found.get(label, absent) for label in self._labels])

    def predict(self, X: Any) -> NDArray[Any]:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])


def _missing(rows: NDArray[Any]) -> InputError:
    detail = f"X has missing values (NaN) in rows {listing(rows.tolist())}. Impute or drop them."
    return InputError("missing_values", detail, "X")


def _labels(classes: NDArray[Any]) -> list[str]:
    """Their own text, unless it would be read as other levels, as "a " and "" would."""
    own = [str(one) for one in classes.tolist()]
    read = from_python({"y": pd.Categorical(own, own, ordered=True)}).rows()["y"]
    return own if read == own else [f"class {at}" for at in range(len(own))]


def _weights(sample_weight: Any, n_rows: int) -> FloatArray:
    weights: FloatArray = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,) or not weights.any():
        detail = f"'sample_weight' needs one weight for each of {n_rows:,} rows, not all zero."
        raise InputError("invalid_weights", detail, "sample_weight")
    return weights


def _unused(name: str, data: Dataset) -> str:
    while name in data.sources:
        name += "_"
    return name
