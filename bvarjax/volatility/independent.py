"""Univariate stochastic volatility, for any number of independent series at once.

    e_t = exp(h_t) N(0, 1),    h_t = μ + ρ (h_{t-1} - μ) + ω N(0, 1)

A random walk has ρ = 1 and starts at h_0 ~ N(level, level_sd²). A stationary process starts from its own
long-run distribution, and μ has that prior instead. `level` is a first guess at the log standard deviation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import Key, Mask, Now, Params, Scalar
from bvarjax.core.trace import Trace
from bvarjax.core.types import AnyArray, PyTree
from bvarjax.inference.hyper_vector import HyperVector
from bvarjax.inference.metropolis import HyperState, metropolis
from bvarjax.numerics.distributions import Normal, autoregression, free_where
from bvarjax.numerics.either_library import Noise
from bvarjax.numerics.log_volatility import OFFSET, ScalarWalks, draw_mixture, draw_scalar_paths, filter_scalar_paths

LEVEL_SD = 2.0


class LogVolatilities(NamedTuple):
    """The state of N series."""

    path: Float[Array, "dates+1 paths"]  # h at dates 0..T
    sampled: HyperState  # each series' sampled parameters, (N, parameters)


class IndependentVolatilities(NamedTuple):
    """The prior of N series' log volatilities, and their Gibbs step. Values are numbers or have shape (N,).

    A parameter that has a hyperprior is sampled for each series, starting near its value; the others stay fixed.
    """

    level: Float[Array, " paths"]
    step_sd: Float[AnyArray, "#paths"]  # ω
    persistence: Float[AnyArray, "#paths"] = None  # ρ; None is a random walk
    step_sd_prior: Hyperprior | None = None
    persistence_prior: Hyperprior | None = None
    level_sd: Float[AnyArray, "#paths"] = LEVEL_SD  # None fixes a stationary process's μ at `level`

    @property
    def _vector(self) -> HyperVector:
        priors = {"step_sd": self.step_sd_prior}
        if self.persistence is not None:
            shift = None if self.level_sd is None else Hyperprior(dist.Normal(0.0, LEVEL_SD), -np.inf, np.inf)
            priors |= {"persistence": self.persistence_prior, "shift": shift}
        return HyperVector({name: prior for name, prior in priors.items() if prior is not None})

    def _given(self) -> Params:
        """Each series' level and its fixed or starting parameters; μ is level + shift · level_sd / LEVEL_SD."""
        given = {"level": self.level, "step_sd": self.step_sd, "persistence": self.persistence, "shift": 0.0}
        given["level_sd"] = 0.0 if self.level_sd is None else self.level_sd
        return {name: value * jnp.ones(len(self.level)) for name, value in given.items() if value is not None}

    def _walks(self, given: Params, sampled: Array) -> ScalarWalks:
        values = given | self._vector.named(sampled)
        if self.persistence is None:
            return ScalarWalks(values["level"], values["level_sd"], values["step_sd"])
        mean, persistence = values["level"] + values["shift"] * values["level_sd"] / LEVEL_SD, values["persistence"]
        return ScalarWalks(mean, values["step_sd"] / jnp.sqrt(1 - persistence**2), values["step_sd"], persistence, mean)

    def walks(self, state: LogVolatilities) -> ScalarWalks:
        """Each series' current `step_sd` and, if it is stationary, its `transition` ρ and `mean` μ."""
        return self._walks(self._given(), state.sampled.value)

    def declare(self, trace: Trace, name: str, dates: int, shape: tuple[int, ...] | None = None) -> None:
        """State the prior of the paths at dates 1..T, and of "log_vol_mean" where μ is estimated."""
        level = self.level if shape is None else self.level.reshape(shape)
        if self.persistence is None:
            trace.sample(name, autoregression(dates, level, jnp.hypot(self.level_sd, self.step_sd), self.step_sd))
            return
        if self.level_sd is not None:
            level = trace.sample("log_vol_mean", Normal(level, self.level_sd * jnp.ones_like(level)))
        first_sd = self.step_sd / jnp.sqrt(1 - self.persistence**2)
        trace.sample(name, autoregression(dates, level, first_sd, self.step_sd, self.persistence))

    def fix_mean(self, trace: Coordinates, dates: int) -> None:
        """Choose the coordinates of μ for the marginal likelihood.

        μ is standardised by its conditional distribution given the posterior mean of the path. Its spread then follows
        ρ: near a unit root the path says almost nothing about μ.
        """
        gaps = trace.centre("log_vol", (dates, len(self.level))) - self.level
        rho, level_sd = self.persistence, self.level_sd * jnp.ones_like(self.level)
        step_var = self.step_sd**2 + (1 - rho) ** 2 / 2  # The path itself is seen with noise.
        precision = 1 + level_sd**2 * ((1 - rho**2) + (dates - 1) * (1 - rho) ** 2) / step_var
        score = level_sd * ((1 - rho**2) * gaps[0] + (1 - rho) * jnp.sum(gaps[1:] - rho * gaps[:-1], axis=0)) / step_var
        mean, sd, active = self.level + level_sd * score / precision, level_sd * precision**-0.5, level_sd > 0
        free = free_where(trace, "log_vol_mean", active, lambda record: (record["log_vol_mean"] - mean) / sd)
        trace.add(jnp.log(jnp.where(active, sd, 1.0)))
        trace.fixed["log_vol_mean"] = mean + sd * free

    def init(self, key: Key, length: int) -> LogVolatilities:
        """Constant volatilities for `length` dates."""
        sampled = self._vector.start(key, self._given(), self.level.shape)
        return LogVolatilities(jnp.tile(self.level, (length + 1, 1)), sampled)

    def update(
        self,
        key: Key,
        state: LogVolatilities,
        shocks: Float[Array, "dates paths"],
        mask: Float[Array, " dates #paths"],
        gain: Scalar | float,
    ) -> LogVolatilities:
        """Redraw the state given e, (T, N), which counts only where `mask`, (T, N) or (T, 1), is one.

        The mixture indicators come first, then the parameters with the path integrated out, then the path.
        One volatility may serve several series, which are then the columns of e.
        """
        mixture_key, parameter_key, path_key = jax.random.split(key, 3)
        log_square = jnp.log(shocks**2 + OFFSET * jnp.exp(2 * self.level))
        mean, sd = draw_mixture(mixture_key, log_square, state.path[1:])
        obs, design = mask * (log_square - mean) / sd, 2 * mask / sd
        if shocks.shape[1] > len(self.level):
            pooled = jnp.sqrt(jnp.sum(design**2, axis=1, keepdims=True))
            obs, design = jnp.sum(obs * design, axis=1, keepdims=True) / jnp.where(pooled > 0, pooled, 1.0), pooled

        def move(key: Key, sampled: HyperState, given: Params, obs: Array, design: Array) -> HyperState:
            def log_likelihood(sampled: Array) -> tuple[Array, None]:
                return filter_scalar_paths(self._walks(given, sampled), obs, design).log_likelihood, None

            return sampled.moved(key, log_likelihood, self._vector, gain)[0]

        keys = jax.random.split(parameter_key, len(self.level))
        moved = jax.vmap(move, (0, 0, 0, 1, 1))(keys, state.sampled, self._given(), obs, design)
        path = draw_scalar_paths(path_key, self._walks(self._given(), moved.value), obs, design)
        return LogVolatilities(path, moved)

    def shifted(
        self,
        key: Key,
        state: LogVolatilities,
        log_step: Float[Array, " paths"],
        mask: Mask,
        log_density: Callable[[Array, PyTree], Array],
        own: PyTree,
        gain: Scalar | float,
        repeats: int = 3,
    ) -> tuple[LogVolatilities, Float[Array, " paths"], Float[Array, " paths"]]:
        """Add a constant to each path, by Metropolis. Return the state, the log proposal scales and the constants.

        `log_density(constant, own)` is every other factor of the posterior that one series' constant changes, with
        any Jacobian. The leaves of `own` have the series first.
        """

        def move(key: Key, path: Array, walks: ScalarWalks, log_step: Array, own: PyTree) -> tuple[Array, Array]:
            def log_target(shift: Array) -> tuple[Array, None]:
                return log_path(walks, path + shift, mask) + log_density(shift, own), None

            flat = Hyperprior(None, -np.inf, np.inf)
            return metropolis(key, jnp.zeros(()), log_step, log_target, flat, gain, repeats)[:2]

        walks = jax.tree.map(lambda value: value * jnp.ones(len(log_step)), self.walks(state))
        each = jax.random.split(key, len(log_step)), state.path.T, walks, log_step, own
        if len(log_step) == 1:  # Its density may hold a large factorisation, which is not to be batched.
            shift, log_step = (value[None] for value in move(*jax.tree.map(lambda leaf: leaf[0], each)))
        else:
            shift, log_step = jax.vmap(move)(*each)
        return state._replace(path=state.path + shift), log_step, shift


def log_path(walks: ScalarWalks, path: Float[Array, "dates+1 paths"], mask: Mask) -> Scalar:
    """The log density of each path at date 0 and at the observed dates."""
    steps = dist.Normal(walks.mean + walks.transition * (path[:-1] - walks.mean), walks.step_sd).log_prob(path[1:])
    return dist.Normal(walks.start_mean, walks.start_sd).log_prob(path[0]) + mask @ steps


def next_log_vol(now: Now, noise: Noise) -> Now:
    """The transition of "log_vol", which is a random walk about zero unless the posterior says otherwise."""
    last, mean = now["log_vol"], now.get("log_vol_mean", 0.0)
    shocks = now["vol_sd"] * noise.standard_normal(last.shape)
    return {"log_vol": mean + now.get("vol_persistence", 1.0) * (last - mean) + shocks}
