"""One request, with all that a handler needs to answer it."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Annotated, Any, ParamSpec, TypeVar

from pydantic import BaseModel, Field, ValidationError
from starlette.requests import Request

from service.analyses.core.catalogue import Call
from service.analyses.core.context import Environment
from service.analyses.core.declaration import Analysis
from service.analyses.core.requests import Options
from service.analyses.core.validation import explain
from service.api.admission import expect_long
from service.api.bodies import BodyReader
from service.api.problems import HttpError
from service.api.responses import negotiate
from service.api.state import State
from service.api.turns import overloaded
from service.data import parse_request
from service.data.content import Content
from service.data.spill import NoRoom, Spill
from service.engine.base.deadline import checkpoint
from service.engine.base.errors import InputError, quoted
from service.store.library import RequestLibrary
from service.store.names import Name

P = ParamSpec("P")
T = TypeVar("T")
Q = TypeVar("Q", bound=BaseModel)

_SURELY_LONG_SECONDS = 2
"""An estimate past this goes straight to the slow lane, though estimates are rough."""
_HAS_PREAD = hasattr(os, "pread")
"""Windows has not, and reads every upload whole."""
_NEVER_LARGE_BYTES = 2**14
"""Not even a compressed file of this size is worth a file on disk."""


class PageQuery(Options):
    limit: Annotated[int, Field(ge=1, le=1000)] = 100
    """The most items to return."""
    offset: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """How many items to skip."""


class NamedPageQuery(PageQuery):
    name: Name | None = None
    """Only those that have this name."""


class Exchange:
    def __init__(self, request: Request, state: State, owner: str) -> None:
        self.request = request
        self.state = state
        self.settings = state.settings
        self.store = state.store
        self.limits = state.admission.limits
        self.owner = owner
        """Whose stored things these are: an owner's name, a hash of a lone key, or `local`."""
        self.library = RequestLibrary(self.store, owner)
        self._analysis: str | None = None
        self._reader = BodyReader(
            state.admission.bodies, self.limits.body_bytes, self.settings.body_idle_seconds
        )

    def path(self, name: str) -> str:
        return str(self.request.path_params[name])

    def model_id(self) -> str:
        """The id of the model that the path names. It can block."""
        return self.library.resolve(self.path("id"))["id"]

    def query(self, kind: type[Q]) -> Q:
        """The query parameters, validated. Each is given once, so none can be a list."""
        given = self.request.query_params
        for name in given:
            if len(given.getlist(name)) > 1:
                detail = f"The query parameter {quoted(name)} is given more than once."
                raise InputError("invalid_field", detail, name)
        try:
            return kind.model_validate(dict(given))
        except ValidationError as error:
            raise explain(error, kind) from None

    def accepted(self, *offers: str) -> str:
        """The media type to answer in, by the Accept header. The first offer is the default."""
        choice = negotiate(self.request.headers.get("accept", ""), offers)
        if choice is None:
            detail = f"This result comes as {' or '.join(offers)}; change the Accept header."
            raise HttpError(406, "not_acceptable", detail)
        return choice

    def url(self, path: str) -> str:
        """A path of this service as the caller has to write it, for `Location` and links."""
        return self.settings.path_prefix + path

    async def body(self) -> bytes:
        """The whole body, with its Content-Encoding undone. Call it once."""
        return await self._reader.read(self.request)

    async def upload(self) -> Content:
        """`body`, for a file that need not fit in memory."""
        if not _HAS_PREAD:
            return Content.of(await self.body())
        return await self._reader.read_in_place(self.request, self.settings.max_body_bytes)

    @contextmanager
    def on_disk(self, body: Content) -> Iterator[tuple[Content, Spill | None]]:
        """An `upload`, and room to read it in if there is any. Use it inside `transfer`."""
        with ExitStack() as files:
            if isinstance(body.held, int):
                # The request closes its own when it ends, which may be before this work does.
                body = replace(
                    body, held=files.enter_context(os.fdopen(os.dup(body.held), "rb")).fileno()
                )
                checkpoint()
            spools, spill = self.state.admission.bodies, None
            if (
                _HAS_PREAD
                and len(body) > _NEVER_LARGE_BYTES
                and (file := spools.open_file(len(body)))
            ):
                limits = replace(self.limits, body_bytes=self.settings.max_body_bytes)
                spill = Spill(files.enter_context(file).fileno(), limits)
            try:
                yield body, spill
            except NoRoom:
                raise overloaded("disk for reading uploads") from None

    async def compute(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run work that takes processor time or memory, off the event loop and in its turn.

        It is stopped when the caller leaves, and at the deadline. Read the body first.
        """
        return await self.state.admission.run(
            lambda: work(*args, **kwargs), self._reader.size, self._departure, self._out_of_time
        )

    async def transfer(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """`compute` for what goes into the store or out: no deadline, and no wait behind fits."""
        return await self.state.admission.run(
            lambda: work(*args, **kwargs), self._reader.size, self._departure, None
        )

    async def _departure(self) -> None:
        while (await self.request.receive())["type"] != "http.disconnect":
            pass

    def _out_of_time(self) -> InputError:
        return self._too_slow("This was stopped unfinished")

    def _too_slow(self, finding: str) -> InputError:
        advice = "Use fewer rows or terms, or run the analysis behind it as a job."
        if self._analysis is not None:
            advice = f"Post the same body to {self.url(f'/v1/jobs/{self._analysis}')}."
        return InputError(
            "too_slow",
            f"{finding}, and a direct call may take {self.settings.max_direct_seconds:g} s "
            f"(GLM_MAX_DIRECT_SECONDS). {advice}",
        )

    async def io(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a short call that blocks, such as a query. It does not wait behind fits."""
        return await self.state.admission.wait_for(lambda: work(*args, **kwargs))

    @property
    def environment(self) -> Environment:
        """What a direct call runs in. The store is opened only if the request names an id."""
        return Environment(self.limits, self.library)

    def parse(self, kind: type[Q], body: bytes) -> Q:
        """A JSON body that is no analysis's, validated. Use it inside `compute` or `transfer`."""
        try:
            return kind.model_validate(parse_request(body, self.limits))
        except ValidationError as error:
            raise explain(error, kind) from None

    def call(self, analysis: Analysis[Any], body: bytes) -> Call:
        """A JSON body, parsed and validated. Use it inside `compute`."""
        self._analysis = analysis.name
        return Call(analysis, parse_request(body, self.limits), self.environment)

    def run_directly(self, call: Call) -> dict[str, Any]:
        """A call's result, unless it would plainly take too long. Use it inside `compute`."""
        seconds = call.check()
        if seconds > self.settings.max_direct_seconds:
            raise self._too_slow(f"This would take about {seconds:,.0f} s")
        if seconds > _SURELY_LONG_SECONDS:
            expect_long()
        result = call.run()
        checkpoint()  # a call that has been refused must not go on to store its model
        return result

    def close(self) -> None:
        self._reader.release()
