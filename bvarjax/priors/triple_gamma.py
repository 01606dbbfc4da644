"""The triple gamma prior, which shrinks each coefficient's level and its drift towards zero.

Its two gamma layers multiply out to one F distribution, so each variance is a global scale times F(2a, 2c). Such
variances span hundreds of orders of magnitude, and are held as logarithms.
"""

from collections.abc import Collection
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from bvarjax.core.design import Anchor, Columns, Design, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, Hyperprior, Optimize, Sample
from bvarjax.core.marks import refuse_marks, require_scalars
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import DatedCoefs, Key, Params
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.inference.metropolis import HyperState, accepted
from bvarjax.numerics import random
from bvarjax.numerics.distributions import Custom, Normal
from bvarjax.priors.base import Calibration, DriftPrior
from bvarjax.priors.data_based import standard_units
from bvarjax.priors.scales import scales

_SHAPES = "level_pole", "level_tail", "drift_pole", "drift_tail"
_REPEATS = 3


class Units(NamedTuple):
    """A standardised level of one and a standardised step of one, in the user's units, over (equation, regressor)."""

    level: Float[Array, "*equations regressors"]
    step: Float[Array, "*equations regressors"]

    def holding(self, constant: tuple[bool, ...] | None) -> "Units":
        """With a step of zero for each stacked coefficient that is held constant."""
        return self._replace(
            step=self.step * ~np.broadcast_to(constant or False, self.step.size).reshape(self.step.shape)
        )


class Shrinkage(NamedTuple):
    """Variances that are scale * F(pole, tail), for each equation or for one. 1 / scale has the same F."""

    log_var: Float[Array, "*equations regressors"]  # (..., k)
    log_scale: Float[Array, "*equations"]  # (...)
    pole: Float[Array, "*equations"]  # 2a
    tail: Float[Array, "*equations"]  # 2c

    def log_local(self, log_var: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The density of log variances (..., k) given the rest."""
        return _log_f(log_var - self.log_scale[..., None], self.pole[..., None], self.tail[..., None])

    def log_density(self) -> Float[Array, "*equations"]:
        """The density of the log variances and the log scale, (...)."""
        return self.log_local(self.log_var).sum(axis=-1) + _log_f(-self.log_scale, self.pole, self.tail)

    def updated(self, key: Key, hyperpriors: dict[str, Hyperprior], kind: str) -> Self:
        """Metropolis steps for the scale and for each sampled shape, in all equations at once."""
        count = self.log_var.shape[-1] + 1
        sampled = {name: hyperpriors[full] for name in ("pole", "tail") if (full := f"{kind}_{name}") in hyperpriors}

        def step(current: Self, key: Key) -> tuple[Self, None]:
            keys = jax.random.split(key, 4)
            noise = random.normal(keys[0], (3, *self.log_scale.shape))
            information = count * current.pole * current.tail / (2 * (current.pole + current.tail + 2))
            proposed = current._replace(log_scale=current.log_scale + 2.4 * noise[0] / jnp.sqrt(information))
            current = current._decided(keys[1], proposed, 0.0)
            for i, (name, prior) in enumerate(sampled.items(), 1):
                old = prior.unconstrain(getattr(current, name))
                new = old + 3 * noise[i] / count**0.5
                proposed = current._replace(**{name: prior.constrain(new)})
                current = current._decided(keys[i + 1], proposed, prior.log_free(new) - prior.log_free(old))
            return current, None

        return jax.lax.scan(step, self, jax.random.split(key, _REPEATS))[0]

    def _decided(self, key: Key, proposed: Self, log_prior_ratio: Array | float) -> Self:
        log_ratio = proposed.log_density() - self.log_density() + log_prior_ratio
        return type(self)(self.log_var, *accepted(key, log_ratio, proposed[1:], self[1:])[0])


def _log_f(log_value: Array, pole: Array, tail: Array) -> Array:
    """The density of the logarithm of an F(pole, tail) variable."""
    a, c, odds = pole / 2, tail / 2, log_value + jnp.log(pole / tail)
    return a * odds - (a + c) * jax.nn.softplus(odds) + gammaln(a + c) - gammaln(a) - gammaln(c)


class TripleVariances(NamedTuple):
    """The prior's variances, in standardised units."""

    level: Shrinkage  # of τ²
    drift: Shrinkage  # of ξ²
    log_step: Float[Array, "*equations regressors"]  # of θ


def _pole() -> Sample:
    return Sample(dist.Beta(5.0, 10.0), start=1 / 3)


def _tail() -> Sample:
    return Sample(dist.Beta(5.0, 2.0), start=5 / 7)


class TripleGamma(DriftPrior):
    """For `TVPVAR`: finds the coefficients that drift, and gives a constant VAR if none does.

    Each coefficient is β + √θ b_t, where b_t is a standard random walk from N(0, 1), β ~ N(0, τ²) and √θ ~ N(0, ξ²).
    Within an equation, τ² is a common scale times F(level_pole, level_tail), and the inverse of that scale has the
    same F; ξ² likewise. Ones for both shapes give the horseshoe. A sampled shape is drawn for each equation.
    The posterior has `drift_sd`, which is √θ, and `drifting`, whose mean is the probability that a coefficient's
    drift over the sample is large enough to move the fit by half of the series' typical error.

    Args:
        level_pole: The papers' 2a for the levels. The smaller, the more of them are all but zero.
        level_tail: The papers' 2c for the levels. The smaller, the less a large one is shrunk.
        drift_pole: 2a for the drift.
        drift_tail: 2c for the drift.

    References:
        Cadonna, Frühwirth-Schnatter and Knaus (2020), Triple the gamma, Econometrics 8, 20. Bitto and
        Frühwirth-Schnatter (2019), Achieving shrinkage in a time-varying parameter model framework.

    Examples:
        >>> model = bv.TVPVAR(2, bv.priors.TripleGamma())
        >>> horseshoe = bv.priors.TripleGamma(1.0, 1.0, 1.0, 1.0)
    """

    has_drift_cov: ClassVar[bool] = False

    level_pole: Hyper = hyper(default=_pole)
    level_tail: Hyper = hyper(default=_tail)
    drift_pole: Hyper = hyper(default=_pole)
    drift_tail: Hyper = hyper(default=_tail)

    def check(self) -> None:
        require_scalars(self, *_SHAPES)
        refuse_marks(self, Optimize, "Use bv.Sample, or fix it.")

    def _why_slow(self, slow: Collection[str]) -> list[str]:
        if not {"drift_sd", "drifting"} & set(slow):
            return []
        return [
            "A likely cause is that one coefficient's drift, another's, or the volatility can explain the same "
            "movements of an equation, and chains pass slowly between them. Ten series can need tens of thousands of "
            "sweeps. Use fewer series, or bv.KernelVAR, or a BVAR with bv.Trends() if only the means should move."
        ]

    @property
    def k_q(self) -> None:
        return None

    @property
    def groups(self) -> None:
        return None

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        dims: Dims = {name: ("equation",) for name in _SHAPES if isinstance(getattr(self, name), Sample)}
        return dims | dict.fromkeys(("drift_sd", "drifting"), ("regressor", "equation")), {}

    def calibrate(self, design: Design) -> Calibration:
        """With a step of one, a coefficient's drift over the sample moves the fit by about one error."""
        measured, squares = scales(design), jnp.sum(design.x**2, axis=0)
        step = (squares > 0) * jnp.sqrt(measured.residual_var[:, None] / jnp.where(squares > 0, squares, 1.0))
        units = Units(standard_units(design, measured), step)
        return Calibration(units, Anchor(jnp.diag(measured.residual_var), jnp.ones(())))

    def init_drifting(self, key: Key, calibrated: Units, context: Context) -> TripleVariances:
        shape, keys = calibrated.level.shape, jax.random.split(key, len(_SHAPES))
        shapes = [
            HyperState.start(key, jnp.full(shape[0], getattr(self, name)), context.hyperpriors.get(name)).value
            for key, name in zip(keys, _SHAPES, strict=True)
        ]
        level = Shrinkage(jnp.full(shape, -2.0), jnp.full(shape[0], -2.0), *shapes[:2])
        drift = Shrinkage(jnp.full(shape, -5.0), jnp.full(shape[0], -5.0), *shapes[2:])
        return TripleVariances(level, drift, drift.log_var)

    def record_drifting(self, state: TripleVariances, context: Context) -> Params:
        values = state.level.pole, state.level.tail, state.drift.pole, state.drift.tail
        return {name: value for name, value in zip(_SHAPES, values, strict=True) if name in context.hyperpriors}

    def drifting_params(self, state: TripleVariances, context: Context) -> Params:
        found = self.record_drifting(state, context) | {"drift_log_step": state.log_step}
        for kind, own in ("level", state.level), ("drift", state.drift):
            found |= {f"{kind}_log_scale": own.log_scale, f"{kind}_log_var": own.log_var}
        return found

    def _log_f_prior(self, centre: Array, pole: Array, tail: Array, shape: tuple[int, ...], sign: int = 1) -> Custom:
        """The distribution of `centre` plus or minus the logarithm of an F(pole, tail) variable."""

        def draw(key: Key) -> Array:
            halves = jnp.stack([jnp.broadcast_to(each / 2, shape) for each in (pole, tail)])
            above, below = jnp.log(random.gamma(key, halves) / halves)
            return centre + sign * (above - below)

        return Custom.without_coordinates(self, lambda value: _log_f(sign * (value - centre), pole, tail), draw)

    def declare_drifting(self, trace: Trace, calibrated: Units) -> TripleVariances:
        """The parameters are logarithms of standardised variances, over (equation, regressor)."""
        shape, both = calibrated.level.shape, []
        for kind in ("level", "drift"):
            pole, tail = (getattr(self, f"{kind}_{name}") * jnp.ones(shape[0]) for name in ("pole", "tail"))
            scale = trace.sample(f"{kind}_log_scale", self._log_f_prior(jnp.zeros(()), pole, tail, shape[:1], -1))
            log_var = trace.sample(
                f"{kind}_log_var", self._log_f_prior(scale[:, None], pole[:, None], tail[:, None], shape)
            )
            both.append(Shrinkage(log_var, scale, pole, tail))

        def log_prob(log_step: Array) -> Array:
            """θ / ξ² is χ²(1)."""
            return (log_step - log_var - jnp.exp(log_step - log_var) - jnp.log(2 * jnp.pi)) / 2

        prior = Custom.without_coordinates(
            self, log_prob, lambda key: log_var + jnp.log(random.normal(key, shape) ** 2)
        )
        return TripleVariances(both[0], both[1], trace.sample("drift_log_step", prior))

    def declare_path(self, trace: Trace, units: Units, constant: tuple[bool, ...] | None, dates: int) -> DatedCoefs:
        """State the whole prior. The path is given by its standard shocks, since steps may be too small to add."""
        state, units = self.declare_drifting(trace, units), units.holding(constant)
        start = trace.sample("start_shocks", Normal(jnp.zeros(()), jnp.ones(units.level.shape)))
        steps = trace.sample("drift_shocks", Normal(jnp.zeros(()), jnp.ones((dates, *units.level.shape))))
        step_sd = units.step * jnp.exp(state.log_step / 2)
        trace.derived["drift_sd"] = step_sd.T
        start_sd = jnp.hypot(units.level * jnp.exp(state.level.log_var / 2), step_sd)
        return (start_sd * start + step_sd * steps.cumsum(axis=0)).mT
