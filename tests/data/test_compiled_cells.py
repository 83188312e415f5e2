"""The compiled splitter gives up, or gives what pyarrow and Python's `float` give."""

import os
from decimal import ROUND_DOWN, ROUND_UP, Context, Decimal

import numpy as np
import pyarrow as pa
import pytest

from service.data import blocks
from service.data.blocks import BlockSplitter
from service.data.cell_runs import Numbers, run_numbers

pytestmark = pytest.mark.skipif(
    not (blocks.compiled or os.environ.get("CI")), reason="the splitter was not built"
)

DECIMALS = ["0", "-0", "-0.0", "12", "1.", "0.50", "-3.25", "999999999999999", "", "NA"]
OTHERS = [
    *("07", "-07", "00.5", ".5", "-", "+1", "1e3", " 1", "1 ", "1.2.3", "1-2", "N", "NAN", "-NA"),
    *("9007199254740993", "0.1234567890123456", "é", "1\0", '5" pipe', "\ufeff1", "1,5"),
    *("1e-", "1e-5", "10E-1", "1.e-2", "1e-0400", "1e-28", "0.98765432109876543210", "1e-2.5"),
    *('"1"', '"NA"', '""', '""""', '"a""b"', '"a,;\r\nb"', '"a"b', '"open', ' "a"'),
]


def splitter(delimiter=",", width=3, bare_na_is_null=False, decimal="."):
    return BlockSplitter(delimiter, width, bare_na_is_null, True, decimal, None)


def facts(numbers):
    bits = np.where(np.isnan(numbers.values), np.nan, numbers.values).tobytes()
    return bits, numbers.missing, numbers.whole, numbers.leading_zero


def agrees(split, rows):
    """Whether it took the rows."""
    if (columns := split.by_compiled(rows, 0)) is None:
        return False
    for own, cells in zip(columns, split.by_arrow(rows, 0), strict=True):
        if isinstance(own, Numbers):
            assert facts(own) == facts(run_numbers(cells, split.decimal)), rows
        else:
            own.validate(full=True)
            assert own.to_pylist() == cells.to_pylist(), rows
    return True


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t."])
def test_awkward_cells(delimiter, decimal):
    random, taken = np.random.default_rng(0), 0
    for _ in range(400):
        width, end = int(random.integers(1, 4)), ["\n", "\r\n", "\n\n"][random.integers(3)]
        cells = np.array(DECIMALS, object)[random.integers(len(DECIMALS), size=(4, width))]
        cells.flat[random.integers(cells.size, size=2)] = OTHERS[random.integers(len(OTHERS))]
        text = "".join(end + delimiter.join(row) for row in cells) + end * random.integers(2)
        split = splitter(delimiter, width, bool(random.integers(2)), decimal)
        taken += agrees(split, text.replace(".", decimal).encode())
    assert taken > 300


def test_any_bytes():
    random, letters = np.random.default_rng(1), np.frombuffer(b'01-.e,,\n\r"NA \0', np.uint8)
    texts = (b"\n" + random.choice(letters, random.integers(12)).tobytes() for _ in range(1000))
    assert sum(agrees(splitter(width=2), text) for text in texts) > 60


def test_decimals_are_correctly_rounded():
    random = np.random.default_rng(2)
    digits = map(str, random.integers(1, 10 ** random.integers(1, 16, 20_000)))
    cells = [f"{x[: (at := random.integers(len(x)) + 1)]}.{x[at:]}" for x in digits]
    (numbers,) = splitter(width=1).by_compiled("\n".join(["", *cells]).encode(), 0)
    assert numbers.values.tolist() == list(map(float, cells))


def test_long_decimals_are_correctly_rounded_also_beside_a_tie():
    random = np.random.default_rng(3)
    doubles = random.uniform(1, 10, 10_000) * 10.0 ** random.integers(-8, 14, 10_000)
    ties = [Decimal(x) + Decimal(np.spacing(x)) / 2 for x in doubles.tolist()]
    cells = [*map(repr, doubles.tolist()), "0e-27", "-0.000000000000000000"]
    for rounding in (ROUND_DOWN, ROUND_UP):
        cells += (f"{Context(19, rounding).plus(tie):f}" for tie in ties)
    (numbers,) = splitter(width=1).by_compiled("\n".join(["", *cells]).encode(), 0)
    assert numbers.values.tobytes() == np.array(list(map(float, cells))).tobytes()


@pytest.mark.parametrize("rows", [b"\n1,2", b"\n1,2,3,4", b'\n1,2,"3\n'])
def test_rows_that_are_not_whole_are_left(rows):
    assert splitter().by_compiled(rows, 0) is None


def test_only_the_column_with_a_word_is_text():
    numbers, words = splitter(width=2).by_compiled(b'\n1,2\n3,"a"', 0)
    assert (numbers.values.tolist(), words) == ([1, 3], pa.array(["2", "a"]))
