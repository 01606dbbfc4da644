"""The draw of a VAR under a closed-form prior, given a scale on each error."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.sampler import Context, CurrentVAR
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.inference import nuts
from bvarjax.models.bvar import closed_form
from bvarjax.models.bvar.closed_form import _ClosedFormVAR
from bvarjax.models.bvar.rows import Rows
from bvarjax.numerics import linalg, niw, random
from bvarjax.priors.base import NIWPrior
from bvarjax.priors.likelihood import Likelihood
from bvarjax.volatility.common import size_density


class Data(NamedTuple):
    """The sample, which may change between sweeps, and the rows from which the prior took its scales."""

    design: Design
    rows: Rows


class SharedScale:
    """All series have one scale, so each date divided by it is an ordinary observation and the closed form holds."""

    def __init__(self, model: _ClosedFormVAR, context: Context) -> None:
        self.blocks, self.sampler = closed_form.Blocks(model, context), model.sampler(context)

    def _divided(self, data: Data, scale: Array) -> Rows:
        design = data.design
        return data.rows.with_design(dataclasses.replace(design, y=design.y / scale, x=design.x / scale))

    def init(self, key: Array, data: Data) -> closed_form.State:
        """The first state."""
        return self.sampler.init(key, data.rows)

    def update(self, key: Array, state: closed_form.State, data: Data, scale: Array) -> closed_form.State:
        """Redraw the VAR, whatever it was."""
        return self.sampler.sweep(key, state, self._divided(data, scale))

    def level_density(self, state: closed_form.State, data: Data, scale: Array) -> Callable[[Array], Array]:
        """The log density of the data were every log scale larger by a constant, with the VAR integrated out."""
        model, values = self.blocks.at(state.point), data.design.columns.variables * data.design.mask.sum()
        return lambda shift: model.objective(self._divided(data, scale * jnp.exp(shift))) - values * shift

    def shifted(self, state: closed_form.State, shift: Array) -> closed_form.State:
        """The state after that change, which `update` must follow."""
        return state

    def current(self, state: closed_form.State, data: Data) -> CurrentVAR:
        """The VAR without the scale."""
        return self.sampler.current(state, data.rows, len(data.design.y))

    def record(self, state: closed_form.State, data: Data) -> dict[str, Array]:
        """The VAR's draws."""
        return self.sampler.record(state, data.rows)

    def log_prior(self, state: closed_form.State, data: Data) -> Array:
        """The VAR's normalised log prior."""
        return self.sampler.log_prior(state, data.rows)


class State(NamedTuple):
    """The VAR and its sampled hyperparameters."""

    point: nuts.State | None
    coefs: Array
    cov: Array


class SeparateScales:
    """Each series has its own scale, which breaks the Kronecker structure. The prior is normal-inverse-Wishart.

    It enters as k more dates without a scale, and the coefficients and Σ are drawn in turn.
    """

    def __init__(self, model: _ClosedFormVAR, context: Context) -> None:
        self.model, self.context, self.blocks = model, context, closed_form.Blocks(model, context)
        start = {name: value for name, (value, _) in hyperparameters(model).items()}
        self.nuts = nuts.NUTS(self._log_density, context.hyperpriors, start)

    def _log_density(self, values: dict[str, Array], given: tuple[State, Data, Array]) -> Array:
        """All that depends on the hyperparameters."""
        model, (state, data, scale) = with_values(self.model, values), given
        total = model.prior.log_prior(state.coefs, state.cov, data.rows.early) if model.prior.proper else jnp.zeros(())
        if model.scale is None:
            return total
        coefs, precision = model.current(state.coefs, state.cov, data.rows, len(scale))
        return total + CurrentVAR(coefs, precision.scaled(scale)).log_likelihood(data.design)

    def _prior(self, state: State, data: Data) -> niw.NIW:
        prior = cast(NIWPrior, self.blocks.at(state.point).prior)
        return prior.distribution(data.rows.early.scales, data.design.columns)

    def init(self, key: Array, data: Data) -> State:
        """A draw from the closed form of the sample without its outliers."""
        posterior = self.model.prior.posterior(self.model.divided(data.rows)[0])
        state = State(None, *self.model.prior.draw(key, posterior))
        given = state, data, jnp.ones_like(data.design.y)
        return state._replace(point=self.nuts.init(given)) if self.context.hyperpriors else state

    def update(self, key: Array, state: State, data: Data, scale: Array) -> State:
        """Redraw the hyperparameters, the coefficients and Σ."""
        nuts_key, coef_key, cov_key = jax.random.split(key, 3)
        if state.point is not None:
            given = state, data, scale
            point = self.nuts.step(nuts_key, self.nuts.refreshed(state.point, given), given, self.context.gain)
            state = state._replace(point=point)
        design, prior = data.design, self._prior(state, data)
        scale = scale * self.blocks.at(state.point).known_scale(data.rows, len(scale))
        x = jnp.concatenate([design.x, prior.precision_root])
        y = jnp.concatenate([design.y, prior.weighted_mean])
        scale = jnp.concatenate([scale, jnp.ones_like(prior.weighted_mean)])

        both = Design(y - x @ state.coefs, x, jnp.ones(len(y)), design.columns)
        coefs = state.coefs + _coef_change(coef_key, both, scale, linalg.cholesky(state.cov))
        scale_root = niw.compress(jnp.concatenate([(y - x @ coefs) / scale, prior.scale_root])).T
        root = random.inverse_wishart_root(cov_key, scale_root, prior.df + len(coefs) + design.mask.sum())
        return State(state.point, coefs, root @ root.T)

    def level_density(self, state: State, data: Data, scale: Array) -> Callable[[Array], Array]:
        """The log density were every log scale larger by a constant, and Σ smaller to match."""
        prior = self._prior(state, data)
        rows = jnp.concatenate([prior.weighted_mean - prior.precision_root @ state.coefs, prior.scale_root])
        whitener = linalg.invert_lower(linalg.cholesky(state.cov))
        return size_density(whitener, rows.T @ rows, prior.df + len(state.coefs))

    def shifted(self, state: State, shift: Array) -> State:
        """The state after that change."""
        return state._replace(cov=state.cov * jnp.exp(-2 * shift))

    def current(self, state: State, data: Data) -> CurrentVAR:
        """The VAR without the scale."""
        return self.blocks.at(state.point).current(state.coefs, state.cov, data.rows, len(data.design.y))

    def record(self, state: State, data: Data) -> dict[str, Array]:
        """The VAR's draws."""
        return self.blocks.labelled(state.point, state.coefs, state.cov)

    def log_prior(self, state: State, data: Data) -> Array:
        """The VAR's normalised log prior."""
        return self.blocks.at(state.point).prior.log_prior(state.coefs, state.cov, data.rows.early)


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
