"""The results of a bootstrap or a cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from service.plots.canvas import Axis, Figure, Panel, floats
from service.plots.declaration import Chart, ChartOptions, chosen_panels
from service.plots.source import Source, refuse
from service.plots.text import distinct_labels, number, percent
from service.plots.thinning import thin

_METRICS = {
    "mean_deviance": "Mean deviance",
    "mse": "Mean squared error",
    "auc": "AUC",
    "accuracy": "Accuracy",
}


def _histograms(source: Source) -> dict[str, Mapping[str, Any]]:
    found = source.job_result("bootstrap")[1].get("histograms", ())
    return {item["term"]: item for item in found if sum(item["counts"])}


def _check_bootstrap(source: Source, options: ChartOptions) -> float:
    if not _histograms(source):
        raise refuse("The job has no replicates to draw.")
    chosen_panels([*_histograms(source)], options)
    return 0.0


def _bootstrap(source: Source, options: ChartOptions) -> Figure:
    result, histograms = source.job_result("bootstrap")[1], _histograms(source)
    intervals = {row["term"]: row for row in result["intervals"]}
    terms = chosen_panels([*histograms], options)[0]
    panels, outside = [], 0
    for term in terms:
        histogram, row = histograms[term], intervals[term]
        edges, counts = floats(histogram["edges"]), histogram["counts"]
        panel = Panel(Axis(term), Axis("Replicates", (0, 1.05 * max(counts))))
        panel.add("rect", "bars", x=edges[:-1], x2=edges[1:], y=[0] * len(counts), y2=counts)
        for style, keys in (("reference", ("conf_low", "conf_high")), ("trend", ("estimate",))):
            values = floats([row[key] for key in keys])
            panel.add("rule", style, x=values[(values >= edges[0]) & (values <= edges[-1])])
        panels.append(panel)
        outside = max(outside, histogram["below"] + histogram["above"])
    counted = result["replicates"]
    notes = [
        f"{counted['used']:,} replicates"
        + (f"; {counted['failed']:,} more failed." if counted["failed"] else "."),
        f"Orange is the estimate, and dashes are the {percent(result['level'])} limits.",
        f"Beyond an axis: at most {outside:,}." if outside else "",
        f"{len(terms)} of {len(intervals):,} terms." if len(terms) < len(intervals) else "",
    ]
    return Figure("Bootstrap distributions", panels, notes)


def _check_folds(source: Source, _options: ChartOptions) -> float:
    if not any(
        fold["mean_deviance"] is not None
        for fold in source.job_result("cross-validation")[1]["folds"]
    ):
        raise refuse("The result lists no folds.")
    return 0.0


def _folds(source: Source, _options: ChartOptions) -> Figure:
    result = source.job_result("cross-validation")[1]
    models = result.get("models") or [result]
    names = distinct_labels((f"{at}: {item.get('formula')}" for at, item in enumerate(models)), 18)
    keys = [key for key in _METRICS if result["metrics"].get(key) is not None]
    if "auc" in keys or result["metrics"]["mse"] == result["metrics"]["mean_deviance"]:
        keys = [key for key in keys if key != "mse"]
    panels = []
    for key in keys[:2]:
        several = len(models) > 1
        panel = Panel(Axis("Model", labels=names) if several else Axis("Fold"), Axis(_METRICS[key]))
        for name, model in zip(names, models, strict=True):
            y, pooled = (
                floats([fold.get(key) for fold in model["folds"]]),
                model["metrics"].get(key),
            )
            shown = thin(np.arange(len(y), dtype=np.float64), y)
            panel.add(
                "circle",
                "estimate" if len(y) <= 30 else "points",
                x=[name] * len(shown) if several else shown,
                y=y[shown],
            )
            if several:
                panel.add(
                    {"type": "tick", "size": 24, "thickness": 3}, "trend", x=[name], y=[pooled]
                )
            else:
                panel.add("rule", "trend", y=[pooled])
        panels.append(panel)
    pooled = ", ".join(f"{_METRICS[key]} {number(result['metrics'][key])}" for key in keys[:2])
    lead = "A point for each fold; orange is the value over all held-out rows."
    return Figure("Cross-validation", panels, [lead, f"{pooled}." if len(models) == 1 else ""])


CHARTS = (
    Chart(
        "bootstrap",
        "Bootstrap distributions",
        "The estimates from resampled data. A lopsided or lumpy histogram means that Wald "
        "intervals should not be trusted.",
        _bootstrap,
        _check_bootstrap,
        ("term", "max_terms"),
    ),
    Chart(
        "cross-validation",
        "Cross-validation",
        "How well the model predicts rows that it was not fitted to, fold by fold.",
        _folds,
        _check_folds,
    ),
)
