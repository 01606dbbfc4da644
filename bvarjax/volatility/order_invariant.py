"""Stochastic volatility in shocks that every variable may load on."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import numbers
from bvarjax.core.marks import require_scalars
from bvarjax.core.sampler import FIXED, Context, Errors, Precision
from bvarjax.core.shapes import BySeries, Covariances, DatedSquare, Key, Now, Params, Scalar, Square
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords, Numbers
from bvarjax.inference.metropolis import accepted
from bvarjax.numerics import linalg, power_normal, random
from bvarjax.numerics.distributions import Normal
from bvarjax.numerics.either_library import inverse
from bvarjax.volatility import ridges
from bvarjax.volatility.base import SQUARE, bound_numbers
from bvarjax.volatility.cogley_sargent import shock_covariance, weighted_products
from bvarjax.volatility.independent import LogVolatilities
from bvarjax.volatility.stationary import HYPERPARAMETERS, _Stationary, sampled_parameters, units_of

_TRIES = 8
_ANGLES = 0.03, np.pi / 2  # The range of a turn, in radians.


class InvariantState(NamedTuple):
    """B and the log volatilities, for errors divided by their units. The rows may change order and sign."""

    rows: Square  # B
    units: BySeries  # which never change
    log_vol: LogVolatilities
    log_step: BySeries  # of the moves of the rows' lengths


class OrderInvariant(_Stationary[InvariantState]):
    """The volatility of Chan, Koop and Yu (2024), Large order-invariant Bayesian VARs with stochastic volatility.

    B (e_t / units) = diag(σ_t) N(0, I), where B is a full matrix whose elements are normal about the identity, and
    each log σ_t is an AR(1) with mean zero. The results do not depend on the order of the variables.

    The shocks have no order, sign or size of their own. So the posterior reports each under the variable that it
    belongs to most, with `relations` @ e_t = diag(exp(`log_vol`)) N(0, I) and ones on the diagonal of `relations`.

    Args:
        relation_var: The prior variance of each element of B.
        units: The unit of each error: a number, a sequence or a mapping by variable. By default it is s, the
            residual standard deviation of an autoregression. The paper has 1.
        vol_sd: The standard deviation of a step in log σ. A sampled one is drawn for each shock.
        vol_persistence: The AR(1) coefficient, given like `vol_sd`.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.OrderInvariant())
    """

    sweeps_per_draw: ClassVar[int] = 5  # B and the volatilities pin each other, so shocks that move alike turn slowly.

    dims: ClassVar = {"log_vol": ("time", "variable"), "relations": SQUARE, "log_vol_mean": ("variable",)}

    relation_var: Numbers = hyper(default=1.0, tunable=False)
    units: Numbers = hyper(default=None, tunable=False)

    def check(self) -> None:
        super().check()
        numbers(self.relation_var, "relation_var")
        require_scalars(self, "relation_var")

    def bind(self, labels: Labels) -> Self:
        return with_values(self, {"units": bound_numbers("units", self.units, labels, above=0)})

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        return super().layout(labels)[0] | dict.fromkeys(self.sampled(), ("variable",)), {}

    def resolved(self, trace: Trace, series: int) -> Self:
        return trace.resolved(self, (series,))

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        """The parameters are B / units, and the shocks' log volatilities about zero."""
        units = units_of(self.units, anchor)
        ones = jnp.ones((len(units), 1))
        trace.sample("shock_rows", Normal(jnp.diag(1 / units), ones * jnp.sqrt(self.relation_var) / units))
        self.process(len(units), FIXED).declare(trace, "shock_log_vol", dates)

    def origin(self, last: Now) -> Now:
        return {"impact": inverse(last["relations"])}

    def covariance(self, now: Now) -> Covariances:
        return shock_covariance(now["impact"], now["log_vol"])

    def whitening(self, params: Params) -> Precision:
        rows, log_vol = params["shock_rows"], params["shock_log_vol"]
        return Precision(jnp.exp(-log_vol)[:, :, None] * rows, None, linalg.log_abs_det(rows) - log_vol.sum(axis=1))

    def report(self, params: Params, anchor: Anchor) -> Params:
        """Shocks are matched with variables by B ∘ B⁻ᵀ, whose rows and columns sum to one whatever the units."""
        order = ridges.best_matches(params["shock_rows"] * linalg.inverse(params["shock_rows"]).T)
        rows = params["shock_rows"][order]
        mean = -jnp.log(jnp.abs(jnp.diag(rows)))
        found = {"log_vol": params["shock_log_vol"][:, order] + mean, "relations": rows / jnp.diag(rows)[:, None]}
        found |= {name: params[name][order] for name in HYPERPARAMETERS if name in params}
        return super().report(found | {"log_vol_mean": mean}, anchor)

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        """The unknown rows are those of B divided by each shock's typical volatility."""
        units, size = units_of(self.units, anchor), len(anchor.cov)
        ridges.check_labels(self, size)

        def unlabelled(record: Params) -> Params:
            rows = record["relations"] * units * jnp.exp(-record["log_vol"].mean(axis=0))[:, None]
            return {"rows": rows, "shock_log_vol": record["log_vol"] - record["log_vol_mean"]}

        def cosines(rows: Square) -> Square:
            return ridges.unit_rows(rows @ linalg.inverse(jnp.where(jnp.any(centre), centre, jnp.eye(size))))

        def read(record: Params) -> Square:
            return record["rows"] * jnp.exp(record["shock_log_vol"].mean(axis=0) - level)[:, None]

        trace.revise(unlabelled)
        centre = trace.centre("rows", (size, size))
        trace.revise(lambda r: ridges.relabelled(r, cosines(r["rows"]), ("shock_log_vol", *HYPERPARAMETERS)))
        level = trace.offsets["shock_log_vol"] = ridges.levels(trace, lambda record: record["shock_log_vol"])
        rows = trace.free("rows", read)
        trace.fixed["shock_rows"] = rows * jnp.exp(level)[:, None] / units
        trace.add(size * (level - jnp.log(units)))
        super().coordinates(trace, anchor, dates)
        ridges.tie(trace, trace.params["shock_log_vol"] - level)
        pull = trace.fixed["shock_rows"] * units / self.relation_var  # Only the prior mean of B tells labels apart.
        trace.add(ridges.log_signed_sum(pull) - jnp.trace(pull) + ridges.log_share(cosines(rows)))

    # The Gibbs block.

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> InvariantState:
        units = units_of(self.units, anchor)
        rows, log_vol = jnp.diag(units / units_of(None, anchor)), self.process(len(units), context).init(key, length)
        return InvariantState(rows, units, log_vol, jnp.full(len(units), -1.0))

    def update(self, key: Key, state: InvariantState, errors: Errors, context: Context) -> InvariantState:
        row_key, turn_key, log_vol_key, length_key, swap_key = jax.random.split(key, 5)
        residuals, mask, size = errors.residuals / state.units, errors.mask, len(state.rows)
        process, log_vol = self.process(size, context), state.log_vol.path[1:]

        # Row i has the density |det B|^T exp(-b' K_i b / 2 + b' pull_i).
        products = weighted_products(residuals, log_vol)
        pulls = jnp.eye(size) / self.relation_var
        rows = draw_rows(row_key, state.rows, products + pulls, pulls, mask.sum())
        rows = turn_pairs(turn_key, rows, products + pulls, pulls, jnp.exp(mask @ log_vol / mask.sum()))

        paths = process.update(log_vol_key, state.log_vol, residuals @ rows.T, mask[:, None], context.gain)

        # A row and its volatility can grow together, and the likelihood does not change.
        def log_density(shift: Array, own: tuple[Array, Array]) -> Array:
            row, mean = own
            return size * shift - jnp.sum((jnp.exp(shift) * row - mean) ** 2) / (2 * self.relation_var)

        own = rows, jnp.eye(size)
        paths, log_step, shift = process.shifted(
            length_key, paths, state.log_step, mask, log_density, own, context.gain
        )
        return self._swap(swap_key, InvariantState(rows * jnp.exp(shift)[:, None], state.units, paths, log_step))

    def _swap(self, key: Key, state: InvariantState) -> InvariantState:
        """Exchange pairs of shocks with all that belongs to them. Only the prior mean of B tells them apart."""
        pair_key, accept_key = jax.random.split(key)
        index = jnp.arange(len(state.rows))
        partner = _partners(pair_key, len(index))
        gain = (state.rows[partner, index] - jnp.diag(state.rows)) / self.relation_var
        order = _by_pair(accept_key, partner, gain, partner, index)
        sampled = jax.tree.map(lambda leaf: leaf[order], state.log_vol.sampled)
        log_vol = LogVolatilities(state.log_vol.path[:, order], sampled)
        return InvariantState(state.rows[order], state.units, log_vol, state.log_step[order])

    def params(self, state: InvariantState, context: Context) -> Params:
        found = sampled_parameters(self.process(len(state.rows), context), state.log_vol, context)
        return found | {"shock_rows": state.rows / state.units, "shock_log_vol": state.log_vol.path[1:]}

    def whitener(self, state: InvariantState) -> DatedSquare:
        return jnp.exp(-state.log_vol.path[1:])[:, :, None] * (state.rows / state.units)


def draw_rows(
    key: Key, rows: Square, precisions: Float[Array, "series series series"], pulls: Square, dates: Scalar
) -> Square:
    """Draw each row of B given the others, exactly (after Waggoner and Zha 2003).

    det B is proportional to w'b, where w is the row's column of B⁻¹. With K = R R', the elements of R'b are
    independent normals but for the one along R⁻¹w, whose density also has the factor |z|^T.
    """
    (noise_key, key), size = jax.random.split(key), len(rows)
    roots = linalg.cholesky(precisions)
    inverse_roots = linalg.invert_lower(roots)

    def redraw(impact: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        key, i, row, root, inverse_root, pull, noise = own
        column = impact[:, i]
        direction = inverse_root @ column
        direction /= jnp.linalg.norm(direction)
        mean = inverse_root @ pull
        along = power_normal.redraw(key, row @ root @ direction, dates, mean @ direction, _TRIES)
        free = mean + noise
        new = (free + (along - free @ direction) * direction) @ inverse_root
        return impact - jnp.outer(column, (new - row) @ impact) / (new @ column), new

    noise = random.normal(noise_key, rows.shape)
    each = jax.random.split(key, size), jnp.arange(size), rows, roots, inverse_roots, pulls, noise
    return jax.lax.scan(redraw, linalg.inverse(rows), each)[1]


def turn_pairs(
    key: Key, rows: Square, precisions: Float[Array, "series series series"], pulls: Square, typical_sd: BySeries
) -> Square:
    """Metropolis moves that rotate pairs of standardised shocks, which leaves det B as it is.

    Where two shocks have similar volatilities the data allow almost any rotation of them. Drawing one row of B given
    the others cannot make such a rotation.
    """
    pair_key, angle_key, accept_key = jax.random.split(key, 3)
    index = jnp.arange(len(rows))
    partner = _partners(pair_key, len(rows))
    size, side = random.uniform(angle_key, (2, len(rows)))[:, jnp.minimum(index, partner)]
    angle = _ANGLES[0] * (_ANGLES[1] / _ANGLES[0]) ** size * jnp.sign(side - 0.5) * jnp.sign(partner - index)
    lent = jnp.sin(angle) * typical_sd / typical_sd[partner]
    turned = jnp.cos(angle)[:, None] * rows + lent[:, None] * rows[partner]

    def log_density(rows: Array) -> Array:
        return jnp.sum(rows * (pulls - jnp.sum(precisions * rows[:, None], axis=-1) / 2), axis=1)

    return _by_pair(accept_key, partner, log_density(turned) - log_density(rows), turned, rows)


def _partners(key: Key, size: int) -> Array:
    """A random pairing in which every pair can occur. One or two may be left with themselves."""
    return (jnp.floor(size * random.uniform(key)).astype(int) - jnp.arange(size)) % size


def _by_pair(key: Key, partner: Array, gain: Array, proposed: Array, current: Array) -> Array:
    """Accept or reject each pair's two rows together, given what each gains in log density."""
    taken = accepted(key, gain + gain[partner], True, False)[0]
    return jnp.where(jnp.asarray(taken)[jnp.minimum(jnp.arange(len(partner)), partner)], proposed.T, current.T).T
