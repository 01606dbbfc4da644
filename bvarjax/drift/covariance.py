"""Gibbs steps for a state that drifts with an unknown covariance, whose prior has an unknown scale.

    state_t = state_{t-1} + N(0, Q),    Q ~ IW(K Ψ K, ν),    K = diag(k)

This is the law of a TVP-VAR's coefficients (k_q), of its contemporaneous relations (k_s) and of its log
volatilities (k_w). Q is held as its lower Cholesky factor, `step_root`.

Given Q, k is nearly known, and given a path, so is Q; so the textbook steps crawl. K⁻¹ Q K⁻¹ has a prior that
does not depend on k, so the faster moves here integrate the path out and change one of the two, holding the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.hyper import Hyperprior, Sample
from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import Key, Mask, Params, Scalar, StackedSquare
from bvarjax.core.types import AnyArray, PyTree
from bvarjax.inference.hamiltonian import Chart
from bvarjax.inference.metropolis import HyperState, accepted
from bvarjax.numerics import densities, linalg, random
from bvarjax.numerics.distributions import cube_coordinate, free_where, positive_cube
from bvarjax.numerics.either_library import covariance_root

GIVEN_COV, COLLAPSED = range(2)
"""The two moves of a scale k."""

_RESHAPE_ACCEPTANCE = 0.25


def sampled_scale() -> Sample:
    """The default for a scale: the hyperprior of Amir-Ahmadi, Matthes and Wang, mode 0.05 and infinite variance."""
    return Sample(dist.InverseGamma(2.0, 0.15), start=0.05)


class Law(NamedTuple):
    """The prior of a drifting state of size m, or of a stack of them.

    An element whose row of `scale_root` is zero does not drift. `draw_step_root` gives a Cholesky factor only if
    those come last. With one `df` per element Q is diagonal, and each variance a one-dimensional inverse Wishart.
    """

    start_mean: Float[Array, "*stack states"]  # (..., m)
    start_root: Float[Array, "*stack states states"]  # (..., m, m)
    scale_root: Float[Array, "*stack states states"]  # the lower Cholesky factor of Ψ, (..., m, m)
    df: Float[Array, "..."]  # ν, (...) or (..., m)

    @property
    def diagonal(self) -> bool:
        """Whether Q is diagonal."""
        return jnp.ndim(self.df) == jnp.ndim(self.start_mean)

    @property
    def element_df(self) -> Float[Array, "*stack states"]:
        """ν, in a shape that broadcasts over the elements."""
        return self.df if self.diagonal else jnp.asarray(self.df)[..., None]

    @property
    def drifts(self) -> Bool[Array, "*stack states"]:
        """True for each element that drifts."""
        return jnp.diagonal(self.scale_root, axis1=-2, axis2=-1) > 0

    def typical_step_root(self, scale: Float[Array, "..."]) -> Float[Array, "*stack states states"]:
        """The root of K Ψ K / ν, the centre of Q's prior."""
        return jnp.asarray(scale)[..., None] * self.scale_root / jnp.sqrt(self.element_df)[..., None]

    def filled(self, matrix: Float[Array, "*stack states states"]) -> Float[Array, "*stack states states"]:
        """`matrix` with ones on the diagonal where nothing drifts, which makes it invertible."""
        return matrix + jnp.eye(matrix.shape[-1]) * ~self.drifts[..., None]

    def log_density(self, scale: Float[Array, "..."], step_root: Float[Array, "*stack states states"]) -> Scalar:
        """The log density of Q, or of its diagonal if that is all there is."""
        return densities.inverse_wishart(
            step_root, jnp.asarray(scale)[..., None] * self.scale_root, self.df, self.diagonal
        )

    def log_start(self, start: Float[Array, "*stack states"]) -> Scalar:
        """The log density of the state at date 0."""
        return densities.normal((start - self.start_mean)[..., None, :], self.start_root)


class StepCovariance(NamedTuple):
    """The distribution of one Q, given k for each element or for all.

    Its root is K Ψ^½ B⁻¹. The coordinates are those of Bartlett's factor B, whose prior does not depend on K or Ψ.
    """

    law: Law
    scale: ArrayLike

    def log_prob(self, cov: StackedSquare) -> Scalar:
        return self.law.log_density(jnp.asarray(self.scale), covariance_root(cov))

    def draw(self, key: Key) -> StackedSquare:
        nothing = jnp.zeros((1, len(self.law.start_mean)))
        root = draw_step_root(key, self.law, jnp.asarray(self.scale), nothing, jnp.zeros(()))
        return root @ root.T

    def unknown(self, trace: Coordinates, name: str) -> StackedSquare:
        law, size, drifts = self.law, len(self.law.start_mean), self.law.drifts
        root = law.filled(jnp.asarray(self.scale)[..., None] * law.scale_root)
        below = np.tril_indices(0 if law.diagonal else size, -1)
        active = jnp.concatenate([drifts, drifts[below[0]] & drifts[below[1]]])

        def read(record: Params) -> Array:
            bartlett = linalg.solve_lower(linalg.cholesky(law.filled(record[name])), root)
            return jnp.concatenate([cube_coordinate(jnp.diag(bartlett) ** (2 / 3)), bartlett[below]])

        cube_roots, slopes = jnp.split(free_where(trace, name, active, read), [size])
        df = law.df if law.diagonal else law.df - drifts.sum() + drifts.cumsum()
        squares, log_jacobian = positive_cube(cube_roots)
        trace.add(drifts * (dist.Chi2(jnp.where(drifts, df, 1.0)).log_prob(squares) + log_jacobian))
        trace.add(active[size:] * dist.Normal().log_prob(slopes))
        diagonal = jnp.where(drifts, jnp.sqrt(squares), 1.0)
        if law.diagonal:
            return (drifts * root / diagonal) ** 2
        bartlett = jnp.diag(diagonal).at[below].set(active[size:] * slopes)
        return linalg.gram(drifts[:, None] * linalg.solve_upper(bartlett.T, root.T).T)


def draw_step_root(
    key: Key, law: Law, scale: Float[Array, "..."], steps: Float[Array, "*stack dates states"], count: Scalar
) -> Float[Array, "*stack states states"]:
    """Draw Q's root given `count` steps (..., T, m), where padded dates are zero, and k for each element."""
    root = jnp.asarray(scale)[..., None] * law.scale_root
    if law.diagonal:
        squares = jnp.sum(root**2, axis=-1) + jnp.sum(steps**2, axis=-2)
        sd = law.drifts * jnp.sqrt(squares / (2 * random.gamma(key, (law.df + count) / 2)))
        return sd[..., None] * jnp.eye(sd.shape[-1])
    posterior = linalg.cholesky(law.filled(linalg.gram(root) + linalg.transposed(steps) @ steps))
    # A block of an inverse Wishart is inverse Wishart, with one degree of freedom less for each row left out.
    df = law.df + count + jnp.sum(~law.drifts, axis=-1)
    return law.drifts[..., None] * random.inverse_wishart_root(key, posterior, df)


class Scaler(NamedTuple):
    """The moves of one k. Each leaves everything as it is when k is fixed, that is, has no hyperprior."""

    hyperprior: Hyperprior | None
    gain: AnyArray
    groups: AnyArray = None  # each element's position in k; None if k is one number
    power: float = 1.0  # K = diag(k ** power)

    def spread(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """The diagonal of K."""
        value = value if self.power == 1 else value**self.power
        return value if self.groups is None else value[self.groups]

    def init(self, key: Key, value: Float[Array, "..."]) -> HyperState:
        """A first k."""
        return HyperState.start(key, value, self.hyperprior, moves=2)

    def chart(self, scale: HyperState) -> Chart:
        """Coordinates for k, on the real line of its hyperprior."""
        if (hyperprior := self.hyperprior) is None:
            return Chart.fixed(scale)
        free = hyperprior.unconstrain(scale.value)

        def at(shift: Array) -> tuple[HyperState, Array]:
            return scale._replace(value=hyperprior.constrain(free + shift)), hyperprior.log_free(free + shift).sum()

        return Chart(jnp.zeros_like(free), at)

    def given_cov(
        self, key: Key, scale: HyperState, law: Law, step_root: Float[Array, "*stack states states"]
    ) -> HyperState:
        """Redraw k given Q: the step of Amir-Ahmadi, Matthes and Wang."""
        if self.hyperprior is None:
            return scale
        root = self.spread(scale.value)[..., None] * law.scale_root
        inverse = linalg.invert_lower(law.filled(step_root))
        weights = (inverse.mT @ inverse) * (root @ root.mT)  # tr(Q⁻¹ K Ψ K) is a quadratic form in k.

        def log_likelihood(value: Array) -> tuple[Array, None]:
            ratio = self.spread(value / scale.value) * law.drifts
            log_det = jnp.log(jnp.where(law.drifts, ratio, 1.0))
            return jnp.sum(law.element_df * log_det) - jnp.sum(
                ratio[..., None] * weights * ratio[..., None, :]
            ) / 2, None

        return scale.moved(key, log_likelihood, self.hyperprior, self.gain, move=GIVEN_COV, repeats=4)[0]

    def collapsed(
        self,
        key: Key,
        scale: HyperState,
        step_root: Float[Array, "*stack states states"],
        run_filter: Callable[[Array], Any],
    ) -> tuple[HyperState, Float[Array, "*stack states states"], Any]:
        """Move (k, Q) with the path integrated out. The path must be drawn next, from the filter's output.

        `run_filter` takes a root of Q and returns something with a `log_likelihood`.
        """
        if self.hyperprior is None:
            return scale, step_root, run_filter(step_root)

        def root_at(value: Array) -> Array:
            return self.spread(value / scale.value)[..., None] * step_root

        def log_likelihood(value: Array) -> tuple[Array, Any]:
            filtered = run_filter(root_at(value))
            return filtered.log_likelihood.sum(), filtered

        moved, filtered = scale.moved(key, log_likelihood, self.hyperprior, self.gain, move=COLLAPSED)
        return moved, root_at(moved.value), filtered


def reshaped(
    key: Key,
    law: Law,
    scale: Float[Array, "..."],
    current: tuple[Float[Array, "*stack states states"], Any],
    log_step: Scalar,
    run_filter: Callable[[Array], Any],
    gain: Scalar,
    repeats: int,
) -> tuple[Float[Array, "*stack states states"], Any, Scalar]:
    """Move all of Q given k, with the path integrated out. The path must be drawn next, from the filter's output.

    With few degrees of freedom the data say little about Q while a path pins it down, so the textbook draw crawls.
    Q's root is K Ψ^½ B⁻¹, where Bartlett's factor B has independent elements a priori. The normal ones below the
    diagonal take an autoregressive step that keeps their prior, and the chi ones on it a step in logarithms.

    Args:
        scale: k for each element.
        current: Q's root, and the output of `run_filter` at it.
        log_step: The logit of the step's size.

    Returns:
        The new root, the filter's output and `log_step`.
    """
    root, size = jnp.asarray(scale)[..., None] * law.scale_root, law.scale_root.shape[-1]
    dfs = jnp.where(law.drifts, law.df[..., None] - law.drifts.sum(-1, keepdims=True) + law.drifts.cumsum(-1), 1.0)
    active = law.drifts[..., None] & law.drifts[..., None, :]

    def log_density(bartlett: Array, filtered: PyTree) -> Array:
        diagonal = jnp.diagonal(bartlett, axis1=-2, axis2=-1)
        return filtered.log_likelihood.sum() + jnp.sum(dfs * jnp.log(diagonal) - diagonal**2 / 2)

    def step(carry: tuple[Any, Array], key: Key) -> tuple[tuple[Any, Array], None]:
        (bartlett, _, filtered), log_step = carry
        (normal_key, accept_key), length = jax.random.split(key), jax.nn.sigmoid(log_step)
        noise = length * active * random.normal(normal_key, root.shape)
        below = jnp.tril(jnp.sqrt(1 - length**2) * bartlett + noise, -1)
        proposal = below + jnp.eye(size) * bartlett * jnp.exp(noise / jnp.sqrt(2 * dfs)[..., None])
        step_root = linalg.solve_upper(proposal.mT, root.mT).mT
        proposed = proposal, step_root, run_filter(step_root)
        log_ratio = log_density(proposal, proposed[2]) - log_density(bartlett, filtered)
        point, chance = accepted(accept_key, log_ratio, proposed, carry[0])
        return (point, log_step + gain * (chance - _RESHAPE_ACCEPTANCE)), None

    start = linalg.solve_lower(law.filled(current[0]), law.filled(root)), *current
    ((_, step_root, filtered), log_step), _ = jax.lax.scan(step, (start, log_step), jax.random.split(key, repeats))
    return step_root, filtered, log_step


def update_cov(
    key: Key, law: Law, scaler: Scaler, scale: HyperState, steps: Float[Array, "*stack dates states"], mask: Mask
) -> tuple[HyperState, Float[Array, "*stack states states"]]:
    """Draw Q's root given the steps (..., T, m) of the observed dates, then k given Q."""
    cov_key, scale_key = jax.random.split(key)
    step_root = draw_step_root(cov_key, law, scaler.spread(scale.value), steps * mask[:, None], mask.sum())
    return scaler.given_cov(scale_key, scale, law, step_root), step_root
