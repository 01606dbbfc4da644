"""Coefficients that scatter about a few common trends."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Markov
from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.estimate import Dims
from bvarjax.core.groups import grouping
from bvarjax.core.hyper import Hyper
from bvarjax.core.marks import require_scalars
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import DatedCoefs, Key, Mask, Now, Params, StackedPath, StackedSquare
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords, Numbers
from bvarjax.drift.base import Drift, Given, System
from bvarjax.drift.covariance import COLLAPSED, Law, Scaler, StepCovariance, sampled_scale, update_cov
from bvarjax.drift.paths import CoefficientPath, declare_start, next_shocks, unstacked
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics.distributions import Path
from bvarjax.numerics.either_library import Noise, correlated, covariance_root
from bvarjax.numerics.smoother import Walk, filter_walk

_EXTRA_DF = 20.0  # Trends of collinear regressors are weakly identified, and need more than a vague prior on R.


class CommonTrends(NamedTuple):
    """θ at dates 0..T, the root of R, and k_r."""

    path: Float[Array, "dates+1 trends"]
    step_root: Float[Array, "trends trends"]
    scale: HyperState


class Hierarchical(Drift[CommonTrends]):
    """β_t = β_0 + A θ_t + N(0, Q), and θ_t = θ_{t-1} + N(0, R) from θ_0 = 0 (Koop and Korobilis 2010, (48)).

    Only the r trends θ move for good; the shocks with covariance Q last one date. R ~ IW(k_r² ν I, ν), where
    ν = r + 20. β_0 has the prior's law for the start of the coefficients, so A restricts their changes and not
    their levels.

    Args:
        loadings: A, as an (m, r) matrix whose rows are the stacked coefficients, or by the coefficients that
            share a trend: "regressor" (one regressor's, across equations), "equation", "intercept", or a mapping
            like a prior's `groups`. A named loading is the equation's error standard deviation over √k times
            the regressor's root mean square, so that a unit step in every trend moves the fit by about one error.
        k_r: The scale of the trends' steps.
        constant: Coefficients that do not drift, as in `RandomWalk`.

    Examples:
        >>> model = bv.TVPVAR(2, drift=bv.drift.Hierarchical("equation"))
    """

    loadings: Numbers = hyper(default="regressor", lower=-math.inf, tunable=False)
    k_r: Hyper = hyper(default=sampled_scale)

    def check(self) -> None:
        super().check()
        require_scalars(self, "k_r")
        if isinstance(self.loadings, str):
            check_choice("loadings", self.loadings, ("regressor", "equation", "intercept"))
        elif not isinstance(self.loadings, Mapping) and np.ndim(self.loadings) != 2:
            raise ModelError("loadings must be a matrix with a row for each coefficient and a column for each trend.")

    @property
    def stretches(self) -> bool:
        return False

    def _trends(self, labels: Labels) -> tuple[np.ndarray | None, pd.Index]:
        """Each coefficient's trend, unless A is given in full, and the trends' names."""
        count, size = len(labels.regressors), len(labels.regressors) * len(labels.variables)
        if isinstance(self.loadings, str) and self.loadings == "regressor":
            return np.arange(size) % count, labels.regressors
        if isinstance(self.loadings, str | Mapping):
            return grouping(self.loadings, labels)
        if len(self.loadings) != size:
            raise ModelError(
                f"loadings has {len(self.loadings)} rows; it needs one for each of {size} coefficients, "
                f"the {count} of the first equation first."
            )
        return None, pd.Index([f"trend{i + 1}" for i in range(self.loadings.shape[1])])

    def bind(self, labels: Labels, design: Design, anchor: Anchor) -> Self:
        bound, (trend, names), loadings = super().bind(labels, design, anchor), self._trends(labels), self.loadings
        if trend is not None:
            squares = design.columns.count * (design.x**2).sum(axis=0) / design.mask.sum()
            # A dummy may be zero at every date after the training sample. Its coefficients then follow no trend.
            units = (squares > 0) * (anchor.cov.diagonal()[:, None] / (squares + (squares == 0))) ** 0.5
            loadings = units.reshape(-1, 1) * np.eye(len(names))[trend]
        return bound._with(loadings=loadings * ~np.reshape(bound.constant or False, (-1, 1)))

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        dims: Dims = {
            "coefs_start": ("regressor", "equation"),
            "trends": ("time", "trend"),
            "trend_cov": ("trend", "trend2"),
            "trend_loadings": ("coef", "trend"),
        }
        return dims, dict.fromkeys(("trend", "trend2"), self._trends(labels)[1])

    def constants(self) -> dict[str, np.ndarray]:
        return {"trend_loadings": self.loadings}

    def workspace(self, size: int, design: Design) -> int:
        return super().workspace(2 * size + design.columns.count, design)

    def _trend_law(self) -> Law:
        count = self.loadings.shape[1]
        df = jnp.asarray(count + _EXTRA_DF)
        return Law(jnp.zeros(count), jnp.zeros((count, count)), jnp.sqrt(df) * jnp.eye(count), df)

    def declare(self, trace: Trace, law: Law, step_root: StackedSquare, dates: int, series: int) -> DatedCoefs:
        start, count = declare_start(trace, law, series), self.loadings.shape[1]
        root = covariance_root(trace.sample("trend_cov", StepCovariance(self._trend_law(), self.k_r)))[None]
        trends = trace.sample(
            "trends", Path(Markov(jnp.zeros((1, count)), root, root, jnp.ones((1, 1))), dates, (count,))
        )
        trace.derived["trend_loadings"] = self.loadings
        return trace.sample(
            "coefs", CoefficientPath(start, step_root, dates, series, 0.0, start + trends @ self.loadings.T)
        )

    def origin(self, last: Now) -> Now:
        return super().origin(last) | {"trend_root": covariance_root(last["trend_cov"])}

    def transition(self, now: Now, noise: Noise) -> Now:
        trends = now["trends"] + correlated(noise, now["trend_root"])
        lasting = unstacked(trends @ now["trend_loadings"][0].T, now["coefs"].shape[-1])
        return {"trends": trends, "coefs": now["coefs_start"] + lasting + next_shocks(now, noise)}

    def init(self, key: Key, law: Law, mask: Mask, context: Context) -> CommonTrends:
        scale, path = _scaler(context).init(key, self.k_r), jnp.zeros((len(mask) + 1, self.loadings.shape[1]))
        return CommonTrends(path, self._trend_law().typical_step_root(scale.value), scale)

    def system(self, own: CommonTrends, given: Given) -> System:
        """The states are β_0, θ_t and the passing shock."""
        law, (size, count) = given.law, self.loadings.shape
        walk = Walk(
            jnp.pad(law.start_mean, (0, count + size)),
            jnp.pad(law.start_root, (0, count + size)),
            block_diag(jnp.zeros((size, size)), own.step_root, given.step_root),
            transition=jnp.pad(jnp.ones(size + count), (0, size)),
        )
        loadings = jnp.concatenate([given.loadings, given.loadings @ self.loadings, given.loadings], axis=-1)
        return System(walk, given.obs, loadings)

    def to_path(
        self, own: CommonTrends, law: Law, states: Float[Array, "dates+1 states"]
    ) -> tuple[StackedPath, CommonTrends]:
        start, trends, shocks = jnp.split(states, np.cumsum(self.loadings.shape), axis=1)
        return start + trends @ self.loadings.T + shocks, own._replace(path=trends)

    def to_states(self, own: CommonTrends, law: Law, path: StackedPath) -> Float[Array, "dates+1 states"]:
        return jnp.hstack([jnp.broadcast_to(path[0], path.shape), own.path, self._passing(own, path)])

    def _passing(self, own: CommonTrends, path: Array) -> Array:
        return path - path[0] - own.path @ self.loadings.T

    def collapsed(self, key: Key, own: CommonTrends, given: Given) -> CommonTrends:
        """Move (k_r, R) together on the Kalman likelihood."""
        hyperprior, scale = given.context.hyperpriors.get("k_r"), own.scale
        if hyperprior is None:
            return own

        def at(value: Array) -> CommonTrends:
            return own._replace(step_root=value / scale.value * own.step_root)

        def log_likelihood(value: Array) -> tuple[Array, None]:
            return filter_walk(*self.system(at(value), given)).log_likelihood, None

        moved, _ = scale.moved(key, log_likelihood, hyperprior, given.context.gain, move=COLLAPSED)
        return at(moved.value)._replace(scale=moved)

    def update(
        self, key: Key, own: CommonTrends, path: StackedPath, given: Given, log_likelihood: Callable[[Array], Array]
    ) -> tuple[CommonTrends, StackedPath]:
        """Draw R given the trends, and k_r given R."""
        steps = jnp.diff(own.path, axis=0)
        scale, step_root = update_cov(key, self._trend_law(), _scaler(given.context), own.scale, steps, given.mask)
        return CommonTrends(own.path, step_root, scale), path

    def shocks(
        self, key: Key, own: CommonTrends, path: StackedPath, given: Given
    ) -> tuple[Float[Array, "dates coefs"], Float[Array, " dates"]]:
        return self._passing(own, path)[1:], given.mask

    def params(self, own: CommonTrends, context: Context) -> Params:
        sampled = {"k_r": own.scale.value} if "k_r" in context.hyperpriors else {}
        return sampled | {"trends": own.path[1:], "trend_cov": own.step_root @ own.step_root.T}

    def record(self, own: CommonTrends, law: Law, path: StackedPath, design: Design, context: Context) -> Params:
        return self.params(own, context) | {"coefs_start": unstacked(path[0], design.y.shape[1])}


def _scaler(context: Context) -> Scaler:
    return Scaler(context.hyperpriors.get("k_r"), context.gain)
