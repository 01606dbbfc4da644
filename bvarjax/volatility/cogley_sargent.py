"""Stochastic volatility with constant contemporaneous relations."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.hyper import Hyper, Optimize, Sample, numbers
from bvarjax.core.late import dist
from bvarjax.core.marks import expanded, refuse_marks, require_scalars, start_of
from bvarjax.core.sampler import Context
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Coords
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg, random
from bvarjax.volatility.base import Errors, Volatility, bound_numbers
from bvarjax.volatility.independent import LEVEL_SD, IndependentVolatilities, LogVolatilities, future_log_vol
from bvarjax.volatility.primiceri import relation_law
from bvarjax.volatility.stationary import HYPERPARAMETERS, sampled_parameters

_RELATION_VAR = 4.0  # The relations' prior variance, in sampling variances under the anchor.


class State(NamedTuple):
    """The relations and the log volatilities."""

    relations: Array  # A, (n, n)
    level: Array  # log σ under the anchor, which never changes, (n,)
    log_vol: LogVolatilities
    relation_var: HyperState | None = None  # None unless it is given


class CogleySargent(Volatility[State]):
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

    vol_sd: Hyper = hyper(default=lambda: Sample(dist.HalfNormal(0.2), start=0.1))
    stationary: bool = False
    vol_persistence: Hyper = hyper(default=None, lower=-1.0, upper=1.0)
    relation_var: Hyper = hyper(default=None)
    level: Any = hyper(default=None, lower=-np.inf, tunable=False)
    level_sd: Any = hyper(default=LEVEL_SD, tunable=False)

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

    def _per_variable(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in HYPERPARAMETERS}
        return {name: value for name, value in values.items() if isinstance(value, Sample) or np.ndim(start_of(value))}

    def bind(self, labels: Labels) -> Self:
        count = len(labels.variables)
        values = {name: expanded(name, value, count) for name, value in self._per_variable().items()}
        return with_values(self, values | {"level": bound_numbers("level", self.level, labels)})

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        dims: Dims = {
            "cov": ("time", "variable", "variable2"),
            "log_vol": ("time", "variable"),
            "relations": ("variable", "variable2"),
        }
        return dims | dict.fromkeys([*self._per_variable(), *["log_vol_mean"] * self.stationary], ("variable",)), {}

    def process(self, level: Array, context: Context) -> IndependentVolatilities:
        """The law of the log volatilities, given their level under the anchor."""
        sd_prior, persistence_prior = map(context.hyperpriors.get, HYPERPARAMETERS)
        level = level if self.level is None else jnp.asarray(self.level)
        return IndependentVolatilities(
            level, self.vol_sd, self.vol_persistence, sd_prior, persistence_prior, self.level_sd
        )

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        root = linalg.cholesky(anchor.cov)
        level = jnp.log(jnp.diag(root))
        relations = jnp.diag(root)[:, None] * linalg.invert_lower(root)
        state = State(relations, level, self.process(level, context).init(key, length))
        if self.relation_var is None:
            return state
        hyperprior = context.hyperpriors.get("relation_var")
        return state._replace(relation_var=HyperState.start(jax.random.fold_in(key, 1), self.relation_var, hyperprior))

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
        relation_key, log_vol_key = jax.random.split(key)
        given = errors._replace(anchor=_widened(errors.anchor, state.relation_var))
        relations = draw_relations(relation_key, state.log_vol.path[1:], state.level, given)
        shocks, process = errors.residuals @ relations.T, self.process(state.level, context)
        log_vol = process.update(log_vol_key, state.log_vol, shocks, errors.mask[:, None], context.gain)
        if state.relation_var is None:
            return State(relations, state.level, log_vol)

        def log_likelihood(value: Array) -> tuple[Array, None]:
            return _log_relations(relations, _widened(errors.anchor, HyperState(value, ()))), None

        move_key, hyperprior = jax.random.fold_in(key, 1), context.hyperpriors.get("relation_var")
        moved, _ = state.relation_var.moved(move_key, log_likelihood, hyperprior, context.gain, repeats=2)
        return State(relations, state.level, log_vol, moved)

    def whitener(self, state: State) -> Array:
        return jnp.exp(-state.log_vol.path[1:])[:, :, None] * state.relations

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        of_log_vol = self.process(state.level, context).log_prior(state.log_vol, mask)
        return self.log_prior_relations(state, anchor) + of_log_vol

    def log_prior_relations(self, state: State, anchor: Anchor) -> Array:
        """The normalised log density of A."""
        return _log_relations(state.relations, _widened(anchor, state.relation_var))

    def record(self, state: State, context: Context) -> dict[str, Array]:
        log_vol, impact = state.log_vol.path[1:], linalg.invert_lower(state.relations)
        process = self.process(state.level, context)
        parameters = sampled_parameters(process, state.log_vol, context)
        if state.relation_var is not None and "relation_var" in context.hyperpriors:
            parameters["relation_var"] = state.relation_var.value
        if self.stationary:
            parameters["log_vol_mean"] = process.walks(state.log_vol).mean
        return {
            "cov": dated_covariances(impact, log_vol),
            "log_vol": log_vol,
            "relations": state.relations,
            **parameters,
        }

    def rebuilder(self, estimate: Estimate) -> Callable[[int], np.ndarray]:
        impact = np.linalg.inv(estimate.pooled("relations"))
        return lambda date: covariance(impact, estimate.pooled("log_vol")[:, date])

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        names = ["vol_sd", *["vol_persistence", "log_vol_mean"] * self.stationary]
        impact, last = np.linalg.inv(estimate.pooled("relations")), estimate.pooled("log_vol")[:, -1]
        for log_vol in future_log_vol(generator, last, *map(estimate.pooled, names)):
            yield covariance(impact, log_vol)


def _widened(anchor: Anchor, relation_var: HyperState | None) -> Anchor:
    """The anchor under which the relations' usual prior has this variance."""
    return anchor if relation_var is None else anchor._replace(size=anchor.size * _RELATION_VAR / relation_var.value)


def _log_relations(relations: Array, anchor: Anchor) -> Array:
    return relation_law(anchor).log_start(jnp.tril(relations, -1)[1:, :-1])


def dated_covariances(impact: Array, log_vol: Array) -> Array:
    """Σ_t, (T, n, n), when shocks with these log σ, (T, m), have this impact, (n, m)."""
    return jnp.einsum("tj,abj->tab", jnp.exp(2 * log_vol), impact[:, None] * impact)


def covariance(impact: np.ndarray, log_vol: np.ndarray) -> np.ndarray:
    """Σ for draws of A⁻¹ (draw, n, n) and of log σ (draw, n)."""
    root = impact * np.exp(log_vol)[:, None]
    return root @ root.mT


def weighted_products(residuals: Array, log_vol: Array) -> Array:
    """For each shock, the cross-products of the residuals (T, n) over its variance at each date: (m, n, n)."""
    return jnp.einsum("tj,tab->jab", jnp.exp(-2 * log_vol), residuals[:, :, None] * residuals[:, None])


def draw_relations(key: Array, log_vol: Array, level: Array, errors: Errors) -> Array:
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
