"""What an analysis works on: the request's data and model, each made once and only when asked."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

from service.analyses.core.large import outgrows_memory, read_parts, require_room
from service.analyses.core.requests import ModelRequest, Request, Seeded, WaldRequest, WithNewData
from service.analyses.core.results import ModelVersion
from service.analyses.core.ties import fitted_column, read_ties, tie_keys, tie_needs
from service.analyses.core.unrecorded import UNKNOWN_CLUSTERS, recover_dependence
from service.data import Dataset
from service.data.parted import PartedDataset
from service.engine.base.arrays import CodeArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.chunks import Runner, run_here
from service.engine.base.errors import InputError, Notice
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.diagnostics.residuals import Residuals
from service.engine.frame.dates import DateOrder
from service.engine.frame.table import Column, ColumnType, DeclaredType, Needs, Table
from service.engine.inference.robust import with_sandwich
from service.engine.protocol.dependence import (
    INDEPENDENT,
    Asked,
    Dependence,
    Ties,
    survey_dependence,
)
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import Model, ModelSpec, Problem
from service.engine.protocol.ranges import input_ranges
from service.engine.protocol.review import reviewed
from service.engine.resampling.baseline import Baseline
from service.engine.streaming import restriction  # noqa: F401  (it declares capabilities)
from service.engine.streaming.baseline import streamed_baseline
from service.engine.streaming.parts import PartMap, Parts
from service.engine.streaming.problem import StreamedGlm, can_stream
from service.engine.streaming.sandwich import Labels, with_streamed_sandwich


@dataclass(frozen=True)
class SavedModel:
    """All that a stored model consists of."""

    model: Model
    wald_model: Model
    """`model` with the covariance that its request asked for; the same object by default."""
    types: Mapping[str, ColumnType]
    """How the model's columns were read."""
    notices: tuple[Notice, ...]
    """Warnings about the data, which the model itself does not hold."""
    dataset: Callable[[], Dataset]
    """Loads the data. Predicting new rows never calls it."""
    date_orders: Mapping[str, DateOrder] = field(default_factory=dict)
    """Whether the day or the month came first in each column of dates."""
    baseline: Baseline | None = None
    """A model of the stored format 1 has none."""
    has_data: bool = True
    """If not, `dataset` raises the refusal."""
    version: ModelVersion | None = None
    """Which stored model this is."""
    imported: bool = False
    """Whether it came from a bundle, and so was not fitted here."""

    @property
    def used(self) -> dict[str, ModelVersion]:
        """What a result says of it."""
        named = self.version is not None and self.version["name"] is not None
        return {"model_used": self.version} if self.version and named else {}


class Library(Protocol):
    """The stored things that one caller may use. An unknown id raises `InputError`."""

    def dataset(self, dataset_id: str) -> Dataset: ...

    def model(self, model_id: str) -> SavedModel: ...


@dataclass(frozen=True)
class Environment:
    """What differs between a direct call, a job and the command line."""

    limits: Limits = DEFAULT_LIMITS
    library: Library | None = None
    runner: Runner = field(default=run_here)
    seed: int | None = None
    """Used when the request has none. A job fixes it at submission, to survive restarts."""
    part_map: PartMap | None = None
    """Makes each pass over data that is read in parts; by default this process's threads do."""
    keep_rows: Callable[[Iterable[Dataset]], object] | None = None
    """Writes runs of rows as one new dataset. Only a job can."""


class Context:
    def __init__(self, request: Request, environment: Environment) -> None:
        self.request = request
        """With the dataset of a `new_dataset_id` in its place, as `new_data`."""
        self.environment = environment
        self.limits = environment.limits
        self.runner = environment.runner
        self.notices: list[Notice] = []
        """Warnings about the data and the fit, which are added to the result."""
        self.known_date_orders: Mapping[str, DateOrder] = {}
        """For a refit: how the earlier version read its dates."""
        self.rows: IntArray | None = None
        """The numbers of the rows that models see, if not all. `read` still gives every row."""
        self.hidden: frozenset[str] = frozenset()
        """Columns that models do not see, so that a formula's `.` leaves them out."""
        self.made: dict[str, Any] = {}
        """What an analysis's `check` leaves for its `run`."""
        self.streams: Callable[[Context], bool] = lambda _: False
        """Whether the analysis can do with a problem that does not hold its rows."""
        self.must_stream = False
        """Set once the memory has proved too small for the analysis, if not for the fit."""
        self._about_data: list[Notice] = []
        self._parent: Context | None = None
        """The context of the fit that this analysis is included in."""
        self._check_sources()
        self._load_new_rows()

    def _check_sources(self) -> None:
        given = self.request.given("data", "dataset_id", "model", "models", "model_id")
        given += self.request.given("new_data", "new_dataset_id")
        conflicts = [("data", "dataset_id"), ("model", "models"), ("new_data", "new_dataset_id")]
        conflicts += [("model_id", name) for name in ("data", "dataset_id", "model", "models")]
        for first, second in conflicts:
            if first in given and second in given:
                detail = f"Send either '{first}' or '{second}', not both."
                raise InputError("conflicting_fields", detail, second)
        if "model_id" in given and self.request.types:
            detail = "A stored model reads data with its training types; leave out 'types'."
            raise InputError("conflicting_fields", detail, "types")

    def _load_new_rows(self) -> None:
        request = self.request
        if not isinstance(request, WithNewData) or request.new_dataset_id is None:
            return
        try:
            rows = self._library("new_dataset_id").dataset(request.new_dataset_id)
        except InputError as error:
            error.field = "new_dataset_id"
            raise
        self.request = request.model_copy(update={"new_data": rows, "new_dataset_id": None})

    def note(self, notices: Sequence[Notice]) -> None:
        self.notices.extend(notice for notice in notices if notice not in self.notices)

    def _library(self, name: str) -> Library:
        if self.environment.library is None:
            raise InputError("no_store", f"'{name}' needs a running service.", name)
        return self.environment.library

    @cached_property
    def seed(self) -> int:
        """The request's seed, or the one drawn for it. Put it in the result."""
        own = self.request.seed if isinstance(self.request, Seeded) else None
        for seed in (own, self.environment.seed):
            if seed is not None:
                return int(seed)
        return secrets.randbelow(2**31)

    @cached_property
    def saved(self) -> SavedModel | None:
        model_id = self.request.stored_model()
        return None if model_id is None else self._library("model_id").model(model_id)

    @cached_property
    def dataset(self) -> Dataset:
        if self.saved is not None:
            return self.saved.dataset()
        if self.request.dataset_id is not None:
            return self._library("dataset_id").dataset(self.request.dataset_id)
        if self.request.data is None:
            raise InputError("missing_field", "Send 'data', or a 'dataset_id'.", "data")
        return self.request.data

    def read(self, needs: Needs) -> Table:
        """These columns of the data, with all of its rows."""
        require_room(self.dataset, needs, self.limits)
        table, notices = self.dataset.table(needs, *self._reading)
        self._note_about_data(notices)
        return table

    @property
    def _reading(self) -> tuple[Mapping[str, DeclaredType], Mapping[str, DateOrder]]:
        if self.saved is None:
            return self.request.types, self.known_date_orders
        return self.saved.types, self.saved.date_orders

    def read_parts(self, needs: Needs) -> Parts:
        """The same a part at a time."""
        assert isinstance(self.dataset, PartedDataset)
        run = self.environment.part_map
        parts, notices = read_parts(self.dataset, needs, *self._reading, self.limits, run)
        self._note_about_data(notices)
        return parts

    def _note_about_data(self, notices: Sequence[Notice]) -> None:
        self._about_data += [notice for notice in notices if notice not in self._about_data]
        self.note(notices)

    @cached_property
    def spec(self) -> ModelSpec:
        if self.saved is not None:
            return self.saved.model.spec
        spec = self.request.model if isinstance(self.request, ModelRequest) else None
        if spec is None:
            raise InputError("missing_field", "Send 'model', or a 'model_id'.", "model")
        return spec

    def table_for(self, spec: ModelSpec) -> Table:
        """The columns that a model reads, in the data's order, with all of `rows`."""
        names = self.dataset.names
        if self.hidden:
            names = tuple(name for name in names if name not in self.hidden)
        table = self.read(spec.data_needs(names, self.limits))
        self._note_level_orders(spec, table)
        table = replace(table, header=names)
        return table if self.rows is None else replace(table, group=self.rows).take(self.rows)

    def _note_level_orders(self, spec: ModelSpec, table: Table) -> None:
        factors = [name for name, column in table.columns.items() if column.type == "category"]
        if orders := self.dataset.level_orders(factors):
            settled = {*spec.levels, *spec.named_columns().columns}
            self._note_about_data([order for order in orders if order.terms[0] not in settled])

    @cached_property
    def table(self) -> Table:
        return self.table_for(self.spec)

    def prepare(self, spec: ModelSpec) -> Problem:
        """A problem for a model other than the request's own, on the same data."""
        problem = spec.prepare(self.table_for(spec), self.limits)
        self.note(problem.sample.notices)
        return problem

    @cached_property
    def problem(self) -> Problem:
        """In memory, or else streamed, if the data, the model and the analysis allow that."""
        data, spec = self.dataset, self.spec
        if not (isinstance(data, PartedDataset) and can_stream(spec) and self.streams(self)):
            return self._held_problem()
        needs = spec.data_needs(data.names, self.limits)
        if not (self.must_stream or self.outgrows_memory):
            try:
                return self._held_problem()
            except InputError as error:
                if error.code != "too_much_memory":
                    raise
                self.__dict__.pop("table", None)
        parts = self.read_parts(needs)
        self._note_level_orders(spec, parts.empty)
        return StreamedGlm.of(spec, parts, self.limits)

    @property
    def outgrows_memory(self) -> bool:
        """Whether the model could be streamed, and its fit is too large for anything else."""
        data, spec = self.dataset, self.spec
        if not (isinstance(data, PartedDataset) and can_stream(spec)):
            return False
        return outgrows_memory(data, spec.data_needs(data.names, self.limits), self.limits)

    def _held_problem(self) -> Problem:
        problem = self.spec.prepare(self.table, self.limits)
        self.note(problem.sample.notices)
        return problem

    @property
    def streamed(self) -> StreamedGlm | None:
        """The problem, if its rows are read a part at a time."""
        return self.problem if isinstance(self.problem, StreamedGlm) else None

    @property
    def _columns(self) -> Mapping[str, Column]:
        streamed = self.streamed if self.streams(self) else None
        return (self.table if streamed is None else streamed.parts.empty).columns

    @cached_property
    def model(self) -> Model:
        """The fitted model. Asking for it puts its warnings in the result."""
        if self.saved is None:
            model = self.problem.fit()
            if self.streamed is None:
                model = reviewed(self.problem, model)
            else:
                self.note(self.streamed.survey.notices)
            model = replace(model, ranges=input_ranges(self.problem.stand_in, model, self.limits))
            if self.is_survey:  # no other covariance of it means anything
                ties = self.ties()
                model = with_sandwich(self.problem, model, self.dependence, ties, self.limits)
        else:
            model = self.saved.model
            self.note(self.saved.notices)
        stored = model.notices if self.saved is None else self.saved.wald_model.notices
        self.note([one if one in stored else one.outside_sandwich for one in model.notices])
        return model

    def model_seconds(self) -> float:
        """A guess at the time to have the model, and what it says of the fitted rows.

        A stored one is not fitted again. With a distribution, its rows still cost about a fit.
        """
        problem = self.problem
        if self.saved is None or self.streamed is not None or problem.find(Distribution):
            return problem.seconds()
        return min(problem.seconds(), problem.sample.n_rows * self.spec.row_seconds)

    @cached_property
    def residuals(self) -> Residuals:
        """Computed as they are asked for. Once it exists, `for_request` shares it."""
        return Residuals(self.problem, self.model)

    @cached_property
    def wald_model(self) -> Model:
        """The model with the covariance of `dependence`."""
        model = self.model
        if self.is_survey:
            _ = self.dependence  # refuses options that go against the design
            return model
        if self._asked:
            model = self._with_sandwich(model) if self.dependence.is_sandwich else model
        elif self._parent is not None and self._parent.asks_for_sandwich:
            model = self._parent.wald_model
        elif self._parent is None and self.saved is not None:
            model = self.saved.wald_model
        # Each doubt is said as this covariance leaves it, or not at all.
        gone = {*self._mended(model), *(one.outside_sandwich for one in self.model.notices)}
        self.notices[:] = [one for one in self.notices if one in model.notices or one not in gone]
        self.note(model.notices)
        return model

    def _with_sandwich(self, model: Model) -> Model:
        dependence = self.dependence
        if self.streamed is None:
            return with_sandwich(self.problem, model, dependence, self.ties(), self.limits)
        needs, keys = tie_needs(dependence), partial(tie_keys, dependence)
        labels = Labels(self.read_parts(needs), keys) if needs.columns else None
        return with_streamed_sandwich(self.streamed, model, dependence, labels)

    def _mended(self, wald_model: Model) -> list[Notice]:
        return [notice for notice in self.model.notices if notice not in wald_model.notices]

    @property
    def mended_notices(self) -> list[Notice]:
        """The warnings that the sandwich ended, worded for a result that does not use it."""
        return [notice.outside_sandwich for notice in self._mended(self.wald_model)]

    @property
    def _has_model(self) -> bool:
        request = self.request
        return self.saved is not None or (isinstance(request, ModelRequest) and bool(request.model))

    @property
    def is_survey(self) -> bool:
        """Whether the request is about one model, and that has sampling weights."""
        return self._has_model and self.spec.sampling_weights is not None

    def require_no_survey(self, what: str, reason: str, spec: ModelSpec | None = None) -> None:
        """Refuse `what` if this model, by default the request's own, has sampling weights."""
        if (spec or self.spec).sampling_weights is not None:
            detail = f"{what} does not apply to a model with 'sampling_weights': {reason}."
            raise InputError("unsupported", detail, "model.sampling_weights")

    @cached_property
    def _asked(self) -> Asked:
        return self.request.asked() if isinstance(self.request, WaldRequest) else Asked()

    @cached_property
    def dependence(self) -> Dependence:
        """That of the fit that is included in or stored, with the request's own options."""
        if self.is_survey:
            is_new = self._parent is None and self.saved is None
            return survey_dependence(self._asked, None if is_new else self._inherited())
        found = (self._inherited() if self._asked.inherits else INDEPENDENT).overridden(self._asked)
        if found.ties_rows or not self._has_model:
            return found
        return replace(found, clusters=self.spec.own_clusters)

    def _inherited(self) -> Dependence:
        if self._parent is not None:
            return self._parent.dependence
        saved = self.saved
        if saved is None:
            return INDEPENDENT
        if saved.wald_model is saved.model or saved.wald_model.dependence.is_sandwich:
            return saved.wald_model.dependence
        found = recover_dependence(self.problem, saved.model, saved.wald_model, self.dataset)
        self.note([UNKNOWN_CLUSTERS] * (found is None))
        return found or Dependence("HC0")

    @property
    def asks_for_sandwich(self) -> bool:
        """It needs neither the fit nor the data."""
        if self.is_survey:
            return True
        if self._asked:
            return self._asked.covariance != "model"
        if self._parent is not None:
            return self._parent.asks_for_sandwich
        return self.saved is not None and self.saved.wald_model is not self.saved.model

    def check_covariance(self, *, by_fitting: bool = False) -> None:
        """Refuse a `covariance` or `cluster` that does not suit. A fit made for this is kept."""
        if self._asked and self.request.has_one_fit():
            if by_fitting or not (self.dependence.ties_rows and self.streamed):
                _ = self.wald_model if by_fitting else self.ties()
            else:
                needs = tie_needs(self.dependence)
                for name, at_fault in (needs.fields or {}).items():
                    self.dataset.require(name, at_fault)

    def ties(self, problem: Problem | None = None) -> Ties:
        """What `dependence` names, in the rows of this problem or of the fit's own."""
        if not self.dependence.ties_rows:
            return Ties()
        if problem is None or problem is self.__dict__.get("problem"):
            return self._own_ties
        return read_ties(self.read, self.dependence, problem.sample.table)

    @cached_property
    def _own_ties(self) -> Ties:
        return read_ties(self.read, self.dependence, self.problem.sample.table)

    def clusters(self, problem: Problem | None = None) -> CodeArray | None:
        """For a method that allows for clusters in one way: the fit's, or the fewest of several."""
        ways = self.ties(problem).ways
        if len(ways) > 1:
            self.ignores_clusters("this result allows only for the one with the fewest clusters.")
        elif not ways:
            self.ignores_clusters("this result takes rows as independent.")
        return min(ways, key=lambda codes: int(codes.max()), default=None)

    def ignores_clusters(self, consequence: str) -> None:
        """Warn, if the fit's rows depend on each other, that this result ignores it."""
        if (dependence := self.dependence).ties_rows:
            message = f"The fit {dependence.description}, but {consequence}"
            self.note([Notice("clusters_ignored", message, dependence.clusters)])

    def sample_column(self, name: str, field: str, problem: Problem | None = None) -> Column:
        """A column of labels, named by the request's `field`, for the rows that are fitted."""
        needs = Needs.of("category", **{field: name})
        return fitted_column(self.read, needs, (problem or self.problem).sample.table)

    @cached_property
    def types(self) -> Mapping[str, ColumnType]:
        """How the model's columns were read."""
        if self.saved is not None:
            return self.saved.types
        return {name: column.type for name, column in self._columns.items()}

    @cached_property
    def date_orders(self) -> Mapping[str, DateOrder]:
        if self.saved is not None:
            return self.saved.date_orders
        columns = self._columns.items()
        return {name: column.date_order for name, column in columns if column.date_order}

    @cached_property
    def baseline(self) -> Baseline:
        """What is remembered of the fitted rows; from the data if it was not stored."""
        if self.saved is not None and self.saved.baseline is not None:
            return self.saved.baseline
        if self.streamed is not None:
            return streamed_baseline(self.streamed, self.model)
        return Baseline.of(self.problem, self.model, self.table, self.limits)

    def to_save(self, *, baseline: bool = True) -> SavedModel:
        """A model that is never parted from its data can do without the `baseline`."""
        wald_model, dataset = self.wald_model, self.dataset
        about_data = tuple(
            dict.fromkeys((*(self.saved.notices if self.saved else ()), *self._about_data))
        )
        return SavedModel(
            self.model,
            wald_model,
            self.types,
            about_data,
            lambda: dataset,
            self.date_orders,
            self.baseline if baseline else None,
        )

    def for_request(self, request: Request) -> "Context":
        """A context for another analysis of the same fit, which is not made again."""
        other = Context(request, replace(self.environment, keep_rows=None))
        for name in ("saved", "dataset", "spec", "table", "problem", "model", "residuals"):
            if name in self.__dict__:
                other.__dict__[name] = self.__dict__[name]
        other._parent, other.rows, other.hidden = self, self.rows, self.hidden
        other.streams, other.must_stream = lambda _: self.streams(self), self.must_stream
        return other
