"""Primiceri's stochastic volatility, with drifting contemporaneous relations."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.hyper import Hyper, Optimize
from bvarjax.core.marks import expanded, refuse_marks, require_scalars, start_of
from bvarjax.core.sampler import Context
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Coords
from bvarjax.core.var import correlated, covariance_root
from bvarjax.drift.charts import walk_chart
from bvarjax.drift.covariance import Law, Scaler, reshaped, sampled_scale, update_cov
from bvarjax.drift.shear import Regression, sheared
from bvarjax.inference.hamiltonian import Chart
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg
from bvarjax.numerics.log_volatility import draw_mixture
from bvarjax.numerics.smoother import Walk, draw_path, filter_walk
from bvarjax.volatility.base import Errors, Volatility

OFFSET = 1e-8
"""What is added to a squared shock before its logarithm is taken, as a share of the anchor's variance."""

FEWEST_SHEARED = 5
"""With this many series, the directions in which the log volatilities drift need a move of their own."""


class Drifting(NamedTuple):
    """A drifting state, the root of its steps' covariance, and the scale of that covariance's prior."""

    path: Array
    step_root: Array
    scale: HyperState
    log_step: Array  # of the proposals for the covariance


class State(NamedTuple):
    """The relations of equations 2..n, each padded with zeros to n - 1 elements, and the log volatilities."""

    relations: Drifting | None  # path (n - 1, T + 1, n - 1); None with one variable
    log_vol: Drifting  # path (T + 1, n)


class Primiceri(Volatility[State]):
    """The volatility of Primiceri (2005, doi:10.1111/j.1467-937X.2005.00353.x).

    A_t e_t = diag(σ_t) N(0, I), with A_t unit lower triangular. The free elements of each row j + 1 of A_t
    follow a random walk with covariance S_j ~ IW(k_s² (j + 1) V_j, j + 1), where V_j is their sampling variance
    under the prior's first guess at Σ. log σ_t follows one with covariance W ~ IW(k_w² (n + 1) I, n + 1).
    The results depend on the order of the variables.

    Args:
        k_s: The scale of drift in the relations. Primiceri fixed it at 0.1.
        k_w: The scale of drift in the log volatilities, one number or one per variable. Primiceri fixed it at 0.01.

    Examples:
        >>> model = bv.TVPVAR(2, volatility=bv.volatility.Primiceri(k_s=0.1, k_w=0.01))
    """

    k_s: Hyper = hyper(default=sampled_scale)
    k_w: Hyper = hyper(default=sampled_scale)

    def check(self) -> None:
        require_scalars(self, "k_s")
        refuse_marks(self, Optimize, "Use bv.Sample, or fix it.")

    def bind(self, labels: Labels) -> Self:
        count = len(labels.variables)
        k_w = expanded("k_w", self.k_w, count) if np.ndim(start_of(self.k_w)) else self.k_w
        return with_values(self, {"k_w": k_w, "k_s": self.k_s if count > 1 else None})

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        dims: Dims = {"cov": ("time", "variable", "variable2"), "log_vol_cov": ("variable", "variable2")}
        if np.ndim(start_of(self.k_w)):
            dims["k_w"] = ("variable",)
        if self.k_s is None:
            return dims, {}
        names = labels.variables
        pairs = pd.Index(
            [f"{names[i + 1]}:{names[j]}:{names[k]}" for i, j, k in zip(*_packed(len(names)), strict=True)]
        )
        return dims | {"relation_cov": ("relation_pair",)}, {"relation_pair": pairs}

    def _scalers(self, context: Context) -> tuple[Scaler, Scaler]:
        groups = np.arange(np.size(self.k_w)) if np.ndim(self.k_w) else None
        hyperpriors = context.hyperpriors
        return Scaler(hyperpriors.get("k_s"), context.gain), Scaler(hyperpriors.get("k_w"), context.gain, groups)

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        def first(key: Array, law: Law, scaler: Scaler, value: Array) -> Drifting:
            scale = scaler.init(key, value)
            path = jnp.repeat(law.start_mean[..., None, :], length + 1, axis=-2)
            return Drifting(path, law.typical_step_root(scale.value), scale, jnp.zeros(()))

        keys = jax.random.split(key)
        scalers = self._scalers(context)
        relations = None if self.k_s is None else first(keys[0], relation_law(anchor), scalers[0], self.k_s)
        return State(relations, first(keys[1], log_vol_law(anchor), scalers[1], self.k_w))

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
        keys = jax.random.split(key)
        scalers = self._scalers(context)
        if state.relations is not None:
            log_vol = state.log_vol.path[1:]
            state = state._replace(relations=_update_relations(keys[0], state.relations, log_vol, errors, scalers[0]))
        shocks = jnp.sum(_impact_inverse(state) * errors.residuals[:, None], axis=-1)
        return state._replace(log_vol=_update_log_vol(keys[1], state.log_vol, shocks, errors, scalers[1]))

    def whitener(self, state: State) -> Array:
        return jnp.exp(-state.log_vol.path[1:, :, None]) * _impact_inverse(state)

    def covariance(self, state: State) -> Array:
        root = linalg.invert_lower(self.whitener(state))
        return jnp.sum(root[:, :, None] * root[:, None], axis=-1)

    def chart(self, state: State, anchor: Anchor, mask: Array) -> Chart:
        relations = _chart(state.relations, relation_law(anchor), mask) if state.relations else Chart.fixed(None)
        return Chart.together(relations, _chart(state.log_vol, log_vol_law(anchor), mask)).then(State._make)

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        def of(walk: Drifting, law: Law) -> Array:
            return law.log_walk(walk.scale.value, walk.step_root, walk.path, mask)

        return of(state.log_vol, log_vol_law(anchor)) + (
            of(state.relations, relation_law(anchor)) if state.relations else 0.0
        )

    def record(self, state: State, context: Context) -> dict[str, Array]:
        step_root = state.log_vol.step_root
        record = {
            "cov": self.covariance(state),
            "log_vol_cov": step_root @ step_root.T,
        }
        scales = {"k_w": state.log_vol.scale.value}
        if state.relations is not None:
            step_root = state.relations.step_root
            record["relation_cov"] = (step_root @ step_root.mT)[_packed(len(step_root) + 1)]
            scales["k_s"] = state.relations.scale.value
        return record | {name: value for name, value in scales.items() if name in context.hyperpriors}

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        root = np.linalg.cholesky(estimate.pooled("cov")[:, -1])
        count, size, _ = root.shape
        sd = np.diagonal(root, axis1=1, axis2=2)
        relations = np.linalg.inv(root / sd[:, None])
        log_vol_root = covariance_root(estimate.pooled("log_vol_cov"))
        relation_roots = []
        for row in range(1, size):
            block = np.zeros((count, row, row))
            left, right = np.tril_indices(row)
            entries = estimate.pooled("relation_cov")[:, _packed(size)[0] == row - 1]
            block[:, left, right] = block[:, right, left] = entries
            relation_roots.append(covariance_root(block))
        while True:
            sd = sd * np.exp(correlated(generator, log_vol_root))
            for row, relation_root in enumerate(relation_roots, start=1):
                relations[:, row, :row] += correlated(generator, relation_root)
            root = np.linalg.inv(relations) * sd[:, None]
            yield root @ root.mT


def _packed(size: int) -> tuple[np.ndarray, ...]:
    """The positions of the distinct elements of S_1, ..., S_{n-1} in their padded stack."""
    lower = np.tri(size - 1, dtype=bool)
    return np.nonzero(lower[:, :, None] & lower[None])


def relation_law(anchor: Anchor) -> Law:
    """The relations start at N(â, 4 V): the regression of each error on those before it, under the anchor."""
    inverse = linalg.invert_lower(linalg.cholesky(anchor.cov))
    sd = 1 / jnp.diag(inverse)
    active = np.tri(len(sd) - 1)
    leading = active[:, :, None] * inverse[:-1, :-1]
    var = (sd[1:] ** 2 / anchor.size)[:, None, None] * (leading.mT @ leading)
    root = active[:, :, None] * linalg.cholesky(var + np.eye(len(active)) * (1 - active[:, :, None]))
    df = active.sum(axis=1) + 1
    return Law((sd[:, None] * inverse)[1:, :-1] * active, 2 * root, np.sqrt(df)[:, None, None] * root, df)


def log_vol_law(anchor: Anchor) -> Law:
    """The log volatilities start at N(log σ̂, I), with σ̂ from the anchor."""
    size = len(anchor.cov)
    start = jnp.log(jnp.diag(linalg.cholesky(anchor.cov)))
    return Law(start, jnp.eye(size), np.sqrt(size + 1) * jnp.eye(size), jnp.asarray(size + 1.0))


def _impact_inverse(state: State) -> Array:
    """A_t, (T, n, n)."""
    length, size = state.log_vol.path[1:].shape
    if state.relations is None:
        return jnp.ones((length, 1, 1))
    return jnp.eye(size) + jnp.pad(state.relations.path[:, 1:].swapaxes(0, 1), ((0, 0), (1, 0), (0, 1)))


def _chart(walk: Drifting, law: Law, mask: Array) -> Chart:
    chart = walk_chart(law, walk.scale.value, walk.step_root, walk.path, mask)
    return chart.then(lambda moved: walk._replace(step_root=moved[0], path=moved[1]))


def _move_cov(
    key: Array, state: Drifting, law: Law, scaler: Scaler, run_filter: Callable[[Array], Any]
) -> tuple[Drifting, Any]:
    """Move the steps' covariance with the path integrated out: first with its prior's scale, then on its own."""
    scale_key, shape_key = jax.random.split(key)
    scale, step_root, filtered = scaler.collapsed(scale_key, state.scale, state.step_root, run_filter)
    repeats = 1 if scaler.hyperprior is None else 3
    current = step_root, filtered
    step_root, filtered, log_step = reshaped(
        shape_key, law, scaler.spread(scale.value), current, state.log_step, run_filter, scaler.gain, repeats
    )
    return Drifting(state.path, step_root, scale, log_step), filtered


def _update_relations(key: Array, state: Drifting, log_vol: Array, errors: Errors, scaler: Scaler) -> Drifting:
    """Step 3. Each error is a regression on minus those before it, with known variances and drifting coefficients."""
    law = relation_law(errors.anchor)
    keys = jax.random.split(key, 3)
    weights = jnp.exp(-log_vol[:, 1:]).T[:, :, None]
    obs = weights * errors.residuals[:, 1:].T[:, :, None]
    design = (-weights * errors.residuals[:, :-1] * law.drifts[:, None])[:, :, None]

    def run_filter(step_root: Array) -> Any:
        walks = Walk(law.start_mean, law.start_root, step_root)
        return jax.vmap(filter_walk)(walks, obs, design)

    state, filtered = _move_cov(keys[0], state, law, scaler, run_filter)
    walks = Walk(law.start_mean, law.start_root, state.step_root)
    path = jax.vmap(draw_path)(jax.random.split(keys[1], len(obs)), walks, obs, design, filtered)
    scale, step_root = update_cov(keys[2], law, scaler, state.scale, jnp.diff(path, axis=1), errors.mask)
    return Drifting(path, step_root, scale, state.log_step)


def _update_log_vol(key: Array, state: Drifting, shocks: Array, errors: Errors, scaler: Scaler) -> Drifting:
    """Steps 4 and 5. The mixture indicators come directly before the path (Del Negro and Primiceri 2015)."""
    law = log_vol_law(errors.anchor)
    keys = jax.random.split(key, 4)
    mask = errors.mask[:, None]
    square = shocks**2 + OFFSET * jnp.exp(2 * law.start_mean)
    mean, sd = draw_mixture(keys[0], jnp.log(square), state.path[1:])
    obs = mask * (jnp.log(square) - mean) / sd
    design = (2 * mask / sd)[:, :, None] * jnp.eye(len(law.start_mean))

    def walk(step_root: Array) -> Walk:
        return Walk(law.start_mean, law.start_root, step_root)

    state, filtered = _move_cov(keys[1], state, law, scaler, lambda root: filter_walk(walk(root), obs, design))
    path = draw_path(keys[2], walk(state.step_root), obs, design, filtered)
    if (size := len(law.start_mean)) >= FEWEST_SHEARED:
        seen, each = Regression(obs * sd / 2, mask, design, errors.mask), scaler.spread(state.scale.value)
        path = sheared(jax.random.fold_in(key, 1), law, each, state.step_root, path, seen, repeats=size - 1)
    scale, step_root = update_cov(keys[3], law, scaler, state.scale, jnp.diff(path, axis=0), errors.mask)
    return Drifting(path, step_root, scale, state.log_step)
