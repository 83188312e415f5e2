"""The fields that requests have in common."""

from typing import TYPE_CHECKING, Annotated, Union

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    WithJsonSchema,
)

from service.data import Dataset, from_python
from service.engine.design import mentions_group, mentions_smooth
from service.engine.frame.table import DeclaredType
from service.engine.models import MODEL_TYPES
from service.engine.protocol.dependence import Asked, CovarianceKind
from service.engine.protocol.model import ModelSpec

CONFIG = ConfigDict(
    extra="forbid",
    frozen=True,
    allow_inf_nan=False,
    defer_build=True,
    protected_namespaces=(),
    # A field whose name is a Python keyword is declared with a trailing underscore: `lambda_`.
    alias_generator=lambda name: name.removesuffix("_"),
)


def _as_dataset(value: object) -> Dataset:
    return value if isinstance(value, Dataset) else from_python(value)


Data = Annotated[
    Dataset,
    PlainValidator(_as_dataset),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "object", "additionalProperties": True},
                {"type": "array", "items": {"type": "object", "additionalProperties": True}},
            ]
        }
    ),
]
"""A table in a request. It is read into arrays before validation, which only passes it on."""


def _model_type(value: object) -> object:
    """With no `type` the formula decides: a smooth means `gam`, and anything else `glm`."""
    if not isinstance(value, dict):
        kind = getattr(value, "type", "glm")
    elif "type" in value:
        kind = value["type"]
    else:
        formula = value.get("formula")
        text = formula if isinstance(formula, str) else ""
        kind = "gam" if mentions_smooth(text) else "mixed" if mentions_group(text) else "glm"
    return kind if isinstance(kind, str) else None


if TYPE_CHECKING:
    AnyModel = ModelSpec
else:
    AnyModel = Annotated[
        Union[*(Annotated[spec, Tag(name)] for name, spec in MODEL_TYPES.items())],
        Discriminator(
            _model_type,
            custom_error_type="unknown_model",
            custom_error_message=f"'type' should be one of {', '.join(MODEL_TYPES)}",
        ),
    ]

DEFAULT_LEVEL = 0.95
Level = Annotated[float, Field(ge=0.001, le=1 - 1e-12)]
"""Nearer to 0 the rise of a profile deviance is lost in rounding, and nearer to 1 the tail."""
Seed = Annotated[int, Field(ge=0, lt=2**53)]
MOST_WAYS = 4
"""Clusters in k ways take 2ᵏ − 1 sandwiches."""


class Options(BaseModel):
    """An object nested in a request."""

    model_config = CONFIG


class Seeded(Options):
    """A request whose answer may depend on random draws."""

    seed: Seed | None = None
    """Makes the draws repeatable. One is drawn, and reported, if it is left out."""


class WithNewData(Options):
    """A request that takes rows besides its data."""

    new_data: Data | None = None
    """Rows that the model was not fitted on, which are read with the training types."""
    new_dataset_id: str | None = None
    """A stored dataset, in place of `new_data`."""


class Request(Options):
    data: Data | None = None
    """The table: columns, records, or pandas' `split` or default JSON. `null` is missing."""
    dataset_id: str | None = None
    """A stored dataset, in place of `data`."""
    types: dict[str, DeclaredType] = Field(default_factory=dict)
    """How to read a column whose type is ambiguous."""
    level: Level = DEFAULT_LEVEL
    """The confidence level of intervals."""

    def given(self, *names: str) -> list[str]:
        """Those of these fields that the request has, and that are not null."""
        return [name for name in names if self.__dict__.get(name) is not None]

    def stored_model(self) -> str | None:
        """The id of the one stored model that the request is about."""
        return None

    def has_one_fit(self) -> bool:
        """False where it asks for a model of each group of rows, and none of them all."""
        return True

    def sources(self) -> dict[str, object]:
        """The fields that say what is fitted, for another request about the same fit."""
        return {"data": self.data, "dataset_id": self.dataset_id, "types": self.types}


class ModelRequest(Request):
    model: AnyModel | None = None
    """The model to fit."""
    model_id: str | None = None
    """A stored model, in place of `model` and the data: its id, `name@3`, `name@latest` or
    `name@ALIAS`."""

    def stored_model(self) -> str | None:
        return self.model_id

    def sources(self) -> dict[str, object]:
        return super().sources() | {"model": self.model, "model_id": self.model_id}


class CovarianceOptions(Options):
    """How the rows depend on each other. Later analyses of the fit keep to it."""

    covariance: CovarianceKind | None = None
    """The covariance behind standard errors and Wald tests. The default is `model`, `HC0` with a
    `cluster`, or what a stored model was fitted with. `HAC` is Newey and West's."""
    cluster: str | Annotated[list[str], Field(min_length=1, max_length=MOST_WAYS)] | None = None
    """A column whose groups of rows may be correlated, or several that cross each other."""
    lag: Annotated[int, Field(ge=0, lt=2**31)] | None = None
    """For `HAC`: how many periods apart rows may be correlated. By default the data choose."""
    time: str | None = None
    """For `HAC`: a column of numbers or dates that orders the rows; by default their own order."""
    strata: str | None = None
    """With `sampling_weights`: the column of the survey's strata, in which clusters are nested."""

    def asked(self) -> Asked:
        names = [self.cluster] if isinstance(self.cluster, str) else self.cluster or []
        return Asked(self.covariance, tuple(dict.fromkeys(names)), self.lag, self.time, self.strata)


class WaldRequest(CovarianceOptions, ModelRequest):
    pass
