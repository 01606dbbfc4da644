"""Constant coefficients and Σ under a normal-inverse-Wishart prior, when each series has a random scale of its own.

That breaks the Kronecker structure. So the prior enters as k more dates without a scale, and the coefficients and Σ
are drawn in turn.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design
from bvarjax.core.sampler import Context, CurrentVAR, Precision
from bvarjax.core.shapes import Coefs, DatedScale, Key, Params, Scalar, Square
from bvarjax.core.spec import with_values
from bvarjax.inference import nuts
from bvarjax.models.bvar.closed_form import ExactSteps, _ClosedForm
from bvarjax.models.bvar.marginal import log_integral
from bvarjax.models.bvar.rows import Rows
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import Data, State, Steps
from bvarjax.numerics import densities, linalg, niw, random
from bvarjax.numerics.distributions import InverseWishart
from bvarjax.priors.base import NIWPrior
from bvarjax.priors.likelihood import Likelihood
from bvarjax.volatility.common import size_density


class _SeparateScales(_ClosedForm):
    """The prior and its statement are the closed form's."""

    def distribution(self, data: Data) -> niw.NIW:
        """The prior."""
        return cast(NIWPrior, self.prior).distribution(data.calibration.coefs.early.scales, data.design.columns)

    def integrate(self, trace: Coordinates, data: Data, errors: _ErrorModel) -> None:
        """Σ is an unknown. The regressors are made orthonormal, which spares log levels a squared condition number."""
        self.check_proper()
        model, design = trace.resolved(self), data.design
        scale, prior = model.whole_scale(trace, data, errors), model.distribution(data)
        root = linalg.cholesky(trace.sample(self.cov_name, InverseWishart(prior.scale_root.T, prior.df)))
        x, y, scale = _with_prior(design, scale, prior)
        basis = niw.compress(jax.lax.stop_gradient(x))
        precision = Precision.triangular(linalg.invert_lower(root)[None]).scaled(scale)
        volume = len(root) * jnp.log(jnp.diag(prior.precision_root) / jnp.diag(basis)).sum()
        flat = log_integral(linalg.solve_lower(basis.T, x.T).T, y, precision, jnp.ones_like(prior.weighted_mean), 0.0)
        trace.add(flat + volume + prior.weighted_mean.size * densities.LOG_ROOT_TWO_PI)

    def steps(self, errors: _ErrorModel, context: Context) -> Steps:
        return _InTurn(self, errors, context)


def _with_prior(design: Design, scale: DatedScale, prior: niw.NIW) -> tuple[Array, Array, Array]:
    """The regressors, the series and the scales, with the prior's rows after the sample's."""
    rows = prior.precision_root, prior.weighted_mean, jnp.ones_like(prior.weighted_mean)
    x, y, scale = (jnp.concatenate(both) for both in zip((design.x, design.y, scale), rows, strict=True))
    return x, y, scale


class SeparateState(NamedTuple):
    """The VAR and its sampled hyperparameters."""

    point: nuts.NUTSState | None
    coefs: Coefs
    cov: Square


class _InTurn(ExactSteps):
    def log_density(self, values: Params, given: tuple[SeparateState, Data, DatedScale]) -> Scalar:
        """All that depends on the hyperparameters, given the VAR."""
        model, (own, data, scale) = with_values(self.model, values), given
        rows = data.calibration.coefs
        total = model.prior.log_prior(own.coefs, own.cov, rows.early) if model.prior.proper else jnp.zeros(())
        if model.scale is None:
            return total
        var = CurrentVAR(own.coefs[None], model.precision(own.cov, rows, len(scale)).scaled(scale))
        return total + var.log_likelihood(data.design)

    def _prior(self, own: SeparateState, data: Data) -> niw.NIW:
        return cast(_SeparateScales, self.at(own.point)).distribution(data)

    def draw(self, own: SeparateState, rows: Rows) -> tuple[Coefs, Square]:
        return own.coefs, own.cov

    def first(self, key: Key, data: Data) -> SeparateState:
        prior = self.model.prior
        own = SeparateState(None, *prior.draw(key, prior.posterior(self.model.divided(data.calibration.coefs)[0])))
        return own._replace(point=self.nuts.init((own, data, jnp.ones_like(data.design.y)))) if self.sampled else own

    def given_scale(self, key: Key, state: State, data: Data) -> State:
        (nuts_key, coef_key, cov_key), own, scale = jax.random.split(key, 3), state.coefs, self.scale(state)
        if own.point is not None:
            given = own, data, scale
            own = own._replace(
                point=self.nuts.step(nuts_key, self.nuts.refreshed(own.point, given), given, self.context.gain)
            )
        design, prior = data.design, self._prior(own, data)
        x, y, scale = _with_prior(
            design, scale * self.at(own.point).known_scale(data.calibration.coefs, len(scale)), prior
        )
        both = Design(y - x @ own.coefs, x, jnp.ones(len(y)), design.columns)
        coefs = own.coefs + _coef_change(coef_key, both, scale, linalg.cholesky(own.cov))
        scale_root = niw.compress(jnp.concatenate([(y - x @ coefs) / scale, prior.scale_root])).T
        root = random.inverse_wishart_root(cov_key, scale_root, prior.df + len(coefs) + design.mask.sum())
        return state._replace(coefs=SeparateState(own.point, coefs, root @ root.T))

    def level_density(self, state: State, data: Data) -> Callable[[Scalar], Scalar]:
        """The log density were every log scale larger by a constant, and Σ smaller to match."""
        own, prior = state.coefs, self._prior(state.coefs, data)
        rows = jnp.concatenate([prior.weighted_mean - prior.precision_root @ own.coefs, prior.scale_root])
        return size_density(linalg.invert_lower(linalg.cholesky(own.cov)), rows.T @ rows, prior.df + len(own.coefs))

    def shifted(self, own: SeparateState, shift: Scalar) -> SeparateState:
        return own._replace(cov=own.cov * jnp.exp(-2 * shift))


def _coef_change(key: Array, residuals: Design, scale: Array, root: Array) -> Array:
    """A Gibbs pass over flat-prior coefficients of `residuals`, from zero, when the errors are scale * N(0, R R').

    It runs on orthonormal regressors, since cross-products would square the condition number of log levels. And it
    runs on the equations of R⁻¹ y, which are independent at every date whose scales are equal.
    """
    whitener = linalg.invert_lower(root)
    basis = niw.compress(residuals.x / scale.min(axis=1, keepdims=True))
    design = dataclasses.replace(residuals, y=residuals.y @ whitener.T, x=linalg.solve_lower(basis.T, residuals.x.T).T)
    likelihood = Likelihood(design, (whitener / scale[:, None]) @ root)

    def block(gram: Array, score: Array, noise: Array) -> tuple[Array, None]:
        return linalg.perturbed_solve(gram, score, noise), None

    zeros = jnp.zeros((len(basis), len(root)))
    change = likelihood.redraw(block, zeros, zeros, random.normal(key, zeros.shape))[0]
    return linalg.solve_upper(basis, change) @ root.T
