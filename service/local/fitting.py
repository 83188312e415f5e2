"""`fit`, the `Fit` that it makes, and `compare`. pandas and the charts load on first use."""

import dataclasses
import html
from collections.abc import Mapping
from difflib import get_close_matches
from os import PathLike
from typing import TYPE_CHECKING, Any

import orjson

from service.analyses.core.catalogue import Call
from service.analyses.core.context import SavedModel
from service.analyses.core.results import to_json
from service.analyses.fit_single import FitRequest
from service.data import Dataset, from_python
from service.data.shapes import is_frame, row_labels
from service.engine.base.errors import InputError
from service.engine.frame.table import Numeric
from service.engine.models import MODEL_TYPES
from service.local.calls import holding, named, warn
from service.local.summary import all_warnings, render

if TYPE_CHECKING:
    from pandas import DataFrame

    from service.local.pictures import Plot
    from service.plots.source import Source

_OPTIONS = FitRequest.model_fields.keys() - {"data", "dataset_id", "model", "model_id"}


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    __slots__ = ()

    def __repr__(self) -> str:
        return self.rstrip()


class Fit:
    """A fitted model with a copy of its data, so that no analysis fits it again. See `fit`."""

    def __init__(self, call: Call, index: Any = None) -> None:
        self.result: dict[str, Any] = call.run()
        """The result of the analysis `fit`."""
        request = call.request
        self._saved = call.context.to_save(baseline=False) if request.has_one_fit() else None
        self._index = index
        self._request = {name: getattr(request, name) for name in _OPTIONS - {"include"}}
        self._spec = call.context.spec

    @property
    def coefficients(self) -> "DataFrame":
        """A row for each term. With `exponentiate`, `std_error` stays on the log scale."""
        from service.local import frames

        return frames.coefficients(self.result)

    @property
    def covariance(self) -> "DataFrame":
        """Of the coefficients, which are never exponentiated for it."""
        import pandas as pd

        model = self._model.wald_model
        terms = pd.Index(model.names, name="term")
        return pd.DataFrame(model.covariance, terms, terms, copy=True)

    @property
    def plots(self) -> list[str]:
        """The names of the charts that this model has."""
        from service.local.pictures import chart_names

        return chart_names(self._source())

    def summary(self) -> str:
        """The text that `glm-service fit` prints."""
        request = {**self._request, "model": {"type": self._spec.type, **_stated(self._spec)}}
        result, request = orjson.loads(to_json([self.result, request]))
        return Text(render(result, request, "'result' has all"))

    def predict(self, data: Any = None, **options: Any) -> "DataFrame":
        """Predictions and limits for `data`, with its index; by default for the fitted rows.

        The keywords are those of the analysis `predict`, such as `interval="prediction"`.
        """
        return self.table("predict", **options, **({} if data is None else {"new_data": data}))

    def residuals(self, **options: Any) -> "DataFrame":
        """Residuals and influence of the fitted rows, with their index. `kinds` chooses."""
        return self.table("residuals", **options)

    def table(self, name: str, part: str | None = None, /, **options: Any) -> "DataFrame":
        """The main table of an analysis such as `anova`, or the one that `part` names.

        `part` is its path in the result of `analyse`, as in `table("fit", "details.smooths")`.
        """
        from service.local import frames

        result = self.analyse(name, **options)
        new_data = options.get("new_data")
        index = self._index if new_data is None else row_labels(new_data)
        frame = frames.table(result, part or named(name).rows, index)
        warn(one for one in all_warnings(result) if one not in self.result["warnings"])
        return frame

    def analyse(self, name: str, /, **options: Any) -> dict[str, Any]:
        """Like `service.analyse`, for this model and its data, and by default at its `level`."""
        body = {"level": self._request["level"], **options, "model_id": "0"}
        return Call(named(name), body, holding(self._model)).run()

    def plot(self, name: str | None = None, /, **options: Any) -> "Plot":
        """One of `plots`, by default the first. The keywords are a chart's, such as `width`."""
        from service.local.pictures import plot

        source = self._source(options.get("level"))
        return plot(source, name or self.plots[0], options, self._request["exponentiate"])

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file with the warnings, tables and charts."""
        from service.local.pictures import write_report

        write_report(self._source(), path)

    @property
    def _model(self) -> SavedModel:
        if self._saved is None:
            detail = (
                "This needs one model, and 'group_by' fitted many. Fit one group's rows, or name "
                "the analysis in 'include' and read it in result['groups']."
            )
            raise InputError("unsupported", detail, "group_by")
        return self._saved

    def _source(self, level: float | None = None) -> "Source":
        from service.plots.source import Source

        return Source.of_model("0", holding(self._model), level or self._request["level"])

    def __repr__(self) -> str:
        return self.summary().rstrip()

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre; overflow-x: auto">{html.escape(repr(self))}</pre>'

    def __getstate__(self) -> dict[str, Any]:
        """The model and the data in their stored forms, which leave out what they have cached."""
        from service.store.forms import model_form, whole_form

        saved = self._saved
        return vars(self) | {"_saved": saved and (model_form(saved), whole_form(saved.dataset()))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from service.store.forms import read_dataset, read_model

        vars(self).update(state)
        if state["_saved"] is not None:
            model, data = state["_saved"]
            dataset = read_dataset(data)
            self._saved = read_model(model, lambda: dataset)


def fit(data: Any, formula: str, **options: Any) -> Fit:
    """Fit a model to a pandas or polars DataFrame, an Arrow table, or a dict of columns.

    The keywords are the fields of a `model`, such as `family`, `type` and `weights`, and the
    options of the analysis `fit`, such as `cluster`, `level` and `exponentiate`. Each reason to
    distrust the fit is issued as a `FitWarning`.
    """
    model, request = _divided(options)
    body = {**request, "data": _own_copy(data), "model": {**model, "formula": formula}}
    fitted = Fit(Call(named("fit"), body), row_labels(data))
    warn(all_warnings(fitted.result))
    return fitted


def compare(*fits: Fit, **options: Any) -> "DataFrame":
    """A row for each of several fits of the same data: AIC, BIC, and a test against the one before.

    The keywords are those of the analysis `compare`, such as `test="wald"`.
    """
    from service.local import frames

    if len(fits) < 2 or not all(isinstance(one, Fit) for one in fits):
        raise InputError("invalid_field", "Give two fits or more, as in compare(small, large).")
    body = {**options, "model_ids": [str(number) for number in range(len(fits))]}
    result = Call(named("compare"), body, holding(*(one._model for one in fits))).run()
    warn(result["warnings"])
    return frames.table(result, "table")


def model_fields(options: Mapping[str, Any]) -> set[str]:
    """Those of the type that these keywords of `fit` name, or else of a GLM."""
    spec = MODEL_TYPES.get(str(options.get("type")), MODEL_TYPES["glm"])
    return {field.name for field in dataclasses.fields(spec)}


def _divided(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's fields, and the request's. `time` and `strata` are the model's if it has them."""
    own = model_fields(options)

    def is_option(name: str) -> bool:
        """A misspelt name goes where its refusal can suggest the right one."""
        nearest = [name] if name in own else get_close_matches(name, own | _OPTIONS, 1, 0.8)
        return bool(nearest) and nearest[0] not in own

    request = {name: value for name, value in options.items() if is_option(name)}
    model = {name: value for name, value in options.items() if name not in request}
    if request.get("covariance") == "HAC" and "time" in model:
        request["time"] = model["time"]
    return model, request


def _own_copy(data: Any) -> Dataset:
    """Columns of doubles are read in place, and their owner may change them after the fit."""
    if not (is_frame(data) or isinstance(data, Dataset | Mapping | list | tuple)):
        detail = (
            f"The data is a {type(data).__name__}. Give a pandas or polars DataFrame, an Arrow "
            "table, or a dict of columns; read a file or collect a query first."
        )
        raise InputError("invalid_data", detail, "data")
    try:
        dataset = from_python(data)
    except InputError as error:
        error.field = error.field or "data"
        raise
    copies = {
        name: dataclasses.replace(source, values=source.values.copy())
        for name, source in dataset.sources.items()
        if isinstance(source, Numeric)
    }
    return dataclasses.replace(dataset, sources={**dataset.sources, **copies})


def _stated(value: Any) -> Any:
    """A specification without the fields that are left at their defaults."""
    if not dataclasses.is_dataclass(value):
        return value
    return {
        field.name.removesuffix("_"): _stated(item)
        for field in dataclasses.fields(value)
        if (item := getattr(value, field.name)) not in (field.default, {})
    }
