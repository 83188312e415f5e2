"""The ROC curve of a model or of a column of scores, and what follows from it."""

from statistics import fmean
from typing import cast

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.results import caveats
from service.analyses.roc.figures import figures
from service.analyses.roc.in_parts import source_of
from service.analyses.roc.request import RocRequest
from service.analyses.roc.result import RocOfEvent, RocResult
from service.analyses.roc.sources import Source
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.diagnostics.scores import event_level


def check(request: RocRequest, context: Context) -> float:
    request.check_options()
    return source_of(request, context).check()


def run(request: RocRequest, context: Context) -> RocResult:
    source = source_of(request, context)
    if source.has_several_classes:
        return _against_the_rest(source)
    found, notices = figures(source, 0)
    rest = {"dropped_rows": source.dropped, "warnings": caveats(notices)}
    return cast("RocResult", {**found, **rest})


def _against_the_rest(source: Source) -> RocResult:
    classes, asked = source.context.model.outputs, source.request.event
    event = None if asked is None else event_level(asked, classes, "response")
    found: dict[str, RocOfEvent] = {}
    doubted: dict[Notice, list[str]] = {}
    for index, name in enumerate(classes):
        if source.scores[index].outcome.any() or name == event:
            found[name], notices = figures(source, index)
            for notice in notices:
                doubted.setdefault(notice, []).append(name)
    if not found:
        raise InputError("one_class", "No row has a case of any class.", "new_data")
    notices = [
        Notice(notice.code, f"For {listing(names)}: {notice.message}", tuple(names))
        for notice, names in doubted.items()
    ]
    if absent := tuple(name for name in classes if name not in found):
        message = f"No row has the class {listing(absent)}, so it has no curve."
        notices.append(Notice("absent_class", message, absent))
    if event is None:
        event = list(found)[-1]
        message = (
            f"'auc' and 'curve' are those of the class {quoted(event)} against the rest. 'classes' "
            "has them for every class, and 'event' chooses another for the top."
        )
        notices.append(Notice("several_classes", message, (event,)))
    return RocResult(
        **found[event],  # type: ignore[typeddict-item]  # `model_used` is added later
        classes=list(found.values()),
        mean_auc=fmean(one["auc"] for one in found.values()),
        dropped_rows=source.dropped,
        warnings=caveats(notices),
    )


ANALYSIS = Analysis(
    name="roc",
    summary="ROC curve, AUC and thresholds of a model or a score",
    request=RocRequest,
    result=RocResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    rows="curve",
    example=CHALLENGER_FIT,
)
