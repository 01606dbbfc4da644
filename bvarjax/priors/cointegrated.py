"""Error correction, with the prior on the cointegrating space (Koop, León-González and Strachan 2010).

A VAR in levels is the regression Δy_t = c + α β'(y_{t-1} - y_0) / s + Γ_1 Δy_{t-1} + ... + B z_t + e_t. Given β it is
an ordinary regression, so the usual step draws α and the rest. A second Gaussian step draws β given the space that α
spans.
"""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Columns, Design, Labels
from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper
from bvarjax.core.marks import require_scalars
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import BySeries, Coefs, Key, Params, Scalar, Square
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.numerics import random
from bvarjax.numerics.distributions import Custom, Normal
from bvarjax.numerics.regression import coefs_from_noise
from bvarjax.numerics.subspaces import Basis, UniformSubspace, orthonormal
from bvarjax.priors.around_minnesota import Measured, _AroundMinnesota
from bvarjax.priors.base import Calibration
from bvarjax.priors.conditionally_normal import CoefState
from bvarjax.priors.likelihood import Likelihood
from bvarjax.priors.minnesota import Minnesota, fixed_cov_evidence

_BASIS, _PROJECTION = "cointegrating_basis", "cointegrating_space"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The cointegrating space, and the error-correction form that it gives a VAR.

    That form keeps the VAR's layout. In the place of the first lag stand the relations and then zeros, and in the
    place of each further lag stands a lagged difference.
    """

    basis: Basis  # β, for the series in their `units`
    units: BySeries  # s
    origin: BySeries  # y_0, which makes the intercept's prior the same wherever the series' zero lies
    columns: Columns = dataclasses.field(metadata={"static": True})

    @property
    def relations(self) -> slice:
        """The rows of α'."""
        return slice(int(self.columns.intercept), self.columns.intercept + self.basis.shape[1])

    def unrestricted(self) -> "Space":
        """The space of full rank, whose relations are the series themselves."""
        return dataclasses.replace(self, basis=jnp.eye(len(self.units)))

    def _mixing(self) -> jax.Array:
        """The matrix that takes the VAR's regressors to those of this form."""
        columns, size = self.columns, len(self.units)
        first, order = int(columns.intercept), columns.lags * size
        fixed = np.eye(columns.count)
        fixed[columns.lagged, columns.lagged] = np.eye(order, k=size) - np.diag(1.0 * (np.arange(order) >= size))
        weights = self.basis / self.units[:, None]
        mixing = jnp.asarray(fixed).at[first : first + size, self.relations].set(weights)
        return mixing.at[:first, self.relations].set(-self.origin @ weights)

    def design(self, levels: Design) -> Design:
        """The regression in this form."""
        changes = levels.y - levels.x @ self.columns.own_lag()
        return dataclasses.replace(levels, y=changes, x=levels.x @ self._mixing())

    def to_levels(self, coefs: Coefs) -> Coefs:
        """The VAR's coefficients, from those of this form."""
        return self.columns.own_lag() + self._mixing() @ coefs

    def from_levels(self, coefs: Coefs) -> Coefs:
        """The inverse of `to_levels`."""
        columns, size = self.columns, len(self.units)
        later = jnp.cumsum(coefs[columns.lagged].reshape(-1, size, size)[::-1], axis=0)[::-1]
        long_run = self.long_run(coefs).T
        coefs = coefs.at[columns.lagged].set(-later.at[0].set(0.0).reshape(-1, size))
        coefs = coefs.at[self.relations].set(self.basis.T @ (self.units[:, None] * long_run))
        return coefs.at[: int(columns.intercept)].add(self.origin @ long_run)

    def long_run(self, coefs: Coefs) -> Square:
        """Π, from the VAR's coefficients."""
        size = len(self.units)
        return coefs[self.columns.lagged].reshape(-1, size, size).sum(axis=0).T - jnp.eye(size)


def _short_run() -> Minnesota:
    return Minnesota(own_var=1.0, cross_var=1.0, intercept_var=100.0, lag_decay=1.0, exog_var=100.0)


class Cointegrated(_AroundMinnesota):
    """A prior for series in levels: Δy_t = c + Π y_{t-1} + Γ_1 Δy_{t-1} + ... + B z_t + e_t, where Π = α β' has a rank.

    With each series measured in its residual standard deviation s, every cointegrating space is equally likely. So
    neither the order of the columns nor their units matter. The posterior's `long_run` is Π, and its
    `cointegrating_space` is the projection onto that space. `fit.relations()` normalises β.

    Args:
        rank: The number of cointegrating relations, from 0 (a VAR in differences) to the number of series.
        adjustment_var: The prior variance of each element of α, in units of s and for an orthonormal β.
        minnesota: A `Minnesota` prior for c, Γ and B. Its own_lag_mean is that of the differences, and "auto" is 0.
            Anything marked `Optimize` is optimised at full rank, and so is the same for every rank.
        scale: With `df`, the prior Σ ~ IW(scale, df); see `IndependentNormalWishart`.
        df: The degrees of freedom of that prior on Σ.

    References:
        Koop, León-González and Strachan (2010), Efficient posterior simulation for cointegrated models with priors on
        the cointegration space.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Cointegrated(rank=1))
    """

    has_unit_roots: ClassVar[bool] = True

    rank: int
    adjustment_var: Hyper = hyper(default=1.0)
    _: dataclasses.KW_ONLY
    minnesota: Minnesota = dataclasses.field(default_factory=_short_run)

    def check(self) -> None:
        super().check()
        check_integer("rank", self.rank, 0)
        require_scalars(self, "adjustment_var")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        if self.rank > columns.variables:
            raise ModelError(
                f"rank={self.rank} is out of range: {columns.variables} series have from 0 to {columns.variables} "
                "cointegrating relations. Lower rank."
            )
        unused = {} if self.rank else {"adjustment_var": None}
        if columns.lags == 1:
            unused |= {"own_var": None, "cross_var": None}
        bound = with_values(super().bind(labels, _differenced(columns)), unused)
        if columns.lags == 1:
            return bound.bound(minnesota=with_values(bound.minnesota, {"own_lag_mean": np.zeros(columns.variables)}))
        return bound

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        dims, coords = super().layout(labels, columns)
        return dims | {"long_run": ("equation", "variable"), _PROJECTION: ("variable", "variable2")}, coords

    def calibrate(self, design: Design) -> Calibration:
        (summary, _), anchor = super().calibrate(design)
        scales, columns = summary.scales, design.columns
        origin = scales.initial_mean * columns.intercept
        space = Space(jnp.eye(columns.variables, self.rank), jnp.sqrt(scales.residual_var), origin, columns)
        summary = dataclasses.replace(summary, scales=scales._replace(persistent=0 * scales.persistent))
        return Calibration(Measured(summary, space), anchor)

    def normal(self, latent: Space, calibrated: Measured) -> Normal:
        columns, first = latent.columns, int(latent.columns.intercept)
        rest = self.minnesota.normal((), dataclasses.replace(calibrated.summary, columns=_differenced(columns)))
        sd = 0.0 if self.adjustment_var is None else jnp.sqrt(self.adjustment_var)
        sd = (np.arange(columns.variables) < latent.basis.shape[1])[:, None] * sd * latent.units
        pairs = zip(rest, (0 * sd, sd), strict=True)
        return Normal(*(jnp.concatenate([others[:first], own, others[first:]]) for others, own in pairs))

    def objective(self, calibrated: Measured) -> Scalar:
        summary, space = calibrated.summary, calibrated.own.unrestricted()
        x, y = jnp.split(summary.rows, [summary.columns.count], axis=1)
        rows = space.design(Design(y, x, None, summary.columns))
        corrected = dataclasses.replace(summary, rows=jnp.hstack([rows.x, rows.y]))
        return fixed_cov_evidence(self.normal(space, calibrated), self.minnesota.fixed_var(summary), corrected)

    def regression(self, latent: Space, design: Design) -> Design:
        return latent.design(design)

    def implied(self, coefs: Coefs, latent: Space, columns: Columns) -> Coefs:
        return latent.to_levels(coefs)

    # The statement.

    def _is_known(self, space: Space) -> bool:
        """At no rank and at full rank there is only one space."""
        return self.rank in (0, len(space.units))

    def declare_latent(self, trace: Trace, calibrated: Measured) -> Space:
        space = calibrated.own
        if not self._is_known(space):
            basis = trace.sample(_BASIS, UniformSubspace(len(space.units), self.rank, _PROJECTION))
            space = dataclasses.replace(space, basis=basis)
        if isinstance(trace, Coordinates) and trace.reads_posterior:
            trace.revise(lambda record: {"coefs": space.from_levels(record["coefs"])})
        return space

    def declare(self, trace: Trace, calibrated: Measured, columns: Columns) -> Coefs:
        """The density of the VAR's coefficients is that of their error-correction form."""
        space = self.declare_latent(trace, calibrated)
        normal = self.normal(space, calibrated)

        def log_prob(coefs: Coefs) -> Scalar:
            return normal.log_density(space.from_levels(coefs))

        prior = Custom.without_coordinates(self, log_prob, lambda key: space.to_levels(normal.draw(key)))
        return trace.sample("coefs", prior)

    # The Gibbs block.

    def init_latent(self, calibrated: Measured) -> Space:
        return calibrated.own

    def init_coefs(self, key: Key, calibrated: Measured, context: Context) -> CoefState:
        """Each chain starts from a space of its own."""
        state, space = super().init_coefs(key, calibrated, context), calibrated.own
        if not self._is_known(space):
            basis = UniformSubspace(len(space.units), self.rank, _PROJECTION).draw(jax.random.fold_in(key, 1))
            space = dataclasses.replace(space, basis=basis)
        return state._replace(coefs=space.to_levels(state.coefs), latent=space)

    def update_coefs(
        self, key: Key, state: CoefState, calibrated: Measured, likelihood: Likelihood, context: Context
    ) -> CoefState:
        """Redraw α and the other coefficients given β, then β."""
        (coef_key, space_key), space = jax.random.split(key), state.latent
        state = state._replace(coefs=space.from_levels(state.coefs))
        given_space = likelihood._replace(design=space.design(likelihood.design))
        state = super().update_coefs(coef_key, state, calibrated, given_space, context)
        coefs = state.coefs
        if not self._is_known(space):
            prior = with_values(self, self.sampled(context).named(state.sampled))
            coefs, space = prior.draw_space(space_key, coefs, space, calibrated, likelihood)
        return state._replace(coefs=space.to_levels(coefs), latent=space)

    def draw_space(
        self, key: Key, coefs: Coefs, space: Space, calibrated: Measured, likelihood: Likelihood
    ) -> tuple[Coefs, Space]:
        """Write α β' as A B', with A orthonormal. Under the prior B is then as α was: independent normals.

        B is drawn together with the intercepts and the exogenous effects, which move with it.
        """
        columns, size, whole = space.columns, len(space.units), space.unrestricted()
        directions = space.units[:, None] * orthonormal((coefs[space.relations] / space.units).T)
        fixed = np.r_[: int(columns.intercept), columns.lagged.stop : columns.count]
        likelihood = likelihood._replace(design=whole.design(likelihood.design))
        x, whitener = likelihood.design.x, likelihood.whitener
        others = coefs.at[fixed].set(0.0).at[space.relations].set(0.0)

        pairs = (x[:, whole.relations], whitener @ directions), (x[:, fixed], whitener)
        blocks = [regressors[:, None, :, None] * effects[:, :, None] for regressors, effects in pairs]
        loadings = jnp.hstack([block.reshape(len(x) * size, -1) for block in blocks])
        sd = jnp.full(space.basis.size, jnp.sqrt(self.adjustment_var))
        sd = jnp.concatenate([sd, self.normal(space, calibrated).sd[fixed].ravel()])
        score = likelihood.shocks(others).ravel() @ loadings
        drawn = coefs_from_noise(random.normal(key, sd.shape), loadings.T @ loadings, score, sd)

        vectors = drawn[: space.basis.size].reshape(space.basis.shape)
        basis = orthonormal(vectors)
        coefs = others.at[fixed].set(drawn[vectors.size :].reshape(len(fixed), size))
        coefs = coefs.at[space.relations].set(basis.T @ vectors @ directions.T)
        return coefs, dataclasses.replace(space, basis=basis)

    def latent_params(self, latent: Space) -> Params:
        return {} if self._is_known(latent) else {_BASIS: latent.basis}

    def record_coefs(self, state: CoefState, context: Context) -> Params:
        space = state.latent
        long_run = space.long_run(state.coefs) * (self.rank > 0)  # At rank 0, exactly zero and not nearly so.
        return super().record_coefs(state, context) | {"long_run": long_run, _PROJECTION: space.basis @ space.basis.T}


def _differenced(columns: Columns) -> Columns:
    """The regressors other than the relations."""
    return columns._replace(lags=columns.lags - 1)
