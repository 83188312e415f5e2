"""Rows among a table's data that are not data: totals, means and the like, and notes below."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from service.data.aggregates import STATISTICS, TOTAL, Statistic, coincidence, statistics_named
from service.data.cells import Row, is_number
from service.data.grid import EDGE, Ends, Grid
from service.data.notes import count_notes, notes_notice
from service.data.options import FileOptions
from service.engine.base.deadline import checked
from service.engine.base.errors import Notice, listing, quoted

_LONGEST_BLOCK = 12
"""The most rows of statistics that are looked for at one end."""
_FEW_CELLS = 20_000
"""In a table up to this size, every row is searched for a subtotal's label."""

# The largest chance of coincidence at which a row is left out. The less its label says, the more
# its numbers must; tests/data/test_summaries.py counts the real rows that these would drop.
_IF_NAMED, _IF_BLANK, _IF_ORDINARY = 0.05, 1e-3, 1e-6
_WORTH_A_WARNING = 1e-3

_PLAIN_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|totale|totaal", re.IGNORECASE)


def rows_to_leave_out(grid: Grid, options: FileOptions) -> tuple[list[int], tuple[Notice, ...]]:
    """Their places, and warnings on them and on rows that were kept in doubt."""
    n_rows, notices = grid.n_rows, []
    if options.skip_footer is None and grid.width > 1:
        tail = grid.rows(max(n_rows - 2 * EDGE, 0), n_rows)
        if count := count_notes(tail):
            n_rows -= count
            notices.append(notes_notice(tail[-count], count))
    search = _Search(grid, n_rows, options)
    search.run()
    return [*sorted(search.found), *range(n_rows, grid.n_rows)], (*search.notices(), *notices)


class _Search(Ends):
    """Reads whole columns only when a row at one of the ends gives a reason to."""

    def __init__(self, grid: Grid, n_rows: int, options: FileOptions) -> None:
        super().__init__(grid, n_rows, options)
        self.top, self.bottom = options.skip_rows is None, options.skip_footer is None
        self.doubted: set[int] = set()

    def run(self) -> None:
        if self.n < 2 or not (self.top or self.bottom):
            return
        ends = [self.block(range(self.n - 1, 0, -1)) if self.bottom else []]
        ends.append(self.block(range(self.n - 1 - len(ends[0]))) if self.top else [])
        if self.columns:
            if self.bottom:
                self.find_subtotals()
            named = [*ends[0], *ends[1]]
            self.found.update([at for at in named if self.is_plain_total(at, named)])
            for block in ends:
                self.judge_named(block, named)
            if self.bottom:
                self.judge_tail()
            self.judge_unnamed()
        if self.bottom:
            self.judge_last_total()

    def block(self, places: range) -> list[int]:
        """The rows at one end whose labels name statistics, and are not among the categories."""
        block: list[int] = []
        for at in places[:_LONGEST_BLOCK]:
            label = self.label(at)
            if not label or sum(label in row for row in self.rows.values()) > 1:
                break
            block.append(at)
        return block

    def judge_named(self, block: list[int], named: list[int]) -> None:
        # The innermost labels may be data: a person called Max above the totals.
        for size in range(len(block), 0, -1):
            rows = [at for at in block[:size] if at not in self.found]
            if not rows:
                break
            rest = [at for at in named if at not in block]
            for aside in ([*rows, *rest], rows) if rest else (rows,):
                evidence = [
                    self.agreement(at, aside, statistics_named(self.label(at))) for at in rows
                ]
                chance = np.prod([chance for chance, _ in evidence])
                if chance < _IF_NAMED and self.is_borne_out(rows[-1], *evidence[-1]):
                    self.found.update(rows)
                    return
        self.doubted.update(at for at in block if self.is_plainly_named(at))

    def is_plain_total(self, at: int, named: list[int]) -> bool:
        """A `Total` may exceed the sum of the rows shown, if some were filtered or suppressed."""
        if not _PLAIN_TOTAL.fullmatch(self.label(at)):
            return False
        row, others = self.beside(at, named)
        with np.errstate(all="ignore"):
            large = row > np.maximum(others.max(axis=1, initial=0), others.sum(axis=1) * 0.99)
        return others.shape[1] > 2 and 2 * int(large.sum()) > int(np.isfinite(row).sum())

    def judge_tail(self) -> None:
        """A statistic of all the rows above it, under a name or none, and the rows that follow."""
        if self.n - 1 in self.found:
            return
        for start in range(max(self.n - _LONGEST_BLOCK, 3), self.n - 1):
            label, places = self.label(start), range(start, self.n)
            if not (label or self.lacks_label(start)) or any(map(self.recurs, places)):
                continue
            named = statistics_named(label) or (np.sum, np.mean)
            chance, share = self.agreement(start, places, named)
            below = {at: self.agreement(at, places, STATISTICS) for at in places[1:]}
            agreeing = {at: p for at, (p, agree) in below.items() if agree == 1 and p < _IF_NAMED}
            limit = _IF_BLANK if any(map(self.label, places)) else _IF_ORDINARY
            if share >= 0.5 and chance * np.prod(list(agreeing.values())) < limit:
                self.found.update([start, *agreeing])
                self.doubted.update(below)
                return

    def is_borne_out(self, at: int, chance: float, share: float) -> bool:
        """Names such as Max and N are common, so there most columns must agree."""
        return share > 0.5 or chance < (_IF_NAMED if TOTAL.search(self.label(at)) else _IF_BLANK)

    def is_plainly_named(self, at: int) -> bool:
        label = self.label(at)
        alone = self.words(at) == [label] and len(label.split()) == 1 and len(label) > 3
        return alone and bool({np.sum, np.mean} & set(statistics_named(label)))

    def judge_last_total(self) -> None:
        """A last `Total` needs no exact sum: rows may have been filtered out, or a rate weighted.

        It stays only if its numbers look like any other row's, as those of the oil company do.
        """
        at = self.n - 1
        label = next(filter(None, self.rows[at]), "")
        if at in self.found or not _PLAIN_TOTAL.fullmatch(label):
            return
        if not any(map(is_number, self.rows[at])) or not self.block(range(at, at + 1)):
            return
        if self.rows[at].index(label) in self.columns:
            self.found.add(at)
            return
        near_mean: list[bool] = []
        for value, column in zip(self.numbers(at), self.others([at]), strict=True):
            values = column[np.isfinite(column)]
            if np.isfinite(value) and len(values) > 2:
                with np.errstate(all="ignore"):
                    if value > values.max() and value > values.sum() / 2:
                        near_mean = []
                        break
                    near_mean.append(abs(value - values.mean()) <= values.std() / 2)
        (self.found if all(near_mean) else self.doubted).add(at)

    def agreement(
        self, at: int, aside: Sequence[int], statistics: Sequence[Statistic], rounded: bool = True
    ) -> tuple[float, float]:
        """The `coincidence` of a row with these statistics of the rows that are not aside."""
        return coincidence(self.numbers(at), self.others(aside), statistics, rounded)

    def judge_unnamed(self) -> None:
        """A sum under no label, or under one such as `World`; and a mean under none."""
        inner = [at for at in self.seen if at not in self.found]
        if len(inner) < 4:
            return
        for at in inner[-1:] * self.bottom + inner[:1] * self.top:
            blank = self.lacks_label(at)
            if not (blank or (self.stands_out(at) and self.may_be_sum(at))):
                continue
            chance, share = self.agreement(at, [at], [np.sum], blank)
            means = self.agreement(at, [at], [np.mean])
            is_mean = blank and means[1] == 1
            is_sum = share >= 0.5 and chance < (_IF_BLANK if blank else _IF_ORDINARY)
            if is_sum or (is_mean and means[0] < _IF_ORDINARY):
                self.found.add(at)
            elif min(chance, means[0] if is_mean else 1) < _WORTH_A_WARNING:
                self.doubted.add(at)

    def find_subtotals(self) -> None:
        """Rows labelled as totals, most of which sum the rows above them, or else those below."""
        inner = self.seen[1:-1]
        small = self.n * self.grid.width <= _FEW_CELLS
        if not small and not any(TOTAL.search(self.label(at)) for at in inner):
            return
        rows = dict(self.rows)
        if self.last > self.first:
            step = max(_FEW_CELLS // self.grid.width, 1)
            for start in checked(range(self.first, self.last, step)):
                some = self.grid.rows(start, min(start + step, self.last))
                rows |= {at: row for at, row in enumerate(some, start) if self.is_total(row)}
        places = sorted(at for at, row in rows.items() if self.is_total(row))
        if not any(0 < at < self.n - 1 for at in places):
            return
        bounds = [-1, *places, self.n]
        above = [slice(start + 1, at) for start, at in zip(bounds, places, strict=False)]
        below = [slice(at + 1, end) for at, end in zip(places, bounds[2:], strict=True)]
        for groups in (above, below):
            chances = {
                at: self.sums(at, group)
                for at, group in zip(places, groups, strict=True)
                if group.stop > group.start
            }
            sums = {at: chance for at, chance in chances.items() if chance is not None}
            if 2 * len(sums) > len(chances) and np.prod(list(sums.values())) < _IF_BLANK:
                self.found.update(sums)
                self.doubted.update(chances)
                self.rows = rows
                return

    def is_total(self, row: Row) -> bool:
        return any(TOTAL.search(row[at][:80]) for at in (self.word_columns or [0])[:3])

    def sums(self, at: int, group: slice) -> float | None:
        row, parts = self.numbers(at), self.runs(group)
        if group.stop - group.start == 1:
            return 1.0 if (row == self.numbers(group.start)).any() else None
        chance, share = coincidence(row, parts, [np.sum], True)
        return chance if share >= 0.5 or chance < _IF_BLANK else None

    def notices(self) -> list[Notice]:
        leading = next(at for at in range(self.n + 1) if at not in self.found) if self.top else 0
        doubted = self.doubted - self.found
        messages = [
            (range(leading), "were left out. 'skip_rows' 0 keeps them"),
            (self.found - set(range(leading)), "were left out. 'skip_footer' 0 keeps them"),
        ]
        notices = [
            Notice("skipped_rows", f"Rows that sum up the others {end}: {self.named(rows)}.")
            for rows, end in messages
            if rows
        ]
        if doubted:
            message = (
                f"Rows that may sum up the others were kept as data: {self.named(doubted)}. "
                "'skip_footer' leaves out rows at the end, and 'skip_rows' at the top; 0 confirms "
                "that they are data."
            )
            notices.append(Notice("summary_rows", message))
        return notices

    def named(self, rows: Collection[int]) -> str:
        names = []
        for at in sorted(rows):
            label = self.label(at) or next(iter(self.words(at)), "")
            names.append(f"{quoted(label, 40) if label else 'no label'} (data row {at})")
        return listing(names)
