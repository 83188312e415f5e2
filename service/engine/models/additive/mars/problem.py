"""A MARS model bound to its rows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice
from service.engine.base.threads import single_threaded_blas
from service.engine.models.additive.mars.forward import EXACT_SQUARES, ForwardPass, Settings
from service.engine.models.additive.mars.hinges import Product, basis_matrix, product_labels
from service.engine.models.additive.mars.model import (
    MarsDetails,
    MarsHinge,
    MarsImportance,
    MarsModel,
    MarsSubset,
)
from service.engine.models.additive.mars.pruning import Subset, backward_subsets
from service.engine.models.linear.data import LinearData, LinearProblem
from service.engine.models.linear.regression import regress
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.standardising import standardise
from service.engine.numerics.weights import total
from service.engine.protocol.model import Model
from service.engine.protocol.terms import TermPart

ADAPTIVE = Notice(
    "selected_terms",
    "The hinges were chosen to fit these rows, so the usual standard errors, intervals and "
    "p-values would be too small and are left out. Use 'cross-validation', or 'bootstrap' with the "
    "statistic 'predictions'.",
)


@dataclass(frozen=True, eq=False)
class MarsProblem(LinearProblem):
    data: LinearData
    settings: Settings
    prune: bool
    max_kept_terms: int

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        """None: the terms are found by the fit, so no formula makes two such models nested."""
        return ()

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def keeps_terms(self) -> bool:
        return False

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        """Its coefficients belong to hinges, not to the formula's terms."""
        return ()

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> MarsModel:
        """A refit searches anew, so its terms are its own."""
        data, frequency = self.data, self.sample.counted(counts)
        design, target, prior = data.matrix, data.target, data.precision
        counts = np.ones(len(target)) if frequency is None else frequency
        if (counts % 1).any():
            detail = "Knots are placed by counting rows, so a 'mars' model needs whole counts."
            raise InputError("unsupported", detail, "method")
        if not counts.all():
            rows = np.flatnonzero(counts)
            design, target, prior, counts = (
                design.take(rows),
                target[rows],
                prior[rows],
                counts[rows],
            )
        with np.errstate(all="ignore"), single_threaded_blas():
            weights = prior * counts
            found = standardise(Matrix(len(target), [target]), weights)
            response = found.matrix.column(0) if found.varies[0] else np.zeros(len(target))
            search = ForwardPass(design, response, weights / weights.sum(), counts, self.settings)
            return self._pruned(search, target, weights)

    def _pruned(self, search: ForwardPass, target: FloatArray, weights: FloatArray) -> MarsModel:
        reason, settings, n_obs = search.run(), self.settings, float(search.counts.sum())
        rank = len(search.terms)
        subsets = backward_subsets(
            search.upper[:rank, :rank], np.array(search.along), search.squares
        )
        # Errors that are only rounding all count as one size, so the smallest exact fit wins.
        scores = [
            settings.gcv(max(one.squares, EXACT_SQUARES), len(one.terms), n_obs) for one in subsets
        ]
        allowed = scores[: self.max_kept_terms]
        size = int(np.argmin(allowed)) + 1 if self.prune else len(allowed)
        products = tuple(search.terms[index] for index in subsets[size - 1].terms)
        model = self._model(products, search, target, weights)
        null, columns = model.statistics["null_deviance"], self.data.design.names
        details = MarsDetails(
            tuple(
                MarsHinge(name, columns[hinge.column], hinge.knot, hinge.direction)
                for name, product in zip(model.names, products, strict=True)
                for hinge in product
            ),
            tuple(
                MarsSubset(
                    count, one.squares * null, settings.gcv(one.squares * null, count, n_obs)
                )
                for count, one in enumerate(subsets, start=1)
            ),
            _importance(subsets[:size], search.terms, columns),
            reason,
        )
        statistics = model.statistics | {"n_forward_terms": rank}
        return replace(model, details=details, statistics=statistics)

    def _model(
        self,
        products: tuple[Product, ...],
        search: ForwardPass,
        target: FloatArray,
        weights: FloatArray,
    ) -> MarsModel:
        settings, n_obs, size = self.settings, float(search.counts.sum()), len(products)
        found = regress(basis_matrix(products, search.design), target, weights)
        if found.rank < size or not np.isfinite(search.ranges).all():
            detail = "The columns' values are too large or small to multiply. Rescale them."
            raise InputError("overflow", detail, "data")
        null = np.float64(total((target - np.average(target, weights=weights)) ** 2, weights))
        gcv, varies = settings.gcv(found.deviance, size, n_obs), size > 1 or search.squares > 0
        return MarsModel(
            **self.data.described,
            inputs=self.data.inputs,
            names=product_labels(products, self.data.design.names, search.ranges),
            coefficients=found.coefficients,
            null_space=np.empty((size, 0)),
            products=products,
            n_obs=n_obs,
            df_residual=max(n_obs - settings.parameters(size), 0.0),
            deviance=found.deviance,
            notices=(ADAPTIVE,),
            statistics={
                "null_deviance": float(null),
                "df_null": n_obs - 1,
                "r_squared": float(1 - found.deviance / null) if varies else math.nan,
                "gcv": gcv,
                "gcv_r_squared": float(1 - gcv / settings.gcv(null, 1, n_obs))
                if varies
                else math.nan,
                "n_terms": size,
                "df_effective": settings.parameters(size),
            },
        )

    def seconds(self) -> float:
        n_rows, width, terms = (
            self.sample.n_rows,
            self.data.matrix.n_columns,
            self.settings.max_terms,
        )
        passes = terms**2 / 4 if self.settings.degree > 1 else 2 * terms
        return (
            3e-4 * terms
            + width * (1e-4 + n_rows * (2e-7 + 5e-9 * passes))
            + 3e-9 * n_rows * terms**2
        )


def _importance(
    subsets: Sequence[Subset], terms: Sequence[Product], names: Sequence[str]
) -> tuple[MarsImportance, ...]:
    uses = Counter(
        column
        for subset in subsets
        for column in sorted({hinge.column for index in subset.terms for hinge in terms[index]})
    )
    return tuple(MarsImportance(names[column], count) for column, count in uses.most_common())
