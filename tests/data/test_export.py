import csv
import io

import numpy as np
import pyarrow as pa

from service.data.export import to_arrow, to_csv

TABLE = {
    "row": np.array([0, 2]),
    "fit": np.array([0.1 + 0.2, -np.inf]),
    "class": ["a", None],
    "dfbeta": {"(Intercept)": np.array([np.nan, -1.5])},
}


def parsed(content, delimiter=","):
    return list(csv.reader(io.StringIO(content.decode(), newline=""), delimiter=delimiter))


def test_csv_keeps_every_digit_and_leaves_undefined_values_empty():
    assert parsed(to_csv(TABLE)) == [
        ["row", "fit", "class", "dfbeta.(Intercept)"],
        ["0", "0.30000000000000004", "a", ""],
        ["2", "", "", "-1.5"],
    ]


def test_arrow():
    stream = pa.ipc.open_stream(to_arrow(TABLE, metadata={"warnings": "[]"})).read_all()
    assert stream.schema.metadata == {b"warnings": b"[]"}
    assert stream.equals(pa.ipc.open_file(to_arrow(TABLE, file=True)).read_all())
    assert stream.to_pydict() == {
        "row": [0, 2],
        "fit": [0.1 + 0.2, None],
        "class": ["a", None],
        "dfbeta.(Intercept)": [None, -1.5],
    }


def test_a_spreadsheet_finds_no_formula():
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "a;=1", 'a"\n=1']
    content = to_csv({"n": range(len(formulas)), "=name": formulas})
    for delimiter in ",;\t":
        cells = [cell.strip() for row in parsed(content, delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert parsed(to_csv({"level": ["-1", "a-b", "=1"]})) == [["level"], ["-1"], ["a-b"], ["'=1"]]
