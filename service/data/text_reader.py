"""Deciding whether a column of text holds numbers, booleans, dates or categories."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from service.data.asking import DATE_TYPES, Ask, Reading, not_boolean, read_typed
from service.data.cells import (
    BLANKS,
    BOOLEANS,
    DECLARED_BOOLEANS,
    EXACT_INTEGERS,
    MARKERS,
    Spelling,
    spell_numbers,
)
from service.data.columns import Text
from service.engine.base.arrays import BoolArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, listing, quoted
from service.engine.frame.dates import (
    DateOrder,
    Readings,
    ambiguity,
    first_non_date,
    no_date,
    read_dates,
)
from service.engine.frame.table import Categorical, Numeric

FEW_LEVELS = 20
"""More distinct numbers than this are taken for measurements, not for the labels of a scale."""

_FIRST_DATES = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[:.\d]*(Z|[-+]\d\d:?\d\d)?)?"
    r"|\w+[-/. ]\w+,?[-/. ]\d{4}|\d{4}/\d+/\d+"
)
"""The dates that the first release knew. Among others, what it stored keeps `NA` as a category."""
_MEASUREMENT = re.compile(r"[-+<>~(]?\W?\d")


def spelling_notes(spelling: Spelling) -> tuple[str, ...]:
    notes = {
        "The decimal mark is a comma.": spelling.decimal == "," and spelling.fraction,
        "Thousands separators were removed.": spelling.grouped,
        "Percentages were divided by 100.": spelling.unit == "%",
        f"The sign {spelling.unit} was removed.": spelling.unit not in ("", "%"),
    }
    return tuple(note for note, applies in notes.items() if applies)


class TextReader:
    """Works on the distinct cells, and touches the rows only to hand out the result."""

    def __init__(self, text: Text, ask: Ask) -> None:
        self.text = text
        self.ask = ask
        self.marker = np.array([cell in MARKERS for cell in text.cells], dtype=bool)
        self.spelling = text.spelling
        self.unsettled = False
        if self.spelling.doubtful is not None and text.decimal is None:
            mark = ask.data_decimal()
            if mark == ",":
                self.spelling = spell_numbers(text.cells[text.native :], mark)
            self.unsettled = mark is None and "," in (self.spelling.doubtful or "")
        self.values = text.values(self.spelling)
        self.number: BoolArray = ~np.isnan(self.values)
        self.word: BoolArray = ~self.number & ~self.marker

    def read(self) -> Reading:
        ask = self.ask
        if ask.declared in DATE_TYPES:
            self.require_dates()
            return self.days() if ask.use == "number" else Reading(self.categories())
        if ask.declared == "category":
            return Reading(self.categories())
        if ask.declared == "boolean":
            return Reading(self.booleans(DECLARED_BOOLEANS))
        if self.is_boolean:
            return read_typed(self.booleans(BOOLEANS), ask)
        if ask.declared == "number":
            return self.numbers()
        if self.text.lists_codes and self.text.origin in ("string", "bare"):
            return self.code_lists()
        if ask.use == "number":
            return self.doubted(self.numbers(), "the model needs a number there")
        if ask.use == "category" or self.text.origin in ("factor", "ordered"):
            return self.words() if self.word.any() else self.labels()
        if not self.word.any():
            return self.numbers_or_codes()
        if self.mostly_numbers():
            raise self.not_numeric()
        return self.words()

    @cached_property
    def is_boolean(self) -> bool:
        if self.number.any() or not self.word.any() or self.text.origin == "ordered":
            return False
        return all(cell in MARKERS or cell.lower() in BOOLEANS for cell in self.text.cells)

    @cached_property
    def dates(self) -> Readings:
        """The days of each cell, NaN for a marker, in each order that makes every word a date."""
        if self.number.any():
            return {}
        words = tuple(compress(self.text.cells, self.word.tolist()))
        readings: Readings = {}
        for order, days in read_dates(words, self.known_order).items():
            readings[order] = np.full(len(self.word), np.nan)
            readings[order][self.word] = days
        return readings

    @property
    def known_order(self) -> DateOrder | None:
        return DATE_TYPES.get(self.ask.declared, self.ask.date_order)

    def require_dates(self) -> None:
        if self.dates or self.marker.all():
            return
        filled = np.flatnonzero(~self.marker)
        wrong = np.zeros_like(self.marker)
        wrong[filled[first_non_date([self.text.cells[at] for at in filled], self.known_order)]] = (
            True
        )
        cell, row = self.first(wrong) or ("", 0)
        error = self.ask.refuse("not_date", quoted(cell), row, no_date(self.known_order))
        raise error.among(self.rows(wrong), f"{quoted(self.ask.name)} is not a date.")

    @cached_property
    def long(self) -> bool:
        huge = np.flatnonzero(np.abs(self.values) >= EXACT_INTEGERS)
        return any(self.text.cells[index].lstrip("+-").isdigit() for index in huge)

    def code_lists(self) -> Reading:
        as_numbers = self.ask.use == "number"
        reading = self.numbers() if as_numbers else Reading(self.categories())
        doubt = (
            f"Column {quoted(self.ask.name)} holds cells such as "
            f"{quoted(next(cell for cell in self.text.cells if ',' in cell))}, where the comma "
            f"may separate codes or mark decimals. It was read as "
            f"{'numbers' if as_numbers else 'categories'}. "
            f'Settle it with {self.ask.setting("number")} or "category".'
        )
        return replace(reading, doubt=doubt)

    def labels(self) -> Reading:
        """Numbers that serve as categories. They stay numbers if new data would be read so."""
        spelling, text = self.spelling, self.text
        plain = not (spelling.leading_zero or self.long or self.unsettled or spelling.unit)
        if plain and (text.origin == "bare" or (text.origin == "string" and spelling.fraction)):
            return self.numbers()
        return Reading(self.categories())

    def numbers_or_codes(self) -> Reading:
        """Every cell spells a number or is missing."""
        spelling, bare = self.spelling, self.text.origin == "bare"
        if spelling.fraction or self.unsettled or not self.number.any():
            return self.doubted(self.numbers(), "one has a fraction")
        if spelling.leading_zero:
            return self.doubted(Reading(self.categories()), "one has a leading zero")
        if self.long and not bare:
            return self.doubted(Reading(self.categories()), "one is too long for a double")
        if bare or not self.ask.data_has_numbers:
            return self.doubted(self.numbers(), "the data holds no other numbers")
        return self.doubted(Reading(self.categories()), "the data sends other numbers unquoted")

    def doubted(self, reading: Reading, reason: str) -> Reading:
        as_numbers = isinstance(reading.column, Numeric)
        certain = as_numbers and self.text.origin == "bare" and self.spelling.unit != "%"
        if certain or not self.number.any():
            return reading
        name = quoted(self.ask.name)
        doubt = (
            f"Column {name} holds text that spells numbers. It was read as "
            f"{'numbers' if as_numbers else 'categories'}, because {reason}. "
            + "".join(f"{note} " for note in reading.notes)
            + f'Settle it with {self.ask.setting("number")} or "category".'
        )
        return replace(reading, doubt=doubt)

    def mostly_numbers(self) -> bool:
        """Whether the words are strays in a column of numbers."""
        distinct, counts = int(self.number.sum()), self.text.counts
        if distinct > max(FEW_LEVELS, int(self.word.sum())):
            return True
        if counts[self.number].sum() < counts[self.word].sum() or self.spelling.leading_zero:
            return False
        # Quoted on purpose, "0", "1", "2" and "3+" are the labels of a scale.
        quoted_on_purpose = self.text.origin == "string" and self.ask.data_has_numbers
        return self.spelling.fraction or not quoted_on_purpose

    def rows(self, which: BoolArray) -> IntArray:
        """The rows whose cell is one of these."""
        return np.flatnonzero(np.append(which, False)[self.text.codes])

    def first(self, which: BoolArray) -> tuple[str, int] | None:
        """The first row whose cell is one of these, with that cell."""
        rows = np.append(which, False)[self.text.codes]
        if not rows.any():
            return None
        row = int(rows.argmax())
        return self.text.cells[self.text.codes[row]], row

    def not_numeric(self) -> InputError:
        cell, row = self.first(self.word) or ("", 0)
        advice = ", where a number is expected. "
        advice += "Correct the cell, or make it missing (null, or the upload option 'missing')"
        if self.ask.declared is None and self.ask.use is None:
            advice += f"; if the column holds categories, send {self.ask.setting('category')}"
        error = self.ask.refuse("not_numeric", f"the text {quoted(cell)}", row, advice + ".")
        return error.among(self.rows(self.word), f"{quoted(self.ask.name)} is not a number.")

    def days(self) -> Reading:
        if not self.dates:
            return Reading(Numeric(np.full(len(self.text.codes), np.nan)))
        (order, values), *rivals = self.dates.items()
        if rivals:
            cell, row = self.first(self.word & (values != rivals[-1][1])) or ("", 0)
            raise self.ask.refuse("ambiguous_date", quoted(cell), row, ambiguity(self.ask.name))
        days = Numeric(np.append(values, np.nan)[self.text.codes], order)
        note = f"The dates of {quoted(self.ask.name)} were read as days since 1970-01-01."
        return Reading(days, None if self.ask.declared else note, (note,))

    def numbers(self) -> Reading:
        if self.dates:
            return self.days()
        if self.known_order is not None and self.word.any():
            self.require_dates()
        if self.text.counts[self.word].any():
            raise self.not_numeric()
        if self.unsettled:
            cell, row = self.first(np.array(["," in cell for cell in self.text.cells])) or ("", 0)
            advice = (
                ", where the comma may mark decimals or thousands. Upload the data with the "
                "option 'decimal' set to ',' or '.', or send plain numbers."
            )
            raise self.ask.refuse("ambiguous_number", quoted(cell), row, advice)
        column = Numeric(np.append(self.values, np.nan)[self.text.codes])
        notes = spelling_notes(self.spelling)
        if self.long:
            notes += ("Integers past 2^53 are rounded as numbers, and exact as categories.",)
        return Reading(column, notes=notes, exact=not self.long)

    def booleans(self, spellings: Mapping[str, int]) -> Categorical:
        cells = self.text.cells
        codes = np.array([spellings.get(cell.lower(), -1) for cell in cells], dtype=np.int32)
        codes[self.values == 0], codes[self.values == 1] = 0, 1
        wrong = (codes < 0) & ~self.marker
        if (first := self.first(wrong)) is not None:
            raise not_boolean(first[0], self.rows(wrong), self.ask)
        return Categorical.of_booleans(np.append(codes, -1)[self.text.codes])

    def categories(self) -> Categorical:
        text = self.text
        numeric = self.number.any() and not self.word.any()
        declared = text.origin in ("factor", "ordered") and not numeric
        dated = self.dates and (
            text.lenient
            or self.ask.declared in DATE_TYPES
            or all(map(_FIRST_DATES.fullmatch, compress(text.cells, self.word)))
        )
        missing = MARKERS if (numeric or dated) and not declared else BLANKS
        used = zip(text.cells, self.values.tolist(), text.counts.tolist(), strict=True)
        value_of = {cell: value for cell, value, count in used if count and cell not in missing}
        levels = list(value_of)
        if text.origin != "ordered":
            levels.sort()
            if numeric:
                levels.sort(key=value_of.__getitem__)
        index = {level: code for code, level in enumerate(levels)}
        recode = np.array([*(index.get(cell, -1) for cell in text.cells), -1], dtype=np.int32)
        order = next(iter(self.dates)) if len(self.dates) == 1 else self.known_order
        return Categorical(recode[text.codes], tuple(levels), date_order=order)

    def words(self) -> Reading:
        column = self.categories()
        if self.text.origin in ("factor", "ordered"):
            return Reading(column)
        # "None" is too common a category to ask about.
        kept = [quoted(x) for x in column.levels if x in MARKERS and x.lower() != "none"]
        doubt = None if self.ask.use == "category" else self.suspicion(column)
        if kept and doubt is None:
            doubt = (
                f"keeps {listing(kept)} as a category. If that means a missing value, send null, "
                "or upload the data with the option 'missing'. Otherwise confirm it with "
                f"{self.ask.setting('category')}."
            )
        return Reading(column, doubt and f"Column {quoted(self.ask.name)} {doubt}")

    def suspicion(self, column: Categorical) -> str | None:
        """Why the caller may not have meant these words as categories."""
        read = f"and was read as {len(column.levels) + self.text.unlisted:,} categories."
        if self.dates:
            return (
                f"holds dates, {read} For days since 1970-01-01, put it inside as.numeric() or "
                f"send {self.ask.setting('number')}. year(), month() and weekdays() give its parts."
            )
        confirm = f"Correct the cells, or confirm it with {self.ask.setting('category')}."
        counts = self.text.counts
        varied = self.number.sum() > self.word.sum()
        if self.text.native or varied or counts[self.number].sum() >= counts[self.word].sum():
            word = self.first(self.word) or ("", 0)
            return f"mixes numbers with text such as {quoted(word[0])}, {read} {confirm}"
        levels = column.levels
        if len(levels) > FEW_LEVELS and all(map(_MEASUREMENT.match, levels[:FEW_LEVELS])):
            return f"holds text such as {quoted(levels[0])}, {read} {confirm}"
        return None
