"""Columns that are described and stored without being loaded give what the plain way gives."""

import re
import tempfile
from dataclasses import replace
from itertools import product

import numpy as np
import pyarrow as pa
import pytest

from service.data import FileOptions, read_file, stand_ins
from service.data.cell_runs import Cells, Run
from service.data.columns import LazySources, of_list
from service.data.dataset import Dataset
from service.data.files import read_content
from service.data.joining import joined, renumbered
from service.data.manifest import segments
from service.data.many_words import ListedWords
from service.data.spill import Spill
from service.data.stored import read_column
from service.data.strings import of_strings
from service.data.survey import Survey
from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.frame.dates import read_dates
from tests.support.awkward_columns import plain as contents

N = 90
TIMES = [f"2024-03-{1 + at % 28:02} 10:{at % 60:02}:07" for at in range(N)]
COLUMNS = {
    "times": (TIMES, True),
    "times and markers": (["NA", None, "", *TIMES, "NA", TIMES[0]], True),
    "one is no date": ([*TIMES, "2024-13-01 00:00:00", "NA"], False),
    "ids": ([f"ü_{at}" for at in range(N)] + ["NA", "None", "", None], True),
    "measurements": ([f"{at} kg" for at in range(N)], True),
    "dressed": ([f"{at} USD" for at in range(N)], False),
    "one is a number": ([*TIMES, "3"], False),
    "alike once trimmed": ([*TIMES, TIMES[0] + " "], False),
    "numbers": ([None, *range(N), None], False),
}


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("name", COLUMNS)
def test_the_description_and_the_stored_bytes(name, on_disk, monkeypatch):
    for module in ("similar", "many_words"):
        monkeypatch.setattr(f"service.data.{module}.MOST_LEVELS", 30)
    monkeypatch.setattr("service.data.survey.is_large", lambda _: True)
    monkeypatch.setattr("service.data.manifest.PART_ROWS", 40)
    cells, stands_in = COLUMNS[name]
    quick = plain = Dataset.of({"x": of_list(cells)}, len(cells))
    with tempfile.TemporaryFile() as file:
        if on_disk:
            kept = Spill(file.fileno(), DEFAULT_LIMITS).keep(plain.sources["x"], len(cells))
            quick = replace(plain, sources=LazySources({"x": kept}))
        survey = Survey.of(quick)
        form = list(segments(quick, survey))
    assert bool(survey.words) == stands_in
    monkeypatch.setattr("service.data.many_words.many_words", lambda *_: None)
    assert replace(survey, words=set()) == Survey.of(plain)
    assert form == list(segments(plain, Survey.of(plain)))


LISTED = {
    "times": (TIMES, True),
    "repeats": (["NA", "", *TIMES, *[TIMES[0]] * 25, *["NA"] * 40, " " + TIMES[1]], True),
    "a leap day": ([*TIMES, "2024-02-29", "NA"], True),
    "no leap day": ([*TIMES, "2025-02-29", "NA"], False),
    "day first": ([f"{1 + at % 28}/3/2024 10:{at % 60:02}" for at in range(N)] + ["NA"], True),
    "ids": ([f"u\u0308_{at}" for at in range(N)] + ["ü_1", "a", "NA", "None", ""], True),
    "alike but for a few bytes": ([f"{'a' * 9}{at:02}{'a' * 60}" for at in range(N)], True),
    "one is a number": ([*TIMES, "3"], False),
    "most repeat": (TIMES * 3, False),
}


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("name", LISTED)
def test_a_column_of_a_csv_that_is_not_coded(name, quote, monkeypatch):
    for module in ("similar", "many_words"):
        monkeypatch.setattr(f"service.data.{module}.MOST_LEVELS", 30)
    monkeypatch.setattr("service.data.many_words._TRIED_CELLS", 30)
    monkeypatch.setattr("service.data.content.STEP_BYTES", 1000)
    monkeypatch.setattr("service.data.manifest.PART_ROWS", 200 if quote else 40)
    cells, listed = LISTED[name]
    # Among quoted words, an NA without quotes is a null.
    cells = [x if x == "NA" else quote + x + quote for x in ("x", *cells)]
    content = "".join(f"{x},{at % 3 if at else 'y'}\n" for at, x in enumerate(cells)).encode()
    plain = read_file(content)
    expected = Survey.of(plain)
    monkeypatch.setattr("service.data.survey.is_large", lambda _: True)
    with tempfile.TemporaryFile() as file:
        spill = Spill(file.fileno(), DEFAULT_LIMITS)
        quick = read_content(spill.add(content), FileOptions(), DEFAULT_LIMITS, spill=spill)
        assert isinstance(quick.sources.loaders["x"], ListedWords) == listed
        assert quick.rows() == plain.rows()
        survey = Survey.of(quick)
        form = list(segments(quick, survey))[:-2]
    assert (survey.columns, survey.doubts) == (expected.columns, expected.doubts)
    runs = list(map(read_column, form[: len(form) // 2]))
    stored = replace(plain, sources={"x": joined(runs, [len(run.codes) for run in runs])})
    for use in (None, "category"):
        own, wanted = (data.read("x", use=use) for data in (stored, plain))
        assert (contents(own.column), own.doubt) == (contents(wanted.column), wanted.doubt)


def test_words_are_counted_exactly_whatever_their_hashes(monkeypatch):
    words = [f"w{at}" for at in np.random.default_rng(0).integers(400, size=600)]
    cells = Cells([Run.of(pa.array(words[at : at + 250]), None) for at in (0, 250, 500)])
    for hashes in (stand_ins._hashes, lambda words: np.zeros(len(words), np.uint64)):
        monkeypatch.setattr(stand_ins, "_hashes", hashes)
        found = stand_ins.stand_in(cells, of_list(["a"]), None)
        assert found.n_distinct == len(set(words))
        assert list(found.text.cells) == sorted(set(words))[:21]


def test_what_is_surely_a_date_is_read_as_one():
    days = [f"2023-{month:02}-{day:02}" for month, day in product(range(14), range(33))]
    sure = list(filter(re.compile(stand_ins._SURE_DATE).match, days))
    assert len(sure) == 365
    times = product("T ", ["00", "23", "24"], [":59", ":60", ":00:59.123456789", ":00:60"])
    zones = ["", "Z", " UTC", "+01", "-0130", "+01:30"]
    moments = [f"1000-12-31{''.join(time)}{zone}" for time, zone in product(times, zones)]
    sure += filter(re.compile(stand_ins._SURE_DATE).match, moments)
    assert len(sure) == 365 + 48
    assert read_dates(sure)


def test_strings_in_many_chunks_are_those_of_a_list(monkeypatch):
    monkeypatch.setattr("service.data.strings._WAITING_BYTES", 0)
    pool = [None, "", "a", " a\t", "\0b\x1a", "e\u0301", "\u00a0é\ufeff", "\x1c", "\x1cé", *TIMES]
    cells = [pool[at] for at in np.random.default_rng(0).integers(len(pool), size=900)]
    chunks = [[None], [], *(cells[at : at + 50] for at in range(0, 900, 50)), []]
    text, plain = (
        of_strings(pa.chunked_array(chunks, pa.string()), "string"),
        of_list([None, *cells]),
    )
    assert text.cells == plain.cells
    assert text.codes.tolist() == plain.codes.tolist()


@pytest.mark.parametrize("repeats", [1, 9])
def test_renumbering_by_sorting_and_by_counting(repeats):
    codes, used = renumbered(np.array([7, -1, 2, 7] * repeats, np.int32))
    assert (codes.tolist(), used.tolist()) == ([1, -1, 0, 1] * repeats, [2, 7])
