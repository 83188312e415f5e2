"""The report's tables, from the analyses that apply to the model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import orjson

from service.analyses.core.results import to_json
from service.engine.base.errors import InputError
from service.plots.source import Source
from service.plots.text import percent, printable
from service.web.tables import Table, facts, of_any, of_records

Json = dict[str, Any]

_TEST_NAMES = {"lr": "a likelihood-ratio", "f": "an F", "wald": "a Wald", "score": "a score"}
# Each test's name, and what a small p-value suggests.
_FIT_TESTS = {
    "deviance": ("Deviance", "Lack of fit, or overdispersion"),
    "pearson": ("Pearson's χ²", "Lack of fit, or overdispersion"),
    "min_chi_square": ("Minimum χ²", "Lack of fit"),
    "hosmer_lemeshow": ("Hosmer-Lemeshow", "Miscalibrated probabilities"),
    "osius_rojek": ("Osius-Rojek", "Lack of fit"),
    "stukel": ("Stukel", "A wrong link"),
    "overdispersion": ("Cameron-Trivedi", "Overdispersion"),
    "overdispersion_quadratic": ("Cameron-Trivedi, quadratic", "Overdispersion"),
    "overdispersion_lr": ("Against the negative binomial", "Overdispersion"),
    "outlier_test": ("Largest residual (Bonferroni)", "An outlier"),
    "shapiro_wilk": ("Shapiro-Wilk", "Errors that are not normal"),
    "anderson_darling": ("Anderson-Darling", "Errors that are not normal"),
    "breusch_pagan": ("Breusch-Pagan", "Unequal variances"),
    "durbin_watson": ("Durbin-Watson", "Correlation between neighbouring rows"),
}


@dataclass
class Section:
    title: str
    tables: list[Table] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    """Warnings about this section's numbers alone."""


@dataclass
class Findings:
    """Runs analyses for the report, and remembers what had to be left out."""

    source: Source
    most_seconds: float
    left_out: list[str] = field(default_factory=list)

    def of(self, name: str, title: str, **options: Any) -> Json:
        """The analysis's JSON; empty if it does not apply or would take too long."""
        try:
            if name != "fit" and self.source.check(name, **options) > self.most_seconds:
                self.left_out.append(title)
                return {}
            result: Json = as_json(_without_matrix(self.source.run(name, **options)))
        except InputError as error:
            if name == "fit":
                raise
            if error.code == "too_much_memory":
                self.left_out.append(title)
            return {}
        return result


def as_json(value: Any) -> Any:
    """As a caller would get it: lists for arrays, and None for what is undefined."""
    return orjson.loads(to_json(value))


def _without_matrix(result: Mapping[str, Any]) -> Json:
    return {key: item for key, item in result.items() if key != "covariance_matrix"}


def sections(findings: Findings) -> Iterator[Section]:
    fit = findings.of("fit", "The fit")
    basis = findings.source.basis_terms
    if rows := [row for row in fit["coefficients"] if row["term"] not in basis]:
        yield Section("Coefficients", list(_coefficients(findings, rows)))
    progress = fit["convergence"] if fit["convergence"]["iterations"] else {}
    yield Section("Summary of the fit", facts=facts({**fit["summary"], **progress}))
    if details := list(of_any("", fit.get("details"))):
        yield Section("Details of this model", details)
    if fit["coefficients"] and (anova := findings.of("anova", "The deviance table")):
        yield from _deviance(anova)
    goodness = findings.of("goodness-of-fit", "The tests of fit")
    diagnostics = findings.of("diagnostics", "The diagnostic tests")
    tests = _tests({**goodness, **diagnostics})
    tests.caveats = _caveats(goodness) + _caveats(diagnostics)
    if tests.tables or tests.facts:
        yield tests


def _caveats(result: Json) -> list[str]:
    """`sparse_data` explains why a test has no p-value, and such a test is not shown."""
    found = result.get("warnings", ())
    silent = (result.get("deviance") or {"p_value": 0})["p_value"] is None
    return [
        printable(item["message"])
        for item in found
        if not (silent and item["code"] == "sparse_data")
    ]


def _coefficients(findings: Findings, rows: list[Json]) -> Iterator[Table]:
    source = findings.source
    model = source.context.wald_model
    level = percent(source.level)
    limits = {"conf_low": f"Lower {level}", "conf_high": f"Upper {level}"}
    letter = "t" if math.isfinite(model.wald_df) else "z"
    headings = {"term": "", "estimate": "", "std_error": "", "statistic": letter, "p_value": ""}

    # The numbers of an infinite estimate are only where the iteration happened to stop.
    words = {row["term"]: "not estimable" for row in rows if row["estimate"] is None}
    words |= dict.fromkeys(source.infinite_terms, "infinite")
    robust = model.covariance_root is not None and source.context.model is not model
    note = "Wald tests and intervals" + (", with sandwich standard errors." if robust else ".")
    yield of_records(
        "", _in_words(rows, words), headings | limits, "" if model.covariance_root is None else note
    )
    if source.ratio_name:
        ratios = findings.of("fit", "The ratios", exponentiate=True)["coefficients"]
        if slopes := [row for row in ratios if source.is_slope(row["term"])]:
            headings = {"term": "", "estimate": source.ratio_name, **limits}
            yield of_records("Exponentiated", _in_words(slopes, words), headings)


def _in_words(rows: list[Json], words: Mapping[str, str]) -> list[Json]:
    return [
        {"term": row["term"], "estimate": words[row["term"]]} if row["term"] in words else row
        for row in rows
    ]


def _deviance(anova: Json) -> Iterator[Section]:
    if not any(row["term"] != "NULL" for row in anova["table"]):
        return
    keys = ("term", "df", "deviance", "df_residual", "residual_deviance", "statistic", "p_value")
    headings = dict.fromkeys(keys, "") | {"statistic": "F" if "df_denominator" in anova else "χ²"}
    rows = [
        {**row, "term": "(no terms)"} if at == 0 and row["term"] == "NULL" else row
        for at, row in enumerate(anova["table"])
    ]
    note = f"Terms are added in order, each with {_TEST_NAMES[anova['test']]} test."
    yield Section("Deviance table", [of_records("", rows, headings, note)], caveats=_caveats(anova))


def _tests(found: Json) -> Section:
    section = Section("Tests of fit")
    rows = [
        {"test": name, **found[key], "meaning": meaning}
        for key, (name, meaning) in _FIT_TESTS.items()
        if found.get(key) and found[key]["p_value"] is not None
    ]
    if rows:
        headings = dict.fromkeys(("test", "statistic", "df", "p_value"), "")
        section.tables.append(
            of_records("", rows, headings | {"meaning": "A small p-value suggests"})
        )
    if len(found.get("vif", ())) > 1:
        headings = {
            "term": "",
            "df": "",
            "gvif": "",
            "adjusted_gvif": "Inflation of the std. error",
        }
        section.tables.append(of_records("Collinearity", found["vif"], headings))
    shares = found.get("pseudo_r2") or {}
    numbers = {
        "deviance_explained": found.get("deviance_explained"),
        "McFadden's R²": shares.get("mcfadden"),
        "Nagelkerke's R²": shares.get("nagelkerke"),
        "condition_number": found.get("condition_number"),
    }
    section.facts = facts(numbers)
    return section
