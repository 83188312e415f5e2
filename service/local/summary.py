"""A result's JSON as text for a terminal or a notebook."""

import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_MOST_ROWS = 20
_LONG_DETAILS = 60
"""A table in a fit's details that has more rows, as that of many groups' effects, is cut short."""
_LONGEST_LIST = 8
"""More numbers than this in one cell are a curve, which is for a chart."""
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_STARS_LEGEND = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1"
_FIT_PARTS = ("coefficients", "summary", "covariance_matrix", "dropped_rows", "convergence")
_NAMING = ("formula", "type", "family", "link")
_COVARIANCE = ("covariance", "cluster", "strata", "time")
_SCALES = (
    "Estimates and limits are exponentiated. The standard error is that of the estimate before\n"
    "exponentiating, so it is on the log scale."
)
_SUMMARY_LINES = (
    "    Null deviance: {null_deviance} on {df_null} degrees of freedom",
    "Residual deviance: {deviance} on {df_residual} degrees of freedom",
    "Residual standard error: {sigma}",
    "R-squared: {r_squared}, adjusted: {adj_r_squared}",
    "F statistic: {f_statistic}, p-value: {f_p_value}",
    "Dispersion: {dispersion}",
    "Theta: {theta}, standard error: {theta_std_error}",
    "Variance power: {variance_power}, standard error: {variance_power_std_error}",
    "Log-likelihood: {log_likelihood}, AIC: {aic}, BIC: {bic}",
    "Observations: {n_obs}",
)


def harmless(text: str) -> str:
    """With escapes for the characters that move a terminal's cursor or reorder its text."""
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in text
    )


def render(result: Mapping[str, Any], request: Mapping[str, Any], hint: str) -> str:
    """`hint` says where to find the rows of a long table that are left out."""
    blocks = [list(_heading(request, result.get("model") or {}))]
    rest = {name: value for name, value in result.items() if name != "warnings"}
    if request.get("group_by"):
        blocks, rest = blocks + [_group(group, request, hint) for group in result["groups"]], {}
    elif all(part in result for part in _FIT_PARTS):
        blocks += [_coefficients(result["coefficients"], request), list(_fit_summary(result))]
        if event := result["response"].get("event"):
            blocks[0].append(harmless(f"Event: {event}"))
        told = (*_FIT_PARTS, "model", "response", "inputs")
        rest = {name: value for name, value in rest.items() if name not in told}
        if "trace" in result["convergence"]:
            rest = {"trace": result["convergence"]["trace"], **rest}
    blocks += _sections(rest, "", hint)
    blocks.append([line for warning in all_warnings(result) for line in _warning(warning)])
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _group(group: Mapping[str, Any], request: Mapping[str, Any], hint: str) -> list[str]:
    values = ", ".join(f"{name} = {value}" for name, value in group["at"].items())
    title = harmless(f"== {values} ==")
    if error := group.get("error"):
        return [title, harmless(f"Error ({error['code']}): {error['detail']}")]
    result = {name: value for name, value in group.items() if name != "at"}
    return [title, render(result, {**request, "model": None, "group_by": None}, hint).rstrip()]


def _heading(request: Mapping[str, Any], fitted: Mapping[str, Any]) -> Iterator[str]:
    """What was asked for, and the type, family and link that this came to."""
    if not (model := request.get("model")):
        return
    shown = {name: fitted.get(name) or model.get(name) for name in _NAMING}
    shown |= {name: value for name, value in model.items() if name not in _NAMING}
    shown |= {name: request[name] for name in _COVARIANCE if request.get(name) is not None}
    for name, value in shown.items():
        if value is not None:
            yield f"{harmless(name).replace('_', ' ').capitalize()}: {_cell(name, value)}"


def all_warnings(result: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Its own, and those of the analyses that it includes."""
    parts = [result, *(value for value in result.values() if isinstance(value, dict))]
    found = (warning for part in parts for warning in part.get("warnings", ()))
    return list({warning["message"]: warning for warning in found}.values())


def _warning(warning: Mapping[str, Any]) -> list[str]:
    text = harmless(f"Warning ({warning['code']}): {warning['message']}")
    return textwrap.wrap(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def _coefficients(rows: Sequence[Mapping[str, Any]], request: Mapping[str, Any]) -> list[str]:
    if not rows:
        return []
    tail = 50 * (1 - float(request.get("level", 0.95)))
    exponentiated = bool(request.get("exponentiate"))
    titles = {
        "term": "",
        "estimate": "exp(Estimate)" if exponentiated else "Estimate",
        "std_error": "Std. Error (log scale)" if exponentiated else "Std. Error",
        "conf_low": f"{tail:.4g} %",
        "conf_high": f"{100 - tail:.6g} %",
        "statistic": "Statistic",
        "p_value": "p-value",
    }
    if all(row["std_error"] is None for row in rows):
        titles = {name: titles[name] for name in ("term", "estimate")}
    columns = [(title, _cells(name, [row[name] for row in rows])) for name, title in titles.items()]
    stars = [_stars(row["p_value"]) for row in rows]
    legend = ["---", _STARS_LEGEND] if any(stars) else []
    legend += [_SCALES] * (exponentiated and "std_error" in titles)
    return ["Coefficients:", *_aligned([*columns, ("", stars)], {0, len(columns)}), *legend]


def _stars(p_value: float | None) -> str:
    return next((stars for bound, stars in _STARS if p_value is not None and p_value < bound), "")


def _fit_summary(result: Mapping[str, Any]) -> Iterator[str]:
    summary = result["summary"]
    left = {name: _cell(name, value) for name, value in summary.items() if value is not None}
    for line in _SUMMARY_LINES:
        names = [part.partition("}")[0] for part in line.split("{")[1:]]
        if all(name in left for name in names):
            yield line.format_map({name: left.pop(name) for name in names})
    yield from (f"{name}: {text}" for name, text in left.items())
    convergence = result["convergence"]
    outcome = "converged" if convergence["converged"] else "NOT converged"
    if convergence["iterations"] or not convergence["converged"]:
        yield f"Iterations: {convergence['iterations']} ({outcome})"


def _sections(value: Mapping[str, Any], prefix: str, hint: str) -> list[list[str]]:
    """Any result: its single values first, then a titled block for each of its tables."""
    singles, blocks = [], []
    for name, item in value.items():
        title = harmless(prefix + name)
        if name == "warnings" or item is None or item in ([], {}):
            continue
        if columns := _as_columns(item):
            n_rows = len(next(iter(columns.values())))
            is_long = isinstance(item, dict) or (prefix == "details." and n_rows > _LONG_DETAILS)
            shown = min(n_rows, _MOST_ROWS) if is_long else n_rows
            blocks.append([f"{title}:", *_table(columns, shown, hint)])
        elif isinstance(item, dict) and any(isinstance(x, list | dict) for x in item.values()):
            blocks += _sections(item, f"{prefix}{name}.", hint)
        else:
            singles.append(f"{title}: {_cell(name, item)}")
    return [singles, *blocks]


def _as_columns(item: Any) -> dict[str, list[Any]] | None:
    if isinstance(item, list) and all(isinstance(row, dict) for row in item):
        names = dict.fromkeys(name for row in item for name in row)
        return {name: [row.get(name) for row in item] for name in names}
    if isinstance(item, dict) and all(isinstance(column, list) for column in item.values()):
        flat = not any(isinstance(column[0], list | dict) for column in item.values() if column)
        return item if flat and len(set(map(len, item.values()))) == 1 else None
    return None


def _table(columns: Mapping[str, list[Any]], shown: int, hint: str) -> list[str]:
    cells: list[tuple[str, list[str]]] = []
    words, left_out = set(), []
    for name, values in columns.items():
        if any(map(_is_curve, values[:shown])):
            left_out.append(f"the column {harmless(name)}")
            continue
        if str in map(type, values[:shown]):
            words.add(len(cells))
        cells.append((harmless(name), _cells(name, values[:shown])))
    if more := len(next(iter(columns.values()))) - shown:
        left_out.insert(0, f"{more:,} more rows")
    return _aligned(cells, words) + [f"... and {', '.join(left_out)}; {hint}."] * bool(left_out)


def _is_curve(cell: Any) -> bool:
    if isinstance(cell, dict):
        return any(map(_is_curve, cell.values()))
    return isinstance(cell, list) and len(cell) > _LONGEST_LIST and float in map(type, cell)


def _cells(name: str, values: Sequence[Any]) -> list[str]:
    """Numbers share their decimal places, unless they differ too much in size."""
    sizes = [abs(value) for value in values if isinstance(value, float) and value]
    if name.endswith("p_value") or not sizes or min(sizes) < 1e-4 or max(sizes) >= 1e7:
        return [_cell(name, value) for value in values]
    if all(size.is_integer() for size in sizes):
        return [_cell(name, value) for value in values]
    places = max(4 - int(f"{min(sizes):e}".partition("e")[2]), 1)
    return [
        f"{value:.{min(places, 7)}f}" if isinstance(value, float) else _cell(name, value)
        for value in values
    ]


def _cell(name: str, value: Any) -> str:
    if value is None:
        return "NA"
    if isinstance(value, float):
        if name.endswith("p_value"):
            return "<2e-16" if value < 2e-16 else f"{value:.3g}"
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    if isinstance(value, dict):
        return ", ".join(f"{harmless(key)} {_cell(key, item)}" for key, item in value.items())
    if isinstance(value, list):
        more = [f"... {len(value) - _MOST_ROWS:,} more"] if len(value) > _MOST_ROWS else []
        return f"[{', '.join([_cell(name, item) for item in value[:_MOST_ROWS]] + more)}]"
    return harmless(str(value))


def _aligned(columns: Sequence[tuple[str, list[str]]], to_left: set[int]) -> list[str]:
    padded = []
    for at, (title, cells) in enumerate(columns):
        texts = [title, *cells]
        width = max(map(_width, texts))
        gaps = [" " * (width - _width(text)) for text in texts]
        pairs = zip(texts, gaps, strict=True)
        padded.append([text + gap if at in to_left else gap + text for text, gap in pairs])
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]


def _width(text: str) -> int:
    """East Asian characters take two places on a terminal."""
    return len(text) + sum(unicodedata.east_asian_width(character) in "WF" for character in text)
