"""The TVP-VAR's sampler when the VAR must be stable at every date.

The target is the unrestricted posterior times the indicator that the whole path is stable: the joint prior of
the path and its parameters is truncated once, as in Cogley and Sargent (2005). Koop and Potter (2011) instead
truncate each date's step, which puts a normalising constant into every conditional. Here only the steps that move
the path change. Each is reversible under the unrestricted posterior and is kept only if the path stays stable,
and every loop has a fixed limit.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bvarjax.core.design import Design
from bvarjax.core.errors import warn
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.shapes import Key, Now, Params, Scalar, StackedPath
from bvarjax.core.spec import hyperparameters
from bvarjax.core.var import VAR
from bvarjax.drift.base import Drift, Given
from bvarjax.drift.covariance import COLLAPSED, Law
from bvarjax.inference.metropolis import metropolis
from bvarjax.models.tvp.sampler import DriftingState, DriftingSteps, Seen, Step
from bvarjax.models.var.slots import Data, State
from bvarjax.numerics import linalg, random
from bvarjax.numerics.either_library import Noise, namespace
from bvarjax.numerics.roots import filled_root
from bvarjax.numerics.smoother import draw_path, filter_walk
from bvarjax.numerics.stability import all_stable, is_stable, stable_draws

STUCK = 0.01
"""The acceptance rate below which a chain is reported as stuck."""

_SLIDES = 3
_MOST_SHRINKS = 16
_MOST_TRIES = 30
_START_SHRINKAGE = 0.95


class Restriction(NamedTuple):
    """The share of the last sweep's proposals that were stable, and the log proposal scale of `stretch`."""

    accepted: Scalar
    log_step: Scalar


def _noting(state: DriftingState, accepted: Array) -> DriftingState:
    return state._replace(restriction=state.restriction._replace(accepted=accepted.astype(float)))


def _lag_coefs(path: Array, design: Design) -> Array:
    """[A_1 ... A_p] at dates 1..T, and zeros, which are stable, at padded dates."""
    return path[1:].reshape(*design.y.shape, -1)[:, :, design.columns.lagged] * design.mask[:, None, None]


def _slide(key: Key, current: Array, mean: Array, noise: Array, allowed: Callable[[Array], Array]) -> Array:
    """An elliptical slice step (Murray, Adams and MacKay 2010) for a normal law cut to where `allowed` holds.

    `noise` is a draw of that law less its `mean`. The step stays put if it finds no point in time.
    """
    uniforms = random.uniform(key, (_MOST_SHRINKS + 1,))

    def at(angle: Array) -> Array:
        return mean + jnp.cos(angle) * (current - mean) + jnp.sin(angle) * noise

    def shrink(search: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, _, low, high, _ = search
        angle = jnp.where(tries == 0, high, low + uniforms[tries + 1] * (high - low))
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        return tries + 1, allowed(at(angle)), low, high, angle

    first = 2 * math.pi * uniforms[0]
    search: tuple[Array, ...] = jnp.asarray(0), jnp.asarray(False), first - 2 * math.pi, first, first
    _, found, _, _, angle = lax.while_loop(lambda search: (search[0] < _MOST_SHRINKS) & ~search[1], shrink, search)
    return jnp.where(found, at(angle), current)


@dataclasses.dataclass(frozen=True)
class StableSteps(DriftingSteps):
    """The blocks under the restriction. `method` is the model's `stable`."""

    method: bool | str

    def path_steps(self) -> list[Step]:
        single = self.method == "single-move"
        steps: list[Step] = [self.single_dates, self.level] if single else [self.whole_path, self.slides]
        return steps + [self.stretch] * self.drift.stretches

    def shears(self, law: Law) -> bool:
        return False

    def path_likelihood(self, path: StackedPath, given: Given, data: Seen) -> Scalar:
        stable = all_stable(_lag_coefs(path, data.design))
        return jnp.where(stable, super().path_likelihood(path, given, data), -jnp.inf)

    def init(self, key: Key, data: Data) -> State:
        """The usual start, with its roots shrunk until they are well inside the unit circle."""
        first, columns = super().init(key, data), data.design.columns
        state = first.coefs
        lag = columns.fill(0, np.arange(1, columns.lags + 1)[:, None], 0)
        factors = _START_SHRINKAGE ** (jnp.arange(100.0)[:, None, None] * lag)
        candidates = (factors * state.path[0].reshape(columns.variables, -1)).at[-1, :, columns.lagged].set(0)
        start = candidates[jnp.minimum(jnp.argmax(is_stable(candidates[..., columns.lagged])) + 1, 99)]
        restriction = Restriction(jnp.zeros(()), jnp.full(state.scale.value.shape, -2.0))
        path = jnp.broadcast_to(start.ravel(), state.path.shape)
        return first._replace(coefs=state._replace(path=path, restriction=restriction))

    def whole_path(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """The multi-move step: move one hyperparameter with the path integrated out, then draw the whole path.

        One hyperparameter, chosen at random, because a pass over several is not reversible.
        """
        given, (choice_key, move_key, path_key) = self.given(state, data), jax.random.split(key, 3)

        def scale_move() -> tuple[DriftingState, Any]:
            return self._one_scale(move_key, state, given, data)

        def own_move() -> tuple[DriftingState, Any]:
            own = self.drift.collapsed(move_key, state.drift, given)
            return state._replace(drift=own), self.filtered(own, given)

        if hyperparameters(self.drift).keys() & self.context.hyperpriors.keys():
            moved, filtered = lax.cond(random.uniform(choice_key) < 0.5, scale_move, own_move)
        else:
            moved, filtered = scale_move()
        moved = self.with_new_path(path_key, moved, given, filtered)
        accepted = all_stable(_lag_coefs(moved.path, data.design))
        state = jax.tree.map(lambda new, old: new if new is old else jnp.where(accepted, new, old), moved, state)
        return _noting(state, accepted)

    def _one_scale(self, key: Key, state: DriftingState, given: Given, data: Seen) -> tuple[DriftingState, Any]:
        """Move one element of k_q, and Q with it, on the Kalman likelihood."""
        scaler, scale, (choice_key, move_key) = self.scaler, state.scale, jax.random.split(key)
        if (hyperprior := scaler.hyperprior) is None:
            return state, self.filtered(state.drift, given)
        size = scale.value.size
        chosen = (jnp.arange(size) == jnp.floor(size * random.uniform(choice_key))).reshape(scale.value.shape)

        def log_density(shift: Array) -> tuple[Array, Any]:
            free = hyperprior.unconstrain(scale.value) + chosen * shift
            value = hyperprior.constrain(free)
            root = scaler.spread(value / scale.value)[..., None] * state.step_root
            filtered = self.filtered(state.drift, given._replace(step_root=root))
            return filtered.log_likelihood + hyperprior.log_free(free).sum(), (value, root, filtered)

        flat, log_step = Hyperprior(None, -jnp.inf, jnp.inf), scale.log_steps[COLLAPSED]
        move = metropolis(move_key, jnp.zeros(()), jnp.sum(chosen * log_step), log_density, flat, scaler.gain)
        value, step_root, filtered = move.extra
        scale = scale.updated(value, COLLAPSED, jnp.where(chosen, move.log_step, log_step))
        return state._replace(scale=scale, step_root=step_root), filtered

    def slides(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Elliptical slice steps, which move the path towards new unrestricted draws as far as stability allows.

        With stable="multi-move" they are made only in warm-up, to take the chain away from its start.
        """
        given, (noise_key, slide_key) = self.given(state, data), jax.random.split(key)
        walk, obs, loadings = self.drift.system(state.drift, given)

        def allowed(states: Array) -> Array:
            return all_stable(_lag_coefs(self.drift.to_path(state.drift, given.law, states)[0], data.design))

        def run(states: Array) -> Array:
            filtered = filter_walk(walk, obs, loadings)

            def draw(row: tuple[Array, Array]) -> Array:
                scaled = walk._replace(start_mean=row[1] * walk.start_mean)
                return draw_path(jax.random.fold_in(noise_key, row[0]), scaled, row[1] * obs, loadings, filtered)

            def slide(i: Array, states: Array) -> Array:
                return _slide(jax.random.fold_in(slide_key, i), states, draws[0] - draws[1], draws[i + 1], allowed)

            # A draw is the posterior mean plus what the same key gives when the data and the prior mean are zero.
            draws = lax.map(draw, (jnp.array([0, *range(_SLIDES)]), jnp.eye(_SLIDES + 1)[0]))
            return lax.fori_loop(0, _SLIDES, slide, states)

        def moved() -> tuple[Array, Any]:
            states = run(self.drift.to_states(state.drift, given.law, state.path))
            return self.drift.to_path(state.drift, given.law, states)

        wanted = (self.method != "multi-move") | (self.context.gain > 0)
        path, own = lax.cond(wanted, moved, lambda: (state.path, state.drift))
        return state._replace(path=path, drift=own)

    def single_dates(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """The single-move step: propose each date given its neighbours, all odd dates at once, then all even."""
        given, root, (start_key, key) = self.given(state, data), state.step_root, jax.random.split(key)
        law, (length, rows, size) = given.law, given.loadings.shape
        weight = jnp.append(given.mask[1:], 0.0)[:, None] / 2  # on the next date; the last has none
        seen_roots = given.loadings @ root
        error_roots = linalg.cholesky((1 - weight)[..., None] * (seen_roots @ seen_roots.mT) + jnp.eye(rows))

        def half(parity: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (path, count), noise = carry, random.normal(jax.random.fold_in(key, parity), (length, size + rows))
            before, after = path[:-1], jnp.roll(path[1:], -1, axis=0)
            prior = before + weight * (after - before) + jnp.sqrt(1 - weight) * noise[:, :size] @ root.T
            surprise = given.obs - noise[:, size:] - jnp.sum(given.loadings * prior[:, None], axis=-1)
            scores = linalg.solve_upper(error_roots.mT, linalg.solve_lower(error_roots, surprise))
            proposed = path.at[1:].set(prior + (1 - weight) * jnp.sum(seen_roots * scores[..., None], axis=1) @ root.T)
            turn = (jnp.arange(length) % 2 == parity) & (given.mask > 0)
            accepted = turn & is_stable(_lag_coefs(proposed, data.design))
            return jnp.where(jnp.append(False, accepted)[:, None], proposed, path), count + accepted.sum()

        path, count = lax.fori_loop(0, 2, half, (state.path, jnp.asarray(0)))
        noise = random.normal(start_key, (2, size))
        step, factor = root @ noise[1], filled_root(jnp.hstack([law.start_root, root]))
        surprise = path[1] - step - law.start_mean - law.start_root @ noise[0]
        step += root @ (root.T @ linalg.solve_upper(factor.T, linalg.solve_lower(factor, surprise)))
        return _noting(state._replace(path=path.at[0].set(path[1] - step)), count / given.mask.sum())

    def level(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Shift the whole path: single moves do that very slowly, and not at all for a constant coefficient."""
        given, change, keys = self.given(state, data), state.path - state.path[0], jax.random.split(key)
        law, size = given.law, state.path.shape[1]
        errors = given.obs - jnp.sum(given.loadings * (law.start_mean + change[1:, None]), axis=-1)
        rows = given.loadings.reshape(-1, size) @ law.start_root
        factor = linalg.cholesky(rows.T @ rows + jnp.eye(size))
        parts = jnp.column_stack([linalg.solve_lower(factor, errors.ravel() @ rows), random.normal(keys[0], (size,))])
        shift, noise = (law.start_root @ linalg.solve_upper(factor.T, parts)).T

        def allowed(start: Array) -> Array:
            return all_stable(_lag_coefs(start + change, data.design))

        return state._replace(path=_slide(keys[1], state.path[0], law.start_mean + shift, noise, allowed) + change)

    def stretch(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Move (k_q, Q) and stretch the path about its start to match, which works when few new paths are stable."""
        given, scaler, scale = self.given(state, data), self.scaler, state.scale
        if scaler.hyperprior is None:
            return state

        def log_likelihood(value: Array) -> tuple[Array, Array]:
            path = state.path + (scaler.spread(value / scale.value) - 1) * (state.path - state.path[0])
            return self.path_likelihood(path, given, data), path

        log_step = state.restriction.log_step
        move = metropolis(key, scale.value, log_step, log_likelihood, scaler.hyperprior, scaler.gain, repeats=2)
        return state._replace(
            path=move.extra,
            step_root=scaler.spread(move.value / scale.value)[..., None] * state.step_root,
            scale=scale._replace(value=move.value),
            restriction=state.restriction._replace(log_step=move.log_step),
        )

    def record(self, own: DriftingState, data: Data) -> Params:
        name = "accept_single_move" if self.method == "single-move" else "accept_multi_move"
        return super().record(own, data) | {name: own.restriction.accepted}


def stable_transition(drift: Drift, now: Now, noise: Noise, lags: int, intercept: bool) -> Now:
    """A step that leaves the stable region is drawn again. After 30 tries, a draw keeps its coefficients."""
    xp, moved = namespace(now["coefs"]), now
    pending = xp.ones(len(now["coefs"]), bool)
    for _ in range(_MOST_TRIES):
        proposed = drift.transition(now, noise)
        var = VAR(proposed["coefs"], None, lags, intercept)
        if xp is np:
            taken = pending.copy()
            taken[pending] = stable_draws(var._replace(coefs=var.coefs[pending]))
        else:
            taken = pending & is_stable(var.lag_coefs.mT)
        moved = {name: xp.where(taken, new.T, moved[name].T).T for name, new in proposed.items()}
        pending = pending & ~taken
        if xp is np and not pending.any():
            break
    return moved


def warn_if_stuck(estimate: Estimate, method: bool | str) -> None:
    """Warn if some chain found almost none of its proposals stable."""
    rates = estimate.draws["accept_single_move" if method == "single-move" else "accept_multi_move"].mean(axis=1)
    if rates.min() < STUCK:
        remedy = "Use stable=True, which also takes partial steps; or lower" if method is not True else "Lower"
        warn(
            f"Chain {rates.argmin()} is stuck{', or moves by partial steps alone' * (method is True)}: "
            f"{rates.min():.2%} of its proposals were stable, so the data favour explosive coefficients. "
            f"{remedy} k_q, difference trending series, or set stable=False."
        )
