"""Primiceri's stochastic volatility, with drifting contemporaneous relations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates, Markov
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, Optimize
from bvarjax.core.marks import expanded, refuse_marks, require_scalars, start_of
from bvarjax.core.sampler import Context, Errors, Precision
from bvarjax.core.shapes import Covariances, DatedSquare, Key, Mask, Now, Params, Scalar
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import AnyArray, Coords
from bvarjax.drift.charts import walk_chart
from bvarjax.drift.covariance import Law, Scaler, StepCovariance, reshaped, sampled_scale, update_cov
from bvarjax.drift.shear import Regression, sheared
from bvarjax.inference.hamiltonian import Chart
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg
from bvarjax.numerics.distributions import Path
from bvarjax.numerics.either_library import Noise, correlated, covariance_root, inverse, namespace
from bvarjax.numerics.log_volatility import OFFSET, draw_mixture
from bvarjax.numerics.smoother import Walk, draw_path, filter_walk
from bvarjax.volatility.base import SQUARE, GibbsVolatility

FEWEST_SHEARED = 5
"""With this many series, the directions in which the log volatilities drift need a move of their own."""


class Drifting(NamedTuple):
    """A drifting state, the root of its steps' covariance, and the scale of that covariance's prior."""

    path: Float[Array, "*rows dates+1 states"]
    step_root: Float[Array, "*rows states states"]
    scale: HyperState
    log_step: Scalar  # of the proposals for the covariance


class PrimiceriState(NamedTuple):
    """The relations of equations 2..n, each padded with zeros to n - 1 elements, and the log volatilities."""

    relations: Drifting | None  # path (n - 1, T + 1, n - 1); None with one variable
    log_vol: Drifting  # path (T + 1, n)


class Primiceri(GibbsVolatility[PrimiceriState]):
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

    dims: ClassVar = {"cov": ("time", *SQUARE), "log_vol_cov": SQUARE}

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
        dims: Dims = dict(self.dims)
        if np.ndim(start_of(self.k_w)):
            dims["k_w"] = ("variable",)
        if self.k_s is None:
            return dims, {}
        names = labels.variables
        pairs = pd.Index(
            [f"{names[i + 1]}:{names[j]}:{names[k]}" for i, j, k in zip(*_packed(len(names)), strict=True)]
        )
        return dims | {"relation_cov": ("relation_pair",)}, {"relation_pair": pairs}

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        law, size = log_vol_law(anchor), len(anchor.cov)
        root = covariance_root(trace.sample("log_vol_cov", StepCovariance(law, self.k_w), noncentred=True))
        walk = _walks(law.start_mean[None], law.start_root[None], root[None], dates, (size,))
        trace.sample("log_vol", walk, noncentred=True)
        if size == 1:
            return
        law = relation_law(anchor)
        packed = trace.sample("relation_cov", _RelationCovariances(law, self.k_s), noncentred=True)
        roots = covariance_root(
            jnp.stack([jnp.pad(_unpacked(packed, row), (0, size - 1 - row)) for row in range(1, size)])
        )
        # Each row of A is a walk, in which the one on the diagonal and the zeros after it stay as they are.
        mean = jnp.eye(size) + jnp.pad(law.start_mean, ((1, 0), (0, 1)))
        start_root, step_root = (jnp.pad(each, ((1, 0), (0, 1), (0, 1))) for each in (law.start_root, roots))
        trace.sample("relations", _walks(mean, start_root, step_root, dates, (size, size)), noncentred=True)

    def origin(self, last: Now) -> Now:
        rows = range(1, last["cov"].shape[-1])
        roots = {f"relation_root{row}": covariance_root(_unpacked(last["relation_cov"], row)) for row in rows}
        return _factored(last["cov"]) | roots | {"log_vol_root": covariance_root(last["log_vol_cov"])}

    def covariance(self, now: Now) -> Covariances:
        root = inverse(now["relations"]) * namespace(now["log_vol"]).exp(now["log_vol"])[:, None]
        return root @ root.mT

    def transition(self, now: Now, noise: Noise) -> Now:
        xp, size = namespace(now["log_vol"]), now["log_vol"].shape[1]
        log_vol, steps = now["log_vol"] + correlated(noise, now["log_vol_root"]), [0 * now["log_vol"]]
        for row in range(1, size):
            steps.append(xp.pad(correlated(noise, now[f"relation_root{row}"]), ((0, 0), (0, size - row))))
        return {"log_vol": log_vol, "relations": now["relations"] + xp.stack(steps, axis=1)}

    def whitening(self, params: Params) -> Precision:
        return Precision.triangular(jnp.exp(-params["log_vol"])[:, :, None] * params.get("relations", 1.0))

    def report(self, params: Params, anchor: Anchor) -> Params:
        """Σ_t holds both paths."""
        rest = {name: value for name, value in params.items() if name not in ("log_vol", "relations")}
        return rest | {"cov": _covariances(self.whitening(params).whitener)}

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        trace.revise(lambda record: _factored(record["cov"]))
        super().coordinates(trace, anchor, dates)

    # The Gibbs block.

    def _scalers(self, context: Context) -> tuple[Scaler, Scaler]:
        groups = np.arange(np.size(self.k_w)) if np.ndim(self.k_w) else None
        hyperpriors = context.hyperpriors
        return Scaler(hyperpriors.get("k_s"), context.gain), Scaler(hyperpriors.get("k_w"), context.gain, groups)

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> PrimiceriState:
        def first(key: Key, law: Law, scaler: Scaler, value: Array) -> Drifting:
            scale = scaler.init(key, value)
            path = jnp.repeat(law.start_mean[..., None, :], length + 1, axis=-2)
            return Drifting(path, law.typical_step_root(scale.value), scale, jnp.zeros(()))

        keys = jax.random.split(key)
        scalers = self._scalers(context)
        relations = None if self.k_s is None else first(keys[0], relation_law(anchor), scalers[0], self.k_s)
        return PrimiceriState(relations, first(keys[1], log_vol_law(anchor), scalers[1], self.k_w))

    def update(self, key: Key, state: PrimiceriState, errors: Errors, context: Context) -> PrimiceriState:
        keys = jax.random.split(key)
        scalers = self._scalers(context)
        if state.relations is not None:
            log_vol = state.log_vol.path[1:]
            state = state._replace(relations=_update_relations(keys[0], state.relations, log_vol, errors, scalers[0]))
        shocks = jnp.sum(_impact_inverse(state) * errors.residuals[:, None], axis=-1)
        return state._replace(log_vol=_update_log_vol(keys[1], state.log_vol, shocks, errors, scalers[1]))

    def params(self, state: PrimiceriState, context: Context) -> Params:
        step_root, scales = state.log_vol.step_root, {"k_w": state.log_vol.scale.value}
        found = {"log_vol": state.log_vol.path[1:], "log_vol_cov": step_root @ step_root.T}
        if state.relations is not None:
            step_root, scales["k_s"] = state.relations.step_root, state.relations.scale.value
            found["relation_cov"] = (step_root @ step_root.mT)[_packed(len(step_root) + 1)]
            found["relations"] = _impact_inverse(state)
        return found | {name: value for name, value in scales.items() if name in context.hyperpriors}

    def whitener(self, state: PrimiceriState) -> DatedSquare:
        return jnp.exp(-state.log_vol.path[1:, :, None]) * _impact_inverse(state)

    def error_cov(self, state: PrimiceriState) -> DatedSquare:
        return _covariances(self.whitener(state))

    def slow_directions(self, state: PrimiceriState, anchor: Anchor, mask: Mask) -> Chart:
        relations = _chart(state.relations, relation_law(anchor), mask) if state.relations else Chart.fixed(None)
        return Chart.together(relations, _chart(state.log_vol, log_vol_law(anchor), mask)).then(PrimiceriState._make)


class _RelationCovariances(NamedTuple):
    """The distribution of S_1, ..., S_{n-1}, held as the lower triangle of each in turn."""

    stack: Law
    scale: Scalar

    def _each(self) -> list[StepCovariance]:
        law, rows = self.stack, range(1, len(self.stack.df) + 1)
        roots = [(law.start_root[row - 1, :row, :row], law.scale_root[row - 1, :row, :row]) for row in rows]
        laws = [Law(law.start_mean[row - 1, :row], *roots[row - 1], law.df[row - 1]) for row in rows]
        return [StepCovariance(each, self.scale) for each in laws]

    def _joined(self, covs: list[Array]) -> Array:
        return jnp.concatenate([cov[np.tril_indices(len(cov))] for cov in covs])

    def log_prob(self, packed: Float[Array, " packed"]) -> Scalar:
        return jnp.asarray(sum(each.log_prob(_unpacked(packed, row)) for row, each in enumerate(self._each(), 1)))

    def draw(self, key: Key) -> Float[Array, " packed"]:
        return self._joined([each.draw(jax.random.fold_in(key, row)) for row, each in enumerate(self._each())])

    def unknown(self, trace: Coordinates, name: str) -> Float[Array, " packed"]:
        priors = dict(enumerate(self._each(), 1))
        trace.revise(lambda record: {f"{name}{row}": _unpacked(record[name], row) for row in priors})
        return self._joined([each.unknown(trace, f"{name}{row}") for row, each in priors.items()])


def _unpacked(packed: Float[AnyArray, "*draws packed"], row: int) -> Float[AnyArray, "*draws row row"]:
    """S_row, from the last axis of "relation_cov"."""
    larger, smaller = np.maximum.outer(*[np.arange(row)] * 2), np.minimum.outer(*[np.arange(row)] * 2)
    return packed[..., (row - 1) * row * (row + 1) // 6 + larger * (larger + 1) // 2 + smaller]


def _walks(start_mean: Array, start_root: Array, step_root: Array, dates: int, shape: tuple[int, ...]) -> Path:
    """A stack of random walks at dates 1..T, with date 0 integrated out."""
    first_root = covariance_root(start_root @ start_root.mT + step_root @ step_root.mT)
    return Path(Markov(start_mean, first_root, step_root, jnp.ones((len(start_mean), 1))), dates, shape)


def _covariances(whitener: DatedSquare) -> DatedSquare:
    root = linalg.invert_lower(whitener)
    return jnp.sum(root[:, :, None] * root[:, None], axis=-1)


def _factored(cov: Covariances) -> Now:
    """The log volatilities and the relations that make each Σ in a stack."""
    xp, root = namespace(cov), covariance_root(cov)
    sd = xp.diagonal(root, axis1=1, axis2=2)
    relations = linalg.invert_lower(root / sd[:, None]) if xp is jnp else np.linalg.inv(root / sd[:, None])
    return {"log_vol": xp.log(sd), "relations": relations}


def _packed(size: int) -> tuple[np.ndarray, ...]:
    """The positions of the distinct elements of S_1, ..., S_{n-1} in their padded stack."""
    lower = np.tri(size - 1, dtype=bool)
    return np.nonzero(lower[:, :, None] & lower[None])


def relation_law(anchor: Anchor) -> Law:
    """The relations start at N(â, 4 V): the regression of each error on those before it, under the anchor."""
    whitener = linalg.invert_lower(linalg.cholesky(anchor.cov))
    sd = 1 / jnp.diag(whitener)
    active = np.tri(len(sd) - 1)
    leading = active[:, :, None] * whitener[:-1, :-1]
    var = (sd[1:] ** 2 / anchor.size)[:, None, None] * (leading.mT @ leading)
    root = active[:, :, None] * linalg.cholesky(var + np.eye(len(active)) * (1 - active[:, :, None]))
    df = active.sum(axis=1) + 1
    return Law((sd[:, None] * whitener)[1:, :-1] * active, 2 * root, np.sqrt(df)[:, None, None] * root, df)


def log_vol_law(anchor: Anchor) -> Law:
    """The log volatilities start at N(log σ̂, I), with σ̂ from the anchor."""
    size = len(anchor.cov)
    start = jnp.log(jnp.diag(linalg.cholesky(anchor.cov)))
    return Law(start, jnp.eye(size), np.sqrt(size + 1) * jnp.eye(size), jnp.asarray(size + 1.0))


def _impact_inverse(state: PrimiceriState) -> Array:
    """A_t, (T, n, n)."""
    length, size = state.log_vol.path[1:].shape
    if state.relations is None:
        return jnp.ones((length, 1, 1))
    return jnp.eye(size) + jnp.pad(state.relations.path[:, 1:].swapaxes(0, 1), ((0, 0), (1, 0), (0, 1)))


def _chart(walk: Drifting, law: Law, mask: Array) -> Chart:
    chart = walk_chart(law, walk.scale.value, walk.step_root, walk.path, mask)
    return chart.then(lambda moved: walk._replace(step_root=moved[0], path=moved[1]))


def _move_cov(
    key: Key, state: Drifting, law: Law, scaler: Scaler, run_filter: Callable[[Array], Any]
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


def _update_relations(key: Key, state: Drifting, log_vol: Array, errors: Errors, scaler: Scaler) -> Drifting:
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


def _update_log_vol(key: Key, state: Drifting, shocks: Array, errors: Errors, scaler: Scaler) -> Drifting:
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
