"""The coefficients whose clustered standard errors rest on too few clusters."""

from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray
from service.engine.base.errors import Notice, listing
from service.engine.numerics.cluster_df import effective_clusters, fewest_clusters
from service.engine.numerics.sandwich import RowScores
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.terms import model_terms

LEAST_DF = 14.0
"""With fewer effective df, a 95% interval that ignores leverage covers less than about 92%."""
LEAST_CORRECTED_DF = {"HC2": 4.0, "HC3": 5.0}
"""The same where residuals are corrected for their cluster's leverage."""
ROUNDING = 1e-6
"""Equal clusters give a whole number of df, but for this."""


@dataclass(frozen=True, eq=False)
class Support:
    """How far the clusters bear out each coefficient."""

    names: tuple[str, ...]
    count: int
    df: FloatArray
    """The effective number of clusters, less 1; NaN where a coefficient is aliased. If all are
    beyond `LEAST_DF`, they may be lower bounds."""
    own_effects: BoolArray
    """The clusters' own dummies, with the intercept that they are measured from."""
    smooth: BoolArray
    """The coefficients of smooths, which mean nothing one by one."""

    @classmethod
    def of(cls, problem: Problem, model: Model, rows: RowScores, clusters: CodeArray) -> "Support":
        count = int(clusters.max()) + 1
        if not rows.matrix.is_small and not rows.matrix.factors:
            fewest = fewest_clusters(rows, clusters)
            if (fewest[~np.isnan(model.coefficients)] > LEAST_DF + 1).all():
                return cls.counted(problem, model, count, fewest)
        return cls.counted(problem, model, count, effective_clusters(rows, clusters))

    @classmethod
    def counted(
        cls, problem: Problem, model: Model, count: int, effective: FloatArray
    ) -> "Support":
        df = effective - 1
        df[np.isnan(model.coefficients)] = np.nan
        own, smooth, in_term = np.zeros((3, len(df)), bool)
        for term in model_terms(problem.term_parts):
            in_term[term.columns], smooth[term.columns] = True, term.smooth
            each = len(term.columns) / len(problem.term_parts[term.part].positions)
            own[term.columns] = not term.smooth and each >= count - 1 >= LEAST_DF
        # Under sum contrasts the intercept averages all dummies, so its df do not give it away.
        own &= df < LEAST_DF
        return cls(model.names, count, df, own | (~in_term & own.any()), smooth)

    def notices(self, least: float, remedy: str) -> tuple[Notice, ...]:
        """`least` is how many effective df the method in use needs."""
        judged = ~(self.own_effects | self.smooth) | (self.count - 1 < least)
        weak, notices = judged & (self.df < least - ROUNDING), []
        if terms := self._named(weak):
            fewest = self.df[weak].min() + 1
            message = (
                f"The standard errors of {listing(terms)} rest on few clusters, in effect as few "
                f"as {fewest:.1f} of the {self.count:,}, so they tend to be too small. "
            )
            hopeless = fewest - 1 < LEAST_CORRECTED_DF["HC2"] or not remedy
            advice = "Only more clusters that inform them would help." if hopeless else remedy
            notices.append(Notice("few_clusters", message + advice, terms))
        if terms := self._named(self.own_effects):
            message = (
                f"{listing(terms)} are the clusters' own effects. Each is seen in one cluster, so "
                "ignore their standard errors and tests. Those of the other terms hold."
            )
            notices.append(Notice("cluster_effects", message, terms))
        return tuple(notices)

    def _named(self, which: BoolArray) -> tuple[str, ...]:
        return tuple(self.names[at] for at in np.flatnonzero(which))
