"""A mixed model bound to its rows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.base.threads import single_threaded_blas
from service.engine.families.draws import draw_response
from service.engine.models.glm.around import GroupedGlm
from service.engine.models.glm.model import GlmModel
from service.engine.models.grouped.mixed.blocks import Layout, parents
from service.engine.models.grouped.mixed.densities import density_of
from service.engine.models.grouped.mixed.estimate import Estimate
from service.engine.models.grouped.mixed.groups import Grouping
from service.engine.models.grouped.mixed.laplace import LaplaceDeviance, NoShapeError
from service.engine.models.grouped.mixed.linear import LinearDeviance
from service.engine.models.grouped.mixed.model import MixedModel
from service.engine.models.grouped.mixed.options import MixedOptions
from service.engine.models.grouped.mixed.result import Fit, fitted_model
from service.engine.models.grouped.mixed.structure import Structure
from service.engine.models.linear.regression import regress
from service.engine.numerics.matrix import ones
from service.engine.numerics.weights import is_whole
from service.engine.protocol.model import Model

POISSON_LIMIT = 1e4
"""A θ beyond this many times the mean count adds a ten-thousandth to the variance."""


@dataclass(frozen=True, eq=False)
class MixedProblem(GroupedGlm):
    """`glm` is the same model without its random terms."""

    groupings: tuple[Grouping, ...]
    codes: tuple[IntArray, ...]
    values: tuple[FloatArray, ...]
    """For each grouping what its effects multiply, as columns × rows."""

    @property
    def spec(self) -> MixedOptions:  # type: ignore[override]
        assert isinstance(self.glm.spec, MixedOptions)
        return self.glm.spec

    @cached_property
    def units(self) -> CodeArray | None:
        """The groups that hold all others. Crossed groupings have none."""
        top = min(self.codes, key=np.max)
        nested = all(parents(own, top) is not None for own in self.codes)
        return top.astype(np.int32) if nested else None

    @property
    def exchangeable(self) -> bool:
        return self.units is not None

    @cached_property
    def _layout(self) -> tuple[Layout, list[int]]:
        return Layout.of(self.codes, [len(own) for own in self.values])

    @property
    def n_bytes(self) -> float:
        layout, width = self._layout[0], self.glm.matrix.n_columns
        count, strips = layout.firsts[-1], sum(map(math.prod, layout.shapes))
        by_row = 4 * width + count**2 / 2 + 10 * count + 20
        return 8 * (self.sample.n_rows * by_row + 8 * strips + 6 * layout.starts[-1] * width)

    def seconds(self) -> float:
        layout, width = self._layout[0], self.glm.matrix.n_columns
        count = layout.firsts[-1]
        one = 1e-3 + self.sample.n_rows * (2e-8 * count**2 + 2e-9 * width)
        one += 2e-10 * layout.starts[-1] * layout.border**2
        visits = 15 + 2 * sum(own * (own + 1) for own in layout.widths)
        if self.spec.family != "gaussian":
            visits = (visits + width) * (4 + self.spec.quadrature_points)
        return self.glm.seconds() + one * visits

    def taken(self, rows: IntArray, copy: IntArray, frequency: FloatArray | None) -> "MixedProblem":
        """These rows. Those with different numbers in `copy` are in different groups."""
        glm, groupings, codes = self.glm.take(rows), [], []
        for grouping, own in zip(self.groupings, self.codes, strict=True):
            size = len(grouping.keys)
            present, found = np.unique(own[rows] + size * copy, return_inverse=True)
            keys = tuple(grouping.keys[at] for at in (present % size).tolist())
            groupings.append(replace(grouping, keys=keys))
            codes.append(found)
        glm = replace(glm, sample=replace(glm.sample, frequency=frequency))
        values = tuple(own[:, rows] for own in self.values)
        return MixedProblem(glm, tuple(groupings), tuple(codes), values)

    def _counted(self, counts: FloatArray) -> "MixedProblem":
        """A group that is drawn twice is two groups."""
        own = self.sample.frequency
        times = counts if own is None else counts / own
        if self.units is None or not is_whole(times):
            rows = np.flatnonzero(counts)
            return self.taken(rows, np.zeros_like(rows), counts[rows])
        whole = np.rint(times).astype(np.int64)
        rows = np.repeat(np.arange(len(whole)), whole)
        copy = np.arange(len(rows)) - (np.cumsum(whole) - whole)[rows]
        return self.taken(rows, copy, None if own is None else own[rows])

    @cached_property
    def repeated(self) -> "MixedProblem":
        frequency = self.sample.frequency
        if frequency is None:
            return self
        share = self.sample.n_obs / self.sample.n_rows
        self.glm.limits.require_memory(
            self.n_bytes * share, "Repeating the frequency-weighted rows"
        )
        rows = np.repeat(np.arange(len(frequency)), frequency.astype(np.int64))
        return self.taken(rows, np.zeros_like(rows), None)

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> MixedModel:
        if counts is not None:
            return self._counted(counts).fit(None, start)
        if min(len(one.keys) for one in self.groupings) < 2:
            detail = "These rows hold one group, and a variance needs at least 2."
            raise InputError("too_few_groups", detail, "data")
        try:
            with np.errstate(all="ignore"), single_threaded_blas():
                return fitted_model(self._fit(first=start is None))
        except np.linalg.LinAlgError:
            detail = (
                "The likelihood of this mixed model cannot be computed in these rows. Rescale "
                "extreme values, or use fewer random effects."
            )
            raise InputError("overflow", detail, "data") from None

    def _structure(self) -> tuple[Structure, FloatArray, tuple[Grouping, ...]]:
        """Also T, where Z is the formula's columns times T, and the groupings in their order."""
        layout, order = self._layout
        groupings = tuple(self.groupings[at] for at in order)
        values, copies = np.vstack([self.values[at] for at in order]), self.sample.copies
        widths = [len(design.names) for one in groupings for design in one.designs]
        blocks = []
        for own in np.split(values, np.cumsum(widths)[:-1]):
            upper = np.linalg.qr((own * np.sqrt(copies / copies.sum())).T, mode="r")
            blocks.append(solve_triangular(upper, np.eye(len(own)), check_finite=False))
        basis, terms = block_diag(*blocks), np.repeat(np.arange(len(widths)), widths)
        codes = tuple(self.codes[at] for at in order)
        return Structure(layout, codes, basis.T @ values, tuple(terms.tolist())), basis, groupings

    def _fit(self, *, first: bool) -> Fit:
        """The fit without random terms settles aliasing and separation, and gives the start."""
        glm, (structure, basis, groupings) = self.glm, self._structure()
        plain = glm.fit()
        if plain.exact_fit or (plain.df_residual <= 0 and plain.family.estimates_dispersion):
            detail = "The terms fit the response exactly, so no variance is left for the groups."
            raise InputError("unsupported", detail, "model.formula")
        eta = glm.linear_predictor(plain)
        prior = ones(len(eta)) if glm.weights is None else glm.weights
        kept = np.flatnonzero(~np.isnan(plain.coefficients))
        copies = self.sample.copies
        square = regress(glm.matrix.select(kept), np.zeros(len(eta)), prior * copies)
        root = np.zeros((len(plain.names), square.rank))
        root[kept] = square.root
        columns = glm.matrix.matmul(root)
        if self.spec.family == "gaussian":
            restricted, weights = self.spec.restricted_likelihood, prior * copies
            found = LinearDeviance(
                structure, columns, glm.response - eta, weights, self.sample.n_obs, restricted
            ).estimate()
            constant = restricted * square.log_determinant - float(copies @ np.log(prior))
            found = replace(found, deviance=found.deviance + constant)
        else:
            found = self._integrated(structure, columns, plain, prior, first)
        return Fit(glm, plain, groupings, structure, basis, root, found)

    def _integrated(
        self,
        structure: Structure,
        columns: FloatArray,
        plain: GlmModel,
        prior: FloatArray,
        check: bool,
    ) -> Estimate:
        glm, spec, eta = self.glm, self.spec, self.glm.linear_predictor(plain)
        arrays = spec.link_function, glm.response, prior, self.sample.copies
        density = density_of(spec.family, spec.link_function)(*arrays)
        shape, largest, points = spec.theta or 1.0, None, spec.quadrature_points
        if spec.family == "gamma":
            shape, largest = 1 / plain.dispersion, math.inf
        elif spec.estimates_theta:
            mean = max(1.0, float(glm.response.mean()))
            shape, largest = min(2 * plain.statistics["theta"], 5 * mean), POISSON_LIMIT * mean
        deviance = LaplaceDeviance(structure, columns, eta, density, shape, largest, points)
        try:
            found = deviance.estimate(check=check)
        except NoShapeError:
            poisson = replace(self, glm=replace(glm, spec=replace(spec, family="poisson")))
            limit = poisson._integrated(structure, columns, poisson.glm.fit(), prior, check)
            return replace(limit, shape=math.inf)
        if spec.family not in ("binomial", "poisson"):
            return found
        constant = plain.log_likelihood - float(density.rows(eta, shape).value.sum())
        return replace(found, deviance=found.deviance - 2 * constant)

    def simulate(self, model: Model, random: np.random.Generator) -> "MixedProblem":
        """Every group gets new effects."""
        assert isinstance(model, MixedModel)
        problem = self.repeated
        glm, layout, (_, order) = problem.glm, model.layout, problem._layout
        effects = np.array(layout.effects([problem.codes[at] for at in order]))
        loaded = model.loading.T @ np.vstack([problem.values[at] for at in order])
        drawn = random.standard_normal(layout.starts[-1])[effects]
        means = model.link.inverse(glm.linear_predictor(model) + (loaded * drawn).sum(axis=0))
        if (means < model.family.means[0]).any():
            detail = "Drawn effects give a negative mean under the inverse link. Use 'log'."
            raise InputError("unsupported", detail, "model.link")
        response = draw_response(model.family, means, glm.weights, model.dispersion, random)
        return replace(problem, glm=replace(glm, response=response))
