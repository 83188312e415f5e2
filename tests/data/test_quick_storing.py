"""Columns that are described and stored without being loaded give what the plain way gives."""

import tempfile
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from service.data.columns import LazySources, of_list
from service.data.dataset import Dataset
from service.data.joining import renumbered
from service.data.manifest import segments
from service.data.many_words import ManyWords
from service.data.spill import Spill
from service.data.strings import of_strings
from service.data.survey import Survey
from service.engine.base.limits import DEFAULT_LIMITS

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
    monkeypatch.setattr(ManyWords, "of", lambda *_: None)
    assert replace(survey, words=set()) == Survey.of(plain)
    assert form == list(segments(plain, Survey.of(plain)))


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
