"""`glm-service fit`: a file and a formula in, a summary out, with no server."""

import argparse
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from service.cli.startup import load_settings, prepare_process
from service.local.summary import harmless, render

if TYPE_CHECKING:
    from service.analyses.core.catalogue import Call
    from service.data import Dataset, FileOptions
    from service.engine.base.limits import Limits

# Values are checked where a request's are, so each flag only names its field.
_MODEL_FLAGS = {
    "family": "gaussian (default), binomial, poisson, gamma, negative_binomial, ...",
    "link": "logit, probit, log, ...; the family's usual one by default",
    "type": "the model type: glm (default), gam (default with a smooth), ordinal, ...",
    "weights": "prior weights: a column, or an expression such as 1/x^2",
    "frequency_weights": "counts of equal rows: a column or an expression",
    "sampling_weights": "a survey's weights: a column or an expression",
    "offset": "a column or an expression to add to the linear predictor",
    "subset": "the rows to fit, such as 'age >= 18'",
    "estimator": "ml (default), bias_reduced or min_chi_square",
    "theta": "the negative binomial's theta; estimated by default",
    "variance_power": "the power for tweedie and quasi; for tweedie also 'estimate'",
}
_ANALYSIS_FLAGS = {
    "level": "the confidence level; 0.95 by default",
    "covariance": "model (default), HC0 to HC3, or HAC",
    "cluster": "a column whose groups of rows may be correlated",
    "strata": "the column of a survey's strata",
    "lag": "for HAC: how many periods apart rows may be correlated",
    "time": "for HAC: the column that orders the rows",
    "seed": "makes resampling repeatable",
}
_FILE_FLAGS = {
    "format": "csv, tsv, json, jsonl, parquet, arrow, excel, stata, spss or sas",
    "encoding": "such as utf-8 or cp1251",
    "delimiter": "a character, or tab, space, comma, semicolon or pipe",
    "decimal": "the decimal mark: . or ,",
    "thousands": "the thousands separator: , or .",
    "header_row": "the row that names the columns, from 1; 0 for none",
    "skip_rows": "rows to leave out below the header",
    "skip_footer": "rows to leave out at the end",
    "sheet": "a sheet's name, or its number from 1",
    "member": "the file to read in a zip or tar archive",
    "json_path": "the keys that lead to the table in JSON, as in result.records",
    "orient": "columns or index: what the outer keys of a JSON object of objects name",
    "value_labels": "labels (default) or codes, for Stata and SPSS",
    "types": "as in zip:category,price:number",
    "missing": "more cells that mean a missing value, as in unknown,-999",
}


def power(text: str) -> float | str:
    return text if text == "estimate" else float(text)


_NUMBERS: dict[str, Callable[[str], object]] = {
    "theta": float,
    "variance_power": power,
    "level": float,
    "seed": int,
    "lag": int,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the data, or - for standard input")
    parser.add_argument("formula", metavar="FORMULA", nargs="?", help="such as 'y ~ x + log(dose)'")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print what the service would answer")
    output.add_argument("--csv", action="store_true", help="print the result's per-row table")

    parser.add_argument("--report", metavar="FILE", help="also write the model's report, as HTML")
    parser.add_argument(
        "--plot",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "FILE"),
        help="also write a chart, such as coefficients or roc, as .svg, .png or .json; may repeat",
    )
    parser.add_argument(
        "--plot-options", type=_json_object, default={}, metavar="JSON", help="of those charts"
    )

    model = _add_flags(parser, "the model", _MODEL_FLAGS)
    model.add_argument(
        "--model", type=_json_object, default={}, metavar="JSON", help="any other of its fields"
    )
    analysis = _add_flags(parser, "the analysis", _ANALYSIS_FLAGS)
    analysis.add_argument(
        "--exponentiate",
        action="store_true",
        help="odds or rate ratios; standard errors stay on the log scale",
    )
    analysis.add_argument(
        "--analysis", default="fit", metavar="NAME", help="fit (default), anova, predict, roc, ..."
    )
    analysis.add_argument(
        "--group-by", action="append", metavar="COLUMN", help="a model for each value; may repeat"
    )
    analysis.add_argument("--new-data", metavar="FILE", help="rows to predict or validate on")
    analysis.add_argument(
        "--options", type=_json_object, default={}, metavar="JSON", help="any other of its options"
    )
    _add_flags(parser, "the file, where its content leaves doubt", _FILE_FLAGS)


def _add_flags(parser: argparse.ArgumentParser, title: str, flags: dict[str, str]) -> Any:
    group = parser.add_argument_group(title)
    for name, meaning in flags.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=_NUMBERS.get(name, str), metavar="VALUE", help=meaning)
    return group


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise argparse.ArgumentTypeError(f"not valid JSON: {error}") from None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError("not a JSON object")
    return value


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings()
    prepare_process(settings)
    from service.engine.base.errors import InputError

    try:
        sys.stdout.buffer.write(answer(arguments, settings.limits))
        sys.stdout.buffer.flush()
    except InputError as error:
        print(f"glm-service: {harmless(error.detail)}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # `| head` has seen enough; Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


def answer(arguments: argparse.Namespace, limits: "Limits") -> bytes:
    from service.analyses.core.catalogue import Call, analyses
    from service.analyses.core.context import Environment
    from service.analyses.core.results import caveats, to_json
    from service.engine.base.errors import InputError, quoted, suggestion

    name = arguments.analysis
    if name not in analyses():
        detail = f"There is no analysis {quoted(name)}. {suggestion(name, analyses())}"
        raise InputError("not_found", detail)
    analysis = analyses()[name]
    if arguments.csv and analysis.rows is None:
        raise InputError("invalid_field", f"{quoted(name)} has no per-row table for --csv.")
    if name == "fit" and arguments.formula is None and "formula" not in arguments.model:
        raise InputError("missing_field", "Give a formula after the file, such as 'y ~ x'.")
    body = _request(arguments, limits)
    call = Call(analysis, body, Environment(limits))
    result = call.run()
    if arguments.plot or arguments.report:
        _write_pictures(arguments, call)
    result["warnings"] = caveats(body["data"].notices) + result["warnings"]
    if arguments.json:
        return to_json(result) + b"\n"
    if arguments.csv:
        return _as_csv(result, analysis.rows or "")
    text = render(json.loads(to_json(result)), body, "--json gives all")
    return text.encode(sys.stdout.encoding or "utf-8", "backslashreplace")


def _write_pictures(arguments: argparse.Namespace, call: "Call") -> None:
    from service.analyses.core.requests import ModelRequest
    from service.engine.base.errors import InputError
    from service.local.calls import holding
    from service.local.pictures import chart_format, plot, write_report
    from service.plots.source import Source

    request = call.request
    if not (isinstance(request, ModelRequest) and request.model and request.has_one_fit()):
        detail = "--plot and --report show one model: give a formula, and no --group-by."
        raise InputError("unsupported", detail)
    for _, path in arguments.plot:
        chart_format(path)
    held = holding(call.context.to_save(baseline=False), limits=call.context.limits)
    source = Source.of_model("0", held, request.level)
    options, exponentiated = arguments.plot_options, getattr(request, "exponentiate", False)
    charts = [(plot(source, name, options, exponentiated), path) for name, path in arguments.plot]
    try:
        for chart, path in charts:
            chart.save(path)
        if path := arguments.report:
            write_report(source, path)
    except OSError as error:
        raise InputError("invalid_file", f"Cannot write {path}: {error.strerror}.") from None


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _request(arguments: argparse.Namespace, limits: "Limits") -> dict[str, Any]:
    from pydantic import ValidationError

    from service.analyses.core.validation import explain
    from service.data import FileOptions

    try:
        options = FileOptions(**_given(arguments, *_FILE_FLAGS))
    except ValidationError as error:
        raise explain(error, FileOptions) from None
    body = arguments.options | _given(arguments, "group_by", *_ANALYSIS_FLAGS)
    if arguments.exponentiate:
        body["exponentiate"] = True
    if model := arguments.model | _given(arguments, "formula", *_MODEL_FLAGS):
        body["model"] = model
    body["data"] = _read(arguments.file, options, limits)
    if arguments.new_data is not None:
        shared = FileOptions(**_given(arguments, "decimal", "thousands", "missing"))
        body["new_data"] = _read(arguments.new_data, shared, limits)
    return dict(body)


def _read(path: str, options: "FileOptions", limits: "Limits") -> "Dataset":
    from service.data import read_file
    from service.engine.base.errors import InputError

    try:
        with sys.stdin.buffer if path == "-" else Path(path).open("rb") as file:
            content = file.read(limits.body_bytes + 1)
    except OSError as error:
        raise InputError("invalid_file", f"Cannot read {path}: {error.strerror}.") from None
    return read_file(content, options, limits)


def _as_csv(result: dict[str, Any], key: str) -> bytes:
    from service.data.export import to_csv
    from service.engine.base.errors import InputError

    if result.get(key) is None:
        raise InputError("invalid_field", f"With these options the result has no '{key}' table.")
    for warning in result["warnings"]:
        print(f"Warning ({warning['code']}): {harmless(warning['message'])}", file=sys.stderr)
    return to_csv(result[key])
