"""Deciding the type of a column for one request."""

from dataclasses import replace

from service.data.asking import Ask, Reading, read_typed
from service.data.columns import Source, Text, Unusable
from service.data.similar import similar_levels
from service.data.text_reader import TextReader
from service.engine.base.errors import quoted
from service.engine.frame.table import Numeric


def read_column(source: Source, ask: Ask) -> Reading:
    if isinstance(source, Text):
        reading = _dressed_numbers(source, ask) or TextReader(source, ask).read()
        if isinstance(reading.column, Numeric):
            return reading
        return replace(reading, similar=similar_levels(ask.name, reading.column.levels))
    if isinstance(source, Unusable):
        advice = ". A cell must be a number, a string, a boolean or null."
        raise ask.refuse("invalid_cell", source.holds, source.row, advice)
    return read_typed(source, ask)


def _dressed_numbers(text: Text, ask: Ask) -> Reading | None:
    """Numbers among dashes, footnote marks and the like, unless they are wanted as they stand."""
    wanted = ask.declared or ask.use
    if wanted not in (None, "number") or text.undressed is None:
        return None
    bare, found = text.undressed
    if wanted is None and found.may_be_labels:
        return None
    reading = TextReader(bare, ask).read()
    if not isinstance(reading.column, Numeric):
        return None
    notes, doubt = (*found.notes, *reading.notes), reading.doubt
    if found.guessed and ask.declared is None:
        doubt = (
            f"Column {quoted(ask.name)} was read as numbers. {' '.join(notes)} "
            f'Settle it with {ask.setting("number")} or "category".'
        )
    return replace(reading, doubt=doubt, notes=notes)
