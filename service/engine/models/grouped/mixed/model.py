"""A fitted mixed model: its degrees of freedom and its predictions."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.deadline import checked
from service.engine.base.errors import Notice, listing, quoted
from service.engine.frame.table import Table
from service.engine.models.glm.model import LinkModel
from service.engine.models.grouped.mixed.blocks import Layout
from service.engine.models.grouped.mixed.details import GroupEffect, MixedDetails
from service.engine.models.grouped.mixed.groups import Grouping
from service.engine.numerics.distributions import critical_value, critical_values
from service.engine.numerics.long_arrays import BLOCK_ROWS
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Prediction, PredictOptions, refusal

NO_VARIANCE = 1e-13
"""A contrast with less than this share of the largest variance repeats the others."""
REACH, SPACING = 8.0, 0.4
"""The trapezoid rule for an average over normal effects goes this many standard deviations out,
in steps of at most this much in both η and the deviations. Its error is then under 1e-9."""
MOST_NODES = 2000


class _Rows(NamedTuple):
    eta: FloatArray
    weights: FloatArray
    """∂η/∂β."""
    known: FloatArray
    """The variance of the effects of fitted groups."""
    new: FloatArray
    """That of the others."""
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class MixedModel(LinkModel, stored_as="MixedModel"):
    """The effects are b = `loading` u, with u standard normal. `mean_function` has them at 0."""

    groupings: tuple[Grouping, ...]
    layout: Layout
    loading: FloatArray
    modes: FloatArray
    inverse: tuple[FloatArray, ...]
    """The strips of the covariance of u, given the data and the coefficients."""
    pulls: FloatArray
    """−∂û/∂β."""
    covariance_slopes: FloatArray
    """How the coefficients' covariance moves with each independent error of the variances."""
    details: MixedDetails

    @property
    def spans(self) -> list[slice]:
        """Each grouping's part of `loading`."""
        return [slice(*ends) for ends in pairwise(self.layout.firsts)]

    def combination_df(self, weights: FloatArray) -> FloatArray:
        """Satterthwaite's 2v²/Var(v), for each row's variance v."""
        if math.isinf(self.wald_df):
            return np.full(len(weights), math.inf)
        assert self.covariance_root is not None
        variance = ((weights @ self.covariance_root) ** 2).sum(axis=1)
        with np.errstate(all="ignore"):
            each = (((weights @ one) * weights).sum(axis=1) for one in self.covariance_slopes)
            df = 2 / sum((slope / variance) ** 2 for slope in each)
        return np.asarray(np.where(np.isfinite(df), df, self.wald_df))

    def joint_df(self, weights: FloatArray) -> float:
        """Matches the mean of F, over independent contrasts (Fai and Cornelius 1996)."""
        assert self.covariance_root is not None
        spread = weights @ self.covariance_root
        if not (spread.size and np.isfinite(spread).all()) or math.isinf(self.wald_df):
            return self.wald_df
        axes, sizes, _ = np.linalg.svd(spread, full_matrices=False)
        each = self.combination_df(axes.T[sizes > NO_VARIANCE * sizes[0]] @ weights)
        if len(each) < 2 or each.min() <= 2:
            return float(each.min(initial=math.inf)) if len(each) else self.wald_df
        return float(2 + 1 / np.mean(1 / (each - 2)))

    def df_of(self, columns: IntArray, absent: IntArray | None = None) -> float:
        assert self.covariance_root is not None
        root, weights = self.covariance_root, np.eye(len(self.names))[columns]
        if absent is not None and len(absent) and np.isfinite(root).all():
            lengths = np.where(self.std_errors[absent] > 0, self.std_errors[absent], 1.0)
            given = np.linalg.lstsq(root[absent].T / lengths, root[columns].T)[0]
            weights[:, absent] = -given.T / lengths
        return self.joint_df(weights)

    def describe(self, level: float) -> MixedDetails:
        effects: list[GroupEffect] = []
        critical, layout = critical_value(level), self.layout
        blocks = layout.split(self.modes), layout.diagonal(self.inverse)
        for grouping, span, modes, spread in zip(self.groupings, self.spans, *blocks, strict=True):
            loading, levels = self.loading[span, span], [":".join(key) for key in grouping.keys]
            for name, row in zip(grouping.names, loading, strict=True):
                values, errors = modes @ row, np.sqrt(spread @ row @ row)
                limits = values - critical * errors, values + critical * errors
                numbers = np.array([values, errors, *limits])
                for start in checked(range(0, len(levels), BLOCK_ROWS)):
                    some = slice(start, start + BLOCK_ROWS)
                    names = repeat(grouping.label), levels[some], repeat(name)
                    effects += map(GroupEffect, *names, *numbers[:, some].tolist())
        return replace(
            self.details,
            variances=tuple(one.at(level) for one in self.details.variances),
            correlations=tuple(one.at(level) for one in self.details.correlations),
            group_effects=tuple(effects),
        )

    def loaded(self, table: Table) -> FloatArray:
        """What multiplies u, as columns × rows."""
        return self.loading.T @ np.vstack([one.values(table) for one in self.groupings])

    def _known(self, table: Table) -> tuple[list[IntArray], FloatArray, list[IntArray]]:
        """Each row's groups, `loaded` with zeros for new ones, and the effects in it."""
        codes = [one.codes(table) for one in self.groupings]
        known = self.loaded(table) * [codes[owner] >= 0 for owner in self.layout.owners]
        return codes, known, self.layout.effects([np.maximum(own, 0) for own in codes])

    def group_effects(self, table: Table) -> FloatArray:
        """Zb, as columns × rows."""
        _, known, effects = self._known(table)
        return np.asarray(known * self.modes[np.array(effects)])

    def linear_predictor(self, table: Table) -> FloatArray:
        return np.asarray(super().linear_predictor(table) + self.group_effects(table).sum(axis=0))

    @property
    def expected_notices(self) -> tuple[Notice, ...]:
        message = (
            "These are for a typical group, whose random effects are 0. 'predict' gives a fitted "
            "group's own predictions, and averages over the groups."
        )
        return (Notice("typical_group", message),)

    def over_groups(self) -> "MixedModel":
        designs = [self.design, *(one for each in self.groupings for one in each.designs)]
        read = {name for design in designs for name in design.columns}
        for offset in self.spec.expressions(self.inputs, "offset"):
            read.update(offset.columns)
        return replace(self, inputs=tuple(name for name in self.inputs if name in read))

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """Limits allow for the error of the coefficients and of the effects (Henderson 1975)."""
        assert self.covariance_root is not None
        weights, link, own = self.matrix(table).dense(), self.link, options.groups == "own"
        eta = weights @ self.known_coefficients + self.offset(table)
        between, zeros = (self.loaded(table) ** 2).sum(axis=0), np.zeros(len(eta))
        single = options.interval == "prediction"
        if own:
            rows = self._in_groups(table, eta, weights)
        else:
            rows = _Rows(eta, weights, zeros, between * (single and options.groups == "averaged"))
        eta, notices = rows.eta, rows.notices
        fixed = ((rows.weights @ self.covariance_root) ** 2).sum(axis=1)
        error = np.sqrt(fixed + rows.known + rows.new * own)
        within = rows.known
        if single and link.name == "identity":
            within = within + self.dispersion / self._new_weights(table)
        df = self._prediction_df(rows, fixed, within)
        margin = critical_values(options.level, df) * np.sqrt(fixed + within + rows.new)
        found = Prediction(eta, error, eta - margin, eta + margin, notices)
        if link.name == "identity":
            return found
        if options.scale == "response" and options.groups == "averaged":
            found = self._averaged(eta, error, margin, between)
        elif options.scale == "response":
            means, (low, high) = link.inverse(eta), link.interval(eta, margin)
            notices += self._range_notices(table, means)
            found = Prediction(means, error * np.abs(link.derivative(eta)), low, high, notices)
        if single and rows.new.any():
            reason = "beyond the gaussian family it needs a fitted group, or a typical one"
            raise refusal("A prediction interval", self.spec, Lack(reason, "interval"))
        return self.for_new_responses(found, table, options, self.dispersion) if single else found

    def _prediction_df(self, rows: _Rows, fixed: FloatArray, within: FloatArray) -> FloatArray:
        """Welch's rule over the parts of the variance, with G − 1 df for a new group's."""
        own = self.combination_df(rows.weights)
        if math.isinf(self.wald_df):
            return own
        total, fewest = fixed + within + rows.new, min(self.layout.sizes) - 1
        with np.errstate(all="ignore"):
            # The coefficients' variance and a new group's rest on the same estimate.
            shared = (fixed / np.sqrt(own) + rows.new / math.sqrt(fewest)) / total
            df = 1 / (shared**2 + (within / total) ** 2 / self.wald_df)
        return np.asarray(np.where(total > 0, df, self.wald_df))

    def _in_groups(self, table: Table, eta: FloatArray, weights: FloatArray) -> _Rows:
        layout, (codes, known, effects) = self.layout, self._known(table)
        for own, at in zip(known, effects, strict=True):
            eta = eta + own * self.modes[at]
            weights = weights - own[:, None] * self.pulls[at]
        variance = np.zeros(len(eta))
        for first, second, strip, places in layout.pairs(effects):
            term = known[first] * known[second] * self.inverse[strip].ravel()[places]
            inner, outer = layout.owners[first], layout.owners[second]
            if inner < outer < layout.chain:  # a row may put a group under another parent
                term *= layout.ancestors[inner][outer - inner - 1][codes[inner]] == codes[outer]
            variance += term if first == second else 2 * term
        new = ((self.loaded(table) - known) ** 2).sum(axis=0)
        each = zip(self.groupings, codes, strict=True)
        labels = tuple(one.label for one, own in each if own.min() < 0)
        message = (
            f"{(np.min(codes, axis=0) < 0).sum():,} of {len(eta):,} rows are in a group that was "
            f"not fitted ({listing([quoted(one) for one in labels])}). Its effect is taken as 0, "
            "and the limits allow for the variance between groups."
        )
        notices = (Notice("new_group", message, labels),) if labels else ()
        return _Rows(eta, weights, np.maximum(variance, 0), new, notices)

    def _averaged(
        self, eta: FloatArray, error: FloatArray, margin: FloatArray, between: FloatArray
    ) -> Prediction:
        """E μ(η + b). The limits take the variances as known."""
        link, ends = self.link, np.array([eta, eta - margin, eta + margin])
        if link.name == "inverse":
            reason = "under the inverse link normal effects have no average. Use the link 'log'"
            raise refusal("An average over the groups", self.spec, Lack(reason, "groups"))
        if link.name == "log":
            mean, low, high = np.exp(ends + between / 2)
            return Prediction(mean, error * mean, low, high)
        spread = np.sqrt(between)
        count = min(math.ceil(REACH / SPACING * max(1.0, spread.max())), MOST_NODES)
        nodes = np.linspace(-REACH, REACH, 2 * count + 1)
        shares = np.exp(-(nodes**2) / 2)
        means, slope = np.zeros_like(ends), np.zeros_like(eta)
        for node, share in checked(zip(nodes, shares / shares.sum(), strict=True)):
            means += share * link.inverse(ends + node * spread)
            slope += share * link.derivative(eta + node * spread)
        return Prediction(means[0], error * slope, means[1], means[2])
