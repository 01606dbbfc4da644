"""The role of a prior under which constant coefficients are independent normals, given its latent variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Columns, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.marks import start_of
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import FIXED, Context
from bvarjax.core.shapes import BySeries, Coefs, Key, Params, Scalar
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Calibrated, Latent
from bvarjax.inference.hyper_vector import HyperVector
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg, random
from bvarjax.numerics.distributions import Custom, Normal
from bvarjax.numerics.regression import coefs_from_noise, precision_root
from bvarjax.priors.base import Calibration, Prior, statistics
from bvarjax.priors.likelihood import Likelihood
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.constant import _Constant


class CoefState(NamedTuple):
    """The coefficients and everything above them."""

    coefs: Coefs
    latent: Latent  # the prior's own variables
    sampled: Float[Array, " sampled"]  # its sampled hyperparameters, as a HyperVector
    log_steps: Float[Array, "2 sampled"]  # the proposal scales of their two moves


class ConditionallyNormalPrior(Prior):
    """A prior for a Gibbs sampler. It needs only `normal`; any of its hyperparameters can then be sampled.

    A prior with latent variables also has `init_latent`, `draw_coefs` and `record_latent`, and for prior draws and
    the marginal likelihood `declare_latent` and `latent_params`. `calibrated` is the
    `coefs` field of what `calibrate` returned, and stays the same even if the design changes between sweeps.

    Examples:
        >>> issubclass(bv.priors.Horseshoe, bv.parts.ConditionallyNormalPrior)
        True
    """

    def check_sample(self, design: Design, labels: Labels) -> None:
        """Raise a DataError if these data cannot calibrate the prior."""

    def errors(self, volatility: Volatility | None, labels: Labels) -> Volatility:
        """The law of the error covariance, given the model's `volatility` argument."""
        return _Constant() if volatility is None else volatility

    def calibrate(self, design: Design) -> Calibration:
        """What the prior takes from the data: by default their `Statistics`, and diag(s²) as the anchor."""
        summary = statistics(design)
        return Calibration(summary, Anchor(jnp.diag(summary.scales.residual_var), jnp.asarray(1.0)))

    def normal(self, latent: Latent, calibrated: Calibrated) -> Normal:
        """The prior of the coefficients given the latent variables."""
        raise NotImplementedError

    def objective(self, calibrated: Calibrated) -> Scalar:
        """What `Optimize` maximises, since these models have no marginal likelihood in closed form."""
        raise ModelError(f"{self!r} has nothing to optimise. Use bv.Sample.")

    def constants(self, calibrated: Calibrated) -> Params:
        """What the fit keeps of the prior."""
        return {}

    def init_latent(self, calibrated: Calibrated) -> Latent:
        """The first latent variables."""
        return ()

    def log_latent(self, latent: Latent) -> Scalar | float:
        """The normalised log prior of the latent variables."""
        return 0.0

    def record_latent(self, latent: Latent) -> Params:
        """What to keep of the latent variables."""
        return {}

    def latent_params(self, latent: Latent) -> Params:
        """The latent variables as `declare_latent` names them."""
        return {"latent": latent} if jax.tree.leaves(latent) else {}

    def declare_latent(self, trace: Trace, calibrated: Calibrated) -> Latent:
        """State the prior of the latent variables, and return them. By default all that is known is their density."""
        if not jax.tree.leaves(first := self.init_latent(calibrated)):
            return first

        def log_prob(latent: Latent) -> Scalar:
            normal = self.normal(latent, calibrated)
            state = CoefState(normal.mean, latent, jnp.zeros(0), jnp.zeros((2, 0)))
            return self.log_prior_coefs(state, calibrated, FIXED) - normal.log_density(normal.mean)

        return trace.sample("latent", Custom.without_coordinates(self, log_prob))

    def regression(self, latent: Latent, design: Design) -> Design:
        """The regression whose coefficients `normal` describes, if the latent variables change it."""
        return design

    def implied(self, coefs: Coefs, latent: Latent, columns: Columns) -> Coefs:
        """The VAR's own coefficients, from those of that regression."""
        return coefs

    def declare(self, trace: Trace, calibrated: Calibrated, columns: Columns) -> Coefs:
        """State the whole prior, and return the coefficients."""
        latent, shape = self.declare_latent(trace, calibrated), (columns.count, columns.variables)
        normal = Normal(*(jnp.broadcast_to(each, shape) for each in self.normal(latent, calibrated)))
        trace.params["coefs"] = self.implied(trace.sample("coefs", normal), latent, columns)
        return trace.params["coefs"]

    def draw_coefs(
        self, key: Key, coefs: Coefs, latent: Latent, calibrated: Calibrated, likelihood: Likelihood
    ) -> tuple[Coefs, Latent]:
        """Redraw the coefficients and the latent variables."""
        normal = self.normal(latent, calibrated)

        def block(gram: Array, score: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            noise, sd = inputs
            return coefs_from_noise(noise, gram, score, sd), None

        return likelihood.redraw(block, coefs, normal.mean, (random.normal(key, coefs.shape), normal.sd))[0], latent

    def sampled(self, context: Context) -> HyperVector:
        """The hyperpriors of this prior's own sampled hyperparameters. The drift's scale has moves of its own."""
        shapes = {name: jnp.shape(start_of(v)) for name, (v, _) in hyperparameters(self).items() if name != "k_q"}
        return HyperVector({name: prior for name, prior in context.hyperpriors.items() if name in shapes}, shapes)

    def first_sampled(self, key: Key, context: Context) -> Float[Array, " sampled"]:
        """Where a chain starts those hyperparameters."""
        return self.sampled(context).start(key, {name: v for name, (v, _) in hyperparameters(self).items()}).value

    def init_coefs(self, key: Key, calibrated: Calibrated, context: Context) -> CoefState:
        """The first state, with the coefficients at their prior mean."""
        latent, first = (
            self.init_latent(calibrated),
            HyperState.start(key, self.first_sampled(key, context), None, moves=2),
        )
        return CoefState(self.normal(latent, calibrated).mean, latent, first.value, jnp.stack(first.log_steps))

    def log_prior_coefs(self, state: CoefState, calibrated: Calibrated, context: Context) -> Scalar:
        """The normalised log density of the coefficients and the latent variables, given the hyperparameters."""
        prior = with_values(self, self.sampled(context).named(state.sampled))
        return prior.normal(state.latent, calibrated).log_density(state.coefs) + prior.log_latent(state.latent)

    def update_coefs(
        self, key: Key, state: CoefState, calibrated: Calibrated, likelihood: Likelihood, context: Context
    ) -> CoefState:
        """Redraw the coefficients and latent variables, then any sampled hyperparameters."""
        (coef_key, move_key), sampled = jax.random.split(key), self.sampled(context).named(state.sampled)
        coefs, latent = with_values(self, sampled).draw_coefs(coef_key, *state[:2], calibrated, likelihood)
        state = state._replace(coefs=coefs, latent=latent)
        return self.move_sampled(move_key, state, calibrated, likelihood, context) if sampled else state

    def move_sampled(
        self, key: Key, state: CoefState, calibrated: Calibrated, likelihood: Likelihood, context: Context
    ) -> CoefState:
        """Move the sampled hyperparameters twice.

        The first move is given the coefficients (Amir-Ahmadi, Matthes and Wang, appendix B). It crawls where the
        prior dominates them, so the second holds the standardised coefficients fixed instead, and is accepted on
        the likelihood: the interweaving of Yu and Meng (2011).
        """
        keys, vector, (coefs, latent) = jax.random.split(key), self.sampled(context), state[:2]

        def prior_at(sampled: Array) -> tuple[Normal, Array | float]:
            prior = with_values(self, vector.named(sampled))
            return prior.normal(latent, calibrated), prior.log_latent(latent)

        def given_coefs(sampled: Array) -> tuple[Array, Array]:
            normal, log_latent = prior_at(sampled)
            return normal.log_density(coefs) + log_latent, normal.standardised(coefs)

        first = vector.move(keys[0], state.sampled, state.log_steps[0], given_coefs, context.gain, repeats=2)

        def given_standardised(sampled: Array) -> tuple[Array, Array]:
            normal, log_latent = prior_at(sampled)
            stretched = normal.mean + normal.sd * first.extra
            return likelihood.log_density(stretched) + log_latent, stretched

        second = vector.move(keys[1], first.value, state.log_steps[1], given_standardised, context.gain, repeats=2)
        return CoefState(second.extra, latent, second.value, jnp.stack([first.log_step, second.log_step]))

    def record_coefs(self, state: CoefState, context: Context) -> Params:
        """The draws that the fit keeps."""
        return {"coefs": state.coefs, **self.record_latent(state.latent), **self.sampled(context).named(state.sampled)}


def coefficient_coordinates(trace: Coordinates, normal: Normal, design: Design, error_var: BySeries) -> Coefs:
    """Normal coefficients as unknowns of a marginal likelihood, with their density added.

    The coordinates would be standard normal if each equation of the design had this constant error variance. So they
    hardly depend on the prior's variances, which may be unknowns themselves.
    """
    gram, scores = design.x.T @ design.x, (design.y - design.x @ normal.mean).T @ design.x
    roots = jax.lax.map(lambda sd: precision_root(gram, sd), (normal.sd / jnp.sqrt(error_var)).T)
    centre = linalg.solve_lower(roots, (normal.sd / error_var).T * scores)

    def read(record: Params) -> Array:
        idle = random.normal(trace.key_of("coefs"), normal.sd.shape)
        standard = jnp.where(normal.sd > 0, normal.standardised(record["coefs"]), idle)
        return jnp.sum(roots * standard.T[:, :, None], axis=1) - centre

    standard = linalg.solve_upper(roots.mT, centre + trace.free("coefs", read))
    trace.add(dist.Normal().log_prob(standard) - jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)))
    return normal.mean + normal.sd * standard.T
