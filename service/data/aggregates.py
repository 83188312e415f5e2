"""How strongly a row's numbers show it to be the sum, the mean or the like of other rows."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from service.engine.base.arrays import FloatArray

Statistic = Callable[[FloatArray], float]


def _sd(values: FloatArray) -> float:
    return float(values.std(ddof=1))


_TOTAL = (
    r"(sub|grand)?-?tota(ls?|le|li|les|ux|al|is|lt)|sum|summe|summa|suma|somme|somma|soma|som"
    r"|(ins)?gesamt(summe|ergebnis)?|zwischensumme|ergebnis|razem|ogółem|celkem|spolu|összesen"
    r"|yhteensä|i alt|toplam|ukupno|jumlah|итого|всего|сумма|разом|σύνολο|合计|合計|总计|總計|総計"
    r"|小计|小計|計|합계|총계|소계|المجموع|all|overall|ensemble"
)
_MEAN = (
    r"mean|averages?|avg|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde?|średnia"
    r"|průměr|medel(värde)?|среднее|平均值?|평균"
)
_SD = r"sd|s\.d|st(d|andard)?\.? ?dev(iation)?|std|standardabweichung|[eé]cart[- ]type|标准差"
_NAMED: dict[str, tuple[Statistic, ...]] = {
    r"sem?|s\.e|st(d|andard)\.? ?err(or)?": (lambda values: _sd(values) / len(values) ** 0.5,),
    _SD: (_sd, np.std),
    _MEAN: (np.mean,),
    r"median[ae]?|médiane|50%": (np.median,),
    r"q1|25%": (lambda values: float(np.quantile(values, 0.25)),),
    r"q3|75%": (lambda values: float(np.quantile(values, 0.75)),),
    r"var(iance)?|varianz": (lambda values: _sd(values) ** 2, np.var),
    r"min(imum)?": (np.min,),
    r"max(imum)?": (np.max,),
    r"n|count|anzahl": (len,),
    # A row of totals shows the mean where a sum would make no sense.
    _TOTAL: (np.sum, np.mean),
}
_LABELS = {
    re.compile(rf"^\W*({words})(?!\w)|(?<!\w)({words})\W*$", re.IGNORECASE): statistics
    for words, statistics in _NAMED.items()
}
TOTAL = re.compile(rf"^\W*({_TOTAL})(?!\w)|(?<!\w)({_TOTAL})\W*$", re.IGNORECASE)
STATISTICS = tuple(dict.fromkeys(s for named in _NAMED.values() for s in named))
_LONGEST_LABEL = 60

_MISMATCH = 5.0
"""What a column that disagrees costs. It is little, since totals stand beside rates and years."""
_MOST_DECIMALS = 9
_SUMMATION_ERROR = 1e-9
"""Relative. A spreadsheet adds in another order, and prints about ten digits."""


def statistics_named(label: str) -> tuple[Statistic, ...]:
    """What a label such as `Mean` or `North total` says that its row holds."""
    if len(label) > _LONGEST_LABEL:
        return ()
    return tuple(s for words, named in _LABELS.items() if words.search(label) for s in named)


def coincidence(
    row: FloatArray, others: Iterable[FloatArray], statistics: Sequence[Statistic], rounded: bool
) -> tuple[float, float]:
    """Roughly the chance that a real row agrees so well, and the share of columns that agree.

    `others` are the table's columns. With `rounded`, a total may have been taken
    before its parts were rounded.
    """
    chances: dict[float, float] = {}  # by value, so that a copy of a column adds no evidence
    agreeing = disagreeing = 0
    for value, column in zip(row.tolist(), others, strict=True):
        values = column[np.isfinite(column)]
        if not np.isfinite(value) or len(values) < 2:
            continue
        with np.errstate(all="ignore"):
            found = [_chance(value, values, statistic, rounded) for statistic in statistics]
        if matches := [chance for chance in found if chance is not None]:
            chances[value] = min(matches)
            agreeing += 1
        else:
            disagreeing += 1
    if not agreeing:
        return 1.0, 0.0
    log_chance = np.log(list(chances.values())).sum() + disagreeing * np.log(_MISMATCH)
    return float(np.exp(min(log_chance, 0))), agreeing / (agreeing + disagreeing)


def _chance(value: float, values: FloatArray, statistic: Statistic, rounded: bool) -> float | None:
    """The width of the agreement over that of the column, times a heavy tail beyond its range."""
    unit, parts = _last_place(np.array([value])), _last_place(values[:200])
    is_sum = statistic is np.sum
    if abs(value) < (10 if rounded else 100) * unit:
        unit = min(unit, parts)  # 3 is 3.0 with its zero left off, not 3.4 rounded
    allowed = unit / 2 + _SUMMATION_ERROR * abs(value)
    if is_sum and rounded:
        # Three standard deviations of a sum of rounding errors, each uniform over one last place.
        allowed += min(3 * parts * (len(values) / 12) ** 0.5, abs(value) / 50)
    error = abs(value - statistic(values))
    if not error <= allowed:
        return None
    low, high = values.min(), values.max()
    spread = high - low + parts
    beyond = max(value - high, low - value, 0)
    chance = (unit + 2 * error) / spread * (spread / (spread + beyond)) ** 3
    return float(np.clip(max(chance, np.mean(values == value)), np.finfo(float).tiny, 1))


def _last_place(values: FloatArray) -> float:
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(values, values.round(decimals), rtol=1e-12, atol=0):
            return 10.0**-decimals
    return 10.0**-_MOST_DECIMALS * min(float(np.abs(values).max()), 1)
