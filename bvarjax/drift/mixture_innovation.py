"""Coefficients that change only at breaks."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.groups import check_groups, grouping
from bvarjax.core.hyper import Hyper, Sample
from bvarjax.core.marks import expanded, require_scalars
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import DatedCoefs, DatedScale, Key, Mask, Now, Params, Scalar, StackedPath, StackedSquare
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Chosen, Coords
from bvarjax.drift.base import Drift, Given, System
from bvarjax.drift.covariance import Law
from bvarjax.drift.paths import CoefficientPath, declare_start, unstacked
from bvarjax.inference.metropolis import HyperState, accepted
from bvarjax.numerics import linalg, random
from bvarjax.numerics.breaks import draw_breaks
from bvarjax.numerics.distributions import Custom
from bvarjax.numerics.either_library import Noise, correlated
from bvarjax.numerics.smoother import filter_walk

_LONGEST_SHIFT = 8
_SHIFTS = 2


class Breaks(NamedTuple):
    """The indicators (T, groups), zero at padded dates, and their probability."""

    indicators: DatedScale
    prob: HyperState


class MixtureInnovation(Drift[Breaks]):
    """β_t = β_{t-1} + K_t N(0, Q), where K_t is one at a break and zero otherwise (Koop and Korobilis 2010, 4.1.4).

    The indicators are drawn by the algorithm of Gerlach, Carter and Kohn (2000) and kept as "breaks", so
    `fit.mean("breaks")` is the probability of a break at each date. Q is the covariance of a break, which is far
    larger than one date's drift in a random walk: leave the prior's k_q sampled.

    Args:
        break_prob: The prior probability of a break at each date; with `groups`, one value or one for each.
        groups: None if all coefficients break together. With "equation", "intercept" or a mapping like a
            prior's `groups`, each group has breaks and a `break_prob` of its own.
        constant: Coefficients that never break, as in `RandomWalk`.

    Examples:
        >>> model = bv.TVPVAR(2, drift=bv.drift.MixtureInnovation(groups="equation"))
    """

    stable_samplers: ClassVar[tuple[bool | str, ...]] = ()
    gaussian: ClassVar[bool] = False

    break_prob: Hyper = hyper(default=lambda: Sample(dist.Beta(1.0, 19.0), start=0.03), upper=1.0)
    groups: Chosen = None

    def check(self) -> None:
        super().check()
        check_groups(self.groups)
        if self.groups is None:
            require_scalars(self, "break_prob")

    def bind(self, labels: Labels, design: Design, anchor: Anchor) -> Self:
        bound = super().bind(labels, design, anchor)
        if self.groups is None:
            return bound
        groups, names = grouping(self.groups, labels)
        return bound._with(
            groups=tuple(groups.tolist()), break_prob=expanded("break_prob", self.break_prob, len(names))
        )

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        if self.groups is None:
            return {"breaks": ("time",)}, {}
        dim = "equation" if self.groups == "equation" else "break_group"
        dims: Dims = {"breaks": ("time", dim), "break_prob": (dim,), "break_group_of": ("coef",)}
        return dims, {dim: grouping(self.groups, labels)[1]}

    def constants(self) -> dict[str, np.ndarray]:
        return {} if self.groups is None else {"break_group_of": np.array(self.groups)}

    def workspace(self, size: int, design: Design) -> int:
        return super().workspace(size, design) + len(design.y) * size**2

    def _groups(self, law: Law) -> np.ndarray:
        return np.zeros(len(law.start_mean), int) if self.groups is None else np.array(self.groups)

    def declare(self, trace: Trace, law: Law, step_root: StackedSquare, dates: int, series: int) -> DatedCoefs:
        prior = Custom.without_coordinates(
            self,
            lambda breaks: _bernoulli(breaks, self.break_prob, jnp.ones(dates)),
            lambda key: 1.0 * (random.uniform(key, (dates, *jnp.shape(self.break_prob))) < self.break_prob),
        )
        moves = trace.sample("breaks", prior).reshape(dates, -1)[:, self._groups(law)]
        trace.derived |= {name: jnp.asarray(value) for name, value in self.constants().items()}
        start = declare_start(trace, law, series)
        return trace.sample("coefs", CoefficientPath(start, step_root, dates, series, moves=moves))

    def transition(self, now: Now, noise: Noise) -> Now:
        coefs, prob = now["coefs"], now["break_prob"]
        breaks = noise.random((len(coefs), prob.shape[1])) < prob
        moves = breaks[:, now["break_group_of"][0]] if "break_group_of" in now else breaks
        return {"coefs": coefs + unstacked(moves * correlated(noise, now["drift_root"]), coefs.shape[-1])}

    def init(self, key: Key, law: Law, mask: Mask, context: Context) -> Breaks:
        prob = HyperState.start(key, self.break_prob, None, log_step=0.0)
        indicators = mask[:, None] * (random.uniform(key, (len(mask), prob.value.size)) < prob.value)
        return Breaks(indicators, prob)

    def system(self, own: Breaks, given: Given) -> System:
        system = super().system(own, given)
        return system._replace(walk=system.walk._replace(step_scale=own.indicators[:, self._groups(given.law)]))

    def collapsed(self, key: Key, own: Breaks, given: Given) -> Breaks:
        """Redraw every indicator, then try to move some breaks."""
        pass_key, shift_key = jax.random.split(key)
        log_odds = jnp.where(given.mask[:, None] > 0, logit(own.prob.value), -jnp.inf)
        indicators = draw_breaks(pass_key, own.indicators, log_odds, self._groups(given.law), *self.system(own, given))

        def log_likelihood(indicators: Array) -> Array:
            return filter_walk(*self.system(own._replace(indicators=indicators), given)).log_likelihood

        return own._replace(indicators=shift_breaks(shift_key, indicators, given.mask.sum(), log_likelihood))

    def update(
        self, key: Key, own: Breaks, path: StackedPath, given: Given, log_likelihood: Callable[[Array], Array]
    ) -> tuple[Breaks, StackedPath]:
        """Redraw the probability of a break given the indicators."""
        hyperprior, gain = given.context.hyperpriors.get("break_prob"), given.context.gain
        prob, _ = own.prob.moved(
            key, lambda p: (_bernoulli(own.indicators, p, given.mask), None), hyperprior, gain, repeats=8
        )
        return own._replace(prob=prob), path

    def shocks(
        self, key: Key, own: Breaks, path: StackedPath, given: Given
    ) -> tuple[Float[Array, "dates coefs"], Float[Array, " dates"]]:
        """Where only some groups break, the shock that the others did not take is drawn given the rest of it."""
        steps, broke = jnp.diff(path, axis=0), own.indicators.max(axis=1)
        if self.groups is None:
            return steps, broke
        step_cov, fresh = given.step_root @ given.step_root.T, random.normal(key, steps.shape) @ given.step_root.T

        def fill(seen: Array, step: Array, fresh: Array) -> Array:
            root = linalg.cholesky(step_cov * jnp.outer(seen, seen) + jnp.diag(1 - seen))
            return fresh + step_cov @ linalg.solve_upper(root.T, linalg.solve_lower(root, seen * (step - fresh)))

        seen = own.indicators[:, self._groups(given.law)] * given.law.drifts
        return lax.map(lambda row: lax.cond(row[0].any(), fill, lambda *row: row[2], *row), (seen, steps, fresh)), broke

    def params(self, own: Breaks, context: Context) -> Params:
        sampled = {"break_prob": own.prob.value} if "break_prob" in context.hyperpriors else {}
        return sampled | {"breaks": own.indicators[:, 0] if self.groups is None else own.indicators}


def _bernoulli(indicators: Array, prob: Array, mask: Array) -> Array:
    count = indicators.sum(axis=0)
    return jnp.sum(count * jnp.log(prob) + (mask.sum() - count) * jnp.log1p(-prob))


def shift_breaks(
    key: Key, indicators: DatedScale, length: Scalar, log_likelihood: Callable[[Array], Array]
) -> DatedScale:
    """Metropolis steps that each move one break to a free date nearby, among the first `length`.

    One indicator at a time, a clear break of uncertain date could move only by being doubled or dropped first.
    The number of breaks in each group stays, so the proposal is symmetric and the prior cancels.
    """
    noise, count = random.uniform(key, (_SHIFTS + 1, 3)), indicators.shape[1]

    def shift(i: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        (indicators, old), (which, side, far) = current, noise[i]
        date, group = jnp.divmod(jnp.argmax(jnp.cumsum(indicators) > which * indicators.sum()), count)
        target = date + jnp.where(side < 0.5, -1, 1) * ((_LONGEST_SHIFT + 1) ** far).astype(int)
        possible = (target >= 0) & (target < length) & (indicators[date, group] > indicators[target, group])
        # The first round moves nothing and only finds the current likelihood, so one filter is compiled.
        proposed = jnp.where(possible & (i > 0), indicators.at[date, group].set(0).at[target, group].set(1), indicators)
        new = log_likelihood(proposed)
        return accepted(jax.random.fold_in(key, i), new - old, (proposed, new), current)[0]

    return lax.fori_loop(0, _SHIFTS + 1, shift, (indicators, -jnp.inf))[0]
