"""Stochastic volatility with constant contemporaneous relations."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, Optimize, Sample, numbers
from bvarjax.core.marks import expanded, refuse_marks, require_scalars, start_of
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import FIXED, Context, Errors, Precision
from bvarjax.core.shapes import BySeries, Covariances, Dated, DatedSquare, Key, Mask, Now, Params, Scalar, Square
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import AnyArray, Coords, Numbers
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg, random
from bvarjax.numerics.either_library import Noise, inverse, namespace
from bvarjax.volatility.base import SQUARE, GibbsVolatility, bound_numbers
from bvarjax.volatility.independent import LEVEL_SD, IndependentVolatilities, LogVolatilities, log_path, next_log_vol
from bvarjax.volatility.primiceri import relation_law
from bvarjax.volatility.stationary import HYPERPARAMETERS, sampled_parameters

_RELATION_VAR = 4.0  # The relations' prior variance, in sampling variances under the anchor.


class CogleySargentState(NamedTuple):
    """The relations and the log volatilities."""

    relations: Square  # A
    level: BySeries  # log σ under the anchor, which never changes
    log_vol: LogVolatilities
    relation_var: HyperState | None = None  # None unless it is given


class CogleySargent(GibbsVolatility[CogleySargentState]):
    """The volatility of Cogley and Sargent (2005, doi:10.1016/j.red.2004.10.009).

    A e_t = diag(σ_t) N(0, I), with A constant and unit lower triangular. Each log σ_t follows its own random walk,
    or a stationary AR(1) about a mean that is estimated. With one variable this is univariate stochastic
    volatility. The results depend on the order of the variables.

    Args:
        vol_sd: The standard deviation of a step in log σ: one number, or one per variable. A sampled one is
            drawn for each variable.
        stationary: Whether log σ reverts to a mean.
        vol_persistence: The AR(1) coefficient, given like `vol_sd`. Setting it implies `stationary`; by default
            it is sampled under Beta(20, 1.5).
        relation_var: The prior variance of an element of A, in units of the two errors; by default 4.
        level: The prior mean of each log σ at the start, or of its mean if it is stationary: a number, a sequence or
            a mapping by variable. By default it is read off the data.
        level_sd: The prior standard deviation about `level`.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.CogleySargent(stationary=True))
    """

    rebuilds_cov: ClassVar[bool] = True
    dims: ClassVar = {"log_vol": ("time", "variable"), "relations": SQUARE}

    vol_sd: Hyper = hyper(default=lambda: Sample(dist.HalfNormal(0.2), start=0.1))
    stationary: bool = False
    vol_persistence: Hyper = hyper(default=None, lower=-1.0, upper=1.0)
    relation_var: Hyper = hyper(default=None)
    level: Numbers = hyper(default=None, lower=-np.inf, tunable=False)
    level_sd: Numbers = hyper(default=LEVEL_SD, tunable=False)

    def check(self) -> None:
        check_choice("stationary", self.stationary, (True, False))
        refuse_marks(self, Optimize, "Use bv.Sample, or fix it.")
        numbers(self.level_sd, "level_sd")
        require_scalars(self, "relation_var", "level_sd")
        if self.vol_persistence is not None:
            vars(self)["stationary"] = True
        elif self.stationary:
            vars(self)["vol_persistence"] = Sample(dist.Beta(20.0, 1.5), start=0.93)
        for name in HYPERPARAMETERS:
            if isinstance(mark := getattr(self, name), Sample) and mark.prior.shape():
                raise ModelError(f"{name} takes one hyperprior for all variables. Give it scalar parameters.")

    def _per_variable(self) -> dict[str, Numbers]:
        values = {name: getattr(self, name) for name in HYPERPARAMETERS}
        return {name: value for name, value in values.items() if isinstance(value, Sample) or np.ndim(start_of(value))}

    def bind(self, labels: Labels) -> Self:
        count = len(labels.variables)
        values = {name: expanded(name, value, count) for name, value in self._per_variable().items()}
        return with_values(self, values | {"level": bound_numbers("level", self.level, labels)})

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        by_series = [*self._per_variable(), *["log_vol_mean"] * self.stationary]
        return super().layout(labels)[0] | dict.fromkeys(by_series, ("variable",)), {}

    def process(self, level: BySeries, context: Context) -> IndependentVolatilities:
        """The law of the log volatilities, given their level under the anchor."""
        sd_prior, persistence_prior = map(context.hyperpriors.get, HYPERPARAMETERS)
        level = level if self.level is None else jnp.asarray(self.level)
        return IndependentVolatilities(
            level, self.vol_sd, self.vol_persistence, sd_prior, persistence_prior, self.level_sd
        )

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        trace.sample("relations", _Relations(_widened(anchor, self.relation_var)))
        self.process(_anchored_level(anchor), FIXED).declare(trace, "log_vol", dates)

    def origin(self, last: Now) -> Now:
        return {"impact": inverse(last["relations"])}

    def covariance(self, now: Now) -> Covariances:
        return shock_covariance(now["impact"], now["log_vol"])

    def transition(self, now: Now, noise: Noise) -> Now:
        return next_log_vol(now, noise)

    def whitening(self, params: Params) -> Precision:
        return Precision.triangular(jnp.exp(-params["log_vol"])[:, :, None] * params["relations"])

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        if self.stationary:
            trace.resolved(self).process(_anchored_level(anchor), FIXED).fix_mean(trace, dates)
        super().coordinates(trace, anchor, dates)

    # The Gibbs block.

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> CogleySargentState:
        root = linalg.cholesky(anchor.cov)
        level = jnp.log(jnp.diag(root))
        relations = jnp.diag(root)[:, None] * linalg.invert_lower(root)
        state = CogleySargentState(relations, level, self.process(level, context).init(key, length))
        if self.relation_var is None:
            return state
        hyperprior = context.hyperpriors.get("relation_var")
        return state._replace(relation_var=HyperState.start(jax.random.fold_in(key, 1), self.relation_var, hyperprior))

    def update(self, key: Key, state: CogleySargentState, errors: Errors, context: Context) -> CogleySargentState:
        relation_key, log_vol_key = jax.random.split(key)
        given = errors._replace(anchor=_widened(errors.anchor, state.relation_var and state.relation_var.value))
        relations = draw_relations(relation_key, state.log_vol.path[1:], state.level, given)
        shocks, process = errors.residuals @ relations.T, self.process(state.level, context)
        log_vol = process.update(log_vol_key, state.log_vol, shocks, errors.mask[:, None], context.gain)
        if state.relation_var is None:
            return CogleySargentState(relations, state.level, log_vol)

        def log_likelihood(value: Array) -> tuple[Array, None]:
            return _Relations(_widened(errors.anchor, value)).log_prob(relations), None

        move_key, hyperprior = jax.random.fold_in(key, 1), context.hyperpriors.get("relation_var")
        moved, _ = state.relation_var.moved(move_key, log_likelihood, hyperprior, context.gain, repeats=2)
        return CogleySargentState(relations, state.level, log_vol, moved)

    def raising(
        self, state: CogleySargentState, mask: Mask, context: Context
    ) -> Callable[[Dated], tuple[CogleySargentState, Scalar]]:
        walks = self.process(state.level, context).walks(state.log_vol)

        def raised(change: Dated) -> tuple[CogleySargentState, Scalar]:
            path = state.log_vol.path + jnp.pad(change, ((1, 0), (0, 0)))
            return state._replace(log_vol=state.log_vol._replace(path=path)), log_path(walks, path, mask).sum()

        return raised

    def params(self, state: CogleySargentState, context: Context) -> Params:
        process = self.process(state.level, context)
        found = sampled_parameters(process, state.log_vol, context)
        if state.relation_var is not None and "relation_var" in context.hyperpriors:
            found["relation_var"] = state.relation_var.value
        if self.stationary:
            found["log_vol_mean"] = process.walks(state.log_vol).mean
        return found | {"log_vol": state.log_vol.path[1:], "relations": state.relations}

    def whitener(self, state: CogleySargentState) -> DatedSquare:
        return jnp.exp(-state.log_vol.path[1:])[:, :, None] * state.relations


class _Relations(NamedTuple):
    """The distribution of A under an anchor. Its coordinates are the elements below the diagonal."""

    anchor: Anchor

    def log_prob(self, relations: Square) -> Scalar:
        return relation_law(self.anchor).log_start(jnp.tril(relations, -1)[1:, :-1])

    def draw(self, key: Key) -> Square:
        law = relation_law(self.anchor)
        rows = law.start_mean + jnp.sum(law.start_root * random.normal(key, law.start_mean.shape)[:, None], axis=-1)
        return jnp.eye(len(rows) + 1) + jnp.pad(rows, ((1, 0), (0, 1)))

    def unknown(self, trace: Coordinates, name: str) -> Square:
        below = np.tril_indices(size := len(self.anchor.cov), -1)
        relations = jnp.eye(size).at[below].set(trace.free(name, lambda record: record[name][below]))
        trace.add(self.log_prob(relations))
        return relations


def _widened(anchor: Anchor, relation_var: Scalar | None) -> Anchor:
    """The anchor under which the relations' usual prior has this variance."""
    return anchor if relation_var is None else anchor._replace(size=anchor.size * _RELATION_VAR / relation_var)


def _anchored_level(anchor: Anchor) -> BySeries:
    return jnp.log(jnp.diag(linalg.cholesky(anchor.cov)))


def shock_covariance(
    impact: Float[AnyArray, "draws series shocks"], log_vol: Float[AnyArray, "draws shocks"]
) -> Covariances:
    """Σ when independent shocks with these log σ, (draws, m), have this impact, (draws or 1, n, m)."""
    xp = namespace(impact, log_vol)
    if len(impact) == 1 and xp is jnp:  # Over the dates of one draw this is a single matrix product.
        return jnp.einsum("tj,abj->tab", jnp.exp(2 * log_vol), impact[0][:, None] * impact[0])
    root = impact * xp.exp(log_vol)[:, None]
    return root @ root.mT


def weighted_products(residuals: Dated, log_vol: Dated) -> Float[Array, "series series series"]:
    """For each shock, the cross-products of the residuals (T, n) over its variance at each date: (m, n, n)."""
    return jnp.einsum("tj,tab->jab", jnp.exp(-2 * log_vol), residuals[:, :, None] * residuals[:, None])


def draw_relations(key: Key, log_vol: Dated, level: BySeries, errors: Errors) -> Square:
    """Draw A. Row j has the density exp(-a' M_j a / 2), where M_j holds weighted cross-products of the residuals.

    Its prior is N(â, 4 V), the regression of error j on those before it under the anchor, which adds a multiple
    of the anchor to M_j. With M_j = R R', the leading elements of R' a are standard normal.
    """
    residuals, anchor = errors.residuals, errors.anchor
    size = residuals.shape[1]
    products = weighted_products(residuals, log_vol)
    prior = (anchor.size / _RELATION_VAR * jnp.exp(-2 * level))[:, None, None] * anchor.cov
    roots = linalg.cholesky(products + prior)
    pivots = roots[np.diag_indices(size, 3)]
    rows = linalg.solve_upper(roots.mT, jnp.tril(random.normal(key, (size, size)), -1) + jnp.diag(pivots))
    return jnp.tril(rows, -1) + jnp.eye(size)
