"""Where a ROC curve's scores come from: two columns, a model's own rows, or new rows."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from service.analyses.core.context import Context
from service.analyses.core.new_rows import (
    check_new_columns,
    estimable_sample,
    observed_sample,
    read_new,
    response_of,
    with_all_weights,
)
from service.analyses.roc.request import RocRequest
from service.data import Dataset
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, RowError, listing, quoted
from service.engine.diagnostics.calibration import brier_score
from service.engine.diagnostics.scores import (
    Scores,
    class_scores,
    column_scores,
    has_several_classes,
    model_scores,
    not_binary,
)
from service.engine.frame.sample import Sample, select_sample
from service.engine.frame.table import Column, Needs
from service.engine.numerics.long_arrays import blockwise
from service.engine.numerics.roc import Roc, split_trials
from service.engine.protocol.model import Model

RIVAL_SCORE = "versus.score"
SAME_COUNT = 1e-9
"""Two models' counts of a row's events agree to this share: a proportion was rounded."""
ROW_BYTES = 160.0
"""About what one curve takes for each row."""


@dataclass(frozen=True)
class Source:
    request: RocRequest
    context: Context
    is_part: bool = False
    """Whether the rows are some of many, and so need not have both of the outcome's levels."""
    has_rows: ClassVar[bool] = True
    """Whether `scores` are of the rows of `sample`, and not of bins."""

    @property
    def dropped(self) -> IntArray:
        return self.sample.dropped

    def by_outcome(self, scores: Scores) -> bool:
        """Whether the rows are a case-control sample."""
        return bool(scores.case_control_offset) and self.request.new_data is None

    def risks(self, roc: Roc, scores: Scores) -> tuple[FloatArray, float] | None:
        """The probability at each point and the Brier score, if the scores are probabilities."""
        shifted = self.by_outcome(scores)
        ranks = roc.scores + scores.case_control_offset if shifted else roc.scores
        risks = blockwise(scores.to_score, ranks)
        return (risks, brier_score(roc, risks)) if risks[0] <= 1 and risks[-1] >= 0 else None

    @property
    def _rival_score(self) -> str | None:
        return None if self.request.versus is None else self.request.versus.score

    @cached_property
    def _rival(self) -> Context | None:
        """The second model's context, on the same data."""
        versus, context = self.request.versus, self.context
        if versus is None or versus.model is None:
            return None
        types = self.request.types if context.saved is None else context.saved.types
        fields = {"model": versus.model, "data": context.dataset, "types": types}
        request = self.request.model_copy(update=fields | {"model_id": None, "dataset_id": None})
        rival = Context(request, context.environment)
        rival.rows, rival.hidden = context.rows, context.hidden
        return rival

    @property
    def _fits(self) -> list[Context]:
        return [self.context] if self._rival is None else [self.context, self._rival]

    def check(self) -> float:
        """Refuse what can be refused without a fit, and guess the seconds of the work."""
        new_data, seconds = self.request.new_data, 0.0
        each = 2e-6 if self.request.smooth or self.request.versus else 5e-7
        if not self.request.from_model:
            n_rows = self.sample.n_rows
        else:
            for fit in self._fits:
                if fit.spec.numeric_response:
                    raise not_binary(fit.spec)
                if new_data is not None and new_data.n_rows:
                    check_new_columns(fit, new_data)
                if fit.saved is None:
                    seconds += fit.problem.seconds()
                each = max(each, fit.spec.row_seconds)
            n_rows = self.sample.n_rows if new_data is None else new_data.n_rows
        if self._rival_score is not None:
            (new_data or self.context.dataset).require(self._rival_score, RIVAL_SCORE)
        self.context.limits.require_memory(ROW_BYTES * n_rows, "This ROC curve")
        return seconds + n_rows * each

    @cached_property
    def sample(self) -> Sample:
        """The rows of the curve."""
        if not self.request.from_model:
            return self._column_sample()
        if self.request.new_data is None:
            return self.context.problem.sample
        return self._new_sample(self.request.new_data)

    @property
    def has_several_classes(self) -> bool:
        return self.request.from_model and has_several_classes(self.context.model)

    @cached_property
    def scores(self) -> list[Scores]:
        """The event's; or for a model of several classes, each class's against the rest."""
        request = self.request
        if request.outcome is not None and request.score is not None:
            named = request.outcome, request.score, request.event
            return [column_scores(self.sample, *named, compact=not self.is_part)]
        model = self.context.model
        if self.has_several_classes:
            needed = ROW_BYTES * self.sample.n_rows * len(model.outputs)
            self.context.limits.require_memory(needed, "A ROC curve for each class")
        elif request.event is not None:
            detail = (
                "'event' applies only in place of a model, or to one of more than two classes. "
                "Order a model's two classes with its 'levels'."
            )
            raise InputError("conflicting_fields", detail, "event")
        return _score_rows(model, self.sample)

    @cached_property
    def rival_ranks(self) -> list[FloatArray]:
        """For each of `scores`, the second curve's, on the same rows."""
        if self._rival is not None:
            return self._rival_model_ranks(self._rival)
        if self.has_several_classes:
            detail = "One column cannot score several classes. Compare with a 'versus.model'."
            raise InputError("conflicting_fields", detail, RIVAL_SCORE)
        return [self._rival_column()]

    def _rival_column(self) -> FloatArray:
        name, table = self._rival_score, self.sample.table
        assert name is not None
        if name in table.columns:
            return table.numbers(name, RIVAL_SCORE)
        column = self.context.read(Needs.of("number", **{RIVAL_SCORE: name}))
        values = column.numbers(name, RIVAL_SCORE)[table.row_numbers]
        if np.isnan(values).any():
            detail = (
                f"Column {quoted(name)} is missing in row {{row}}. Fill it in, or drop the row."
            )
            row = table.row_number(np.isnan(values).argmax())
            raise RowError("missing_value", detail, row, RIVAL_SCORE)
        return values

    def _rival_model_ranks(self, rival: Context) -> list[FloatArray]:
        sample, table = self.sample, self.sample.table
        if self.request.new_data is None:
            sample = rival.problem.sample
            own = sample.table
            if not np.array_equal(own.row_numbers, table.row_numbers):
                differing = np.setxor1d(own.row_numbers, table.row_numbers).tolist()
                detail = (
                    f"The two models are fitted on different rows ({listing(differing)}), so their "
                    "curves cannot be paired. Remove the rows that miss a value in either."
                )
                raise InputError("different_rows", detail, "versus.model")
        second = _score_rows(rival.model, sample)
        if self.has_several_classes:  # the models may order them differently
            by_class = {scores.event: scores for scores in second}
            second = [by_class[own.event] for own in self.scores if own.event in by_class]
        if len(second) != len(self.scores) or not all(map(_same_outcome, self.scores, second)):
            detail = "The two models must have the same outcome, event and weights to be compared."
            raise InputError("different_response", detail, "versus.model")
        self.context.note(
            [
                Notice(notice.code, f"In the second model: {notice.message}", notice.terms)
                for notice in rival.notices
                if notice not in self.context.notices
            ]
        )
        return [scores.ranks for scores in second]

    @property
    def column_needs(self) -> Needs:
        request = self.request
        numbers = {
            "score": request.score,
            "weights": request.weights,
            "frequency_weights": request.frequency_weights,
        }
        needs = Needs.of("number", **numbers, **{RIVAL_SCORE: self._rival_score})
        # Labels such as "0" and "1" are two classes; proportions can only come with weights.
        return needs | Needs.of("any" if request.weights else "category", outcome=request.outcome)

    def _column_sample(self) -> Sample:
        request, needs = self.request, self.column_needs
        try:
            sample = select_sample(
                self.context.read(needs),
                needs.columns,
                weights=request.weights,
                frequency_weights=request.frequency_weights,
            )
        except InputError as error:
            field = error.field and error.field.removeprefix("model.")
            raise InputError(error.code, error.detail, field) from error
        self.context.note(sample.notices)
        return sample

    def _new_sample(self, data: Dataset) -> Sample:
        if not data.n_rows:
            raise InputError("no_rows", "'new_data' has no rows.", "new_data")
        context = self.context
        columns: dict[str, Column] = {}
        if self._rival_score is not None:
            needs = Needs.of("number", new_data=self._rival_score)
            columns |= data.table(needs, {self._rival_score: "number"})[0].columns
        for fit in self._fits:
            columns |= read_new(fit, data, (*response_of(fit).columns, *fit.model.inputs)).columns
        ordered = {name: columns[name] for name in data.names if name in columns}
        table = replace(read_new(context, data, ()), columns=ordered)
        sample = observed_sample(context, *with_all_weights(context, table, data))
        for fit in self._fits:
            sample = estimable_sample(context, fit.model, sample)
        return sample


def _score_rows(model: Model, sample: Sample) -> list[Scores]:
    name, table = model.spec.frequency_weights, sample.table
    frequency = None if name is None else table.numbers(name)
    if model.spec.sampling_weights is not None:
        frequency = sample.frequency
    if has_several_classes(model):
        return list(class_scores(model, table, frequency))
    return [model_scores(model, table, frequency)]


def _same_outcome(first: Scores, second: Scores) -> bool:
    counts = [split_trials(scores.outcome, scores.weights) for scores in (first, second)]
    return all(np.allclose(one, other, SAME_COUNT, 0) for one, other in zip(*counts, strict=True))
