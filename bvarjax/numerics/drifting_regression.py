"""One regression whose k coefficients are independent random walks, with whitened data.

    obs[t] = x[t] @ coefs[t] + N(0, 1),    coefs[t] = √start_var * start + step_sd * (steps[1] + ... + steps[t])

`start` and `steps` are standard normal. Draws are returned in that form and no variance is ever inverted, so
variances may be zero or differ by hundreds of orders of magnitude. A missing date is a zero row.
On an accelerator the block filter of `smoother`, which has those properties too, takes the place of the one here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.core.shapes import Key, Scalar
from bvarjax.numerics import linalg, random, recursions, smoother

_LEAST_ORDER = 5  # A smaller factorisation is written out, and fused with the draws it takes minutes to compile.


class Standardised(NamedTuple):
    """A path's standard normal shocks."""

    start: Float[Array, " regressors"]
    steps: Float[Array, "dates regressors"]

    def course(self) -> Float[Array, "dates regressors"]:
        """The sums of the steps up to each date, (T, k)."""
        return recursions.linear(jnp.zeros_like(self.start), self.steps)


class Candidates(NamedTuple):
    """Values among which each coefficient's variances are to be chosen, (k, count). The first is the present one."""

    start_var: Float[Array, "regressors candidates"]
    step_sd: Float[Array, "regressors candidates"]  # of either sign
    log_weight: Float[Array, "regressors candidates"]


class Equation(NamedTuple):
    """The data."""

    obs: Float[Array, " dates"]
    x: Float[Array, "dates regressors"]

    def _filter(self, start_var: Array, step_var: Array) -> tuple[Array, Array, Array]:
        """At each date: the forecast error, its variance, and its covariance with the coefficients."""
        step_cov = jnp.diag(step_var)

        def date(moments: tuple[Array, Array], row: Equation) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            mean, cov = moments
            cross = row.x @ cov
            var, error = 1 + row.x @ cross, row.obs - row.x @ mean
            gain = cross / var
            return (mean + gain * error, cov + step_cov - jnp.outer(gain, cross)), (error, var, cross)

        errors, variances, crosses = lax.scan(date, (0 * start_var, jnp.diag(start_var + step_var)), self)[1]
        return errors, variances, crosses

    def _as_walk(self, start_var: Array, step_var: Array) -> tuple[smoother.Walk, Array, Array]:
        walk = smoother.Walk(0 * start_var, jnp.diag(jnp.sqrt(start_var)), jnp.diag(jnp.sqrt(step_var)))
        return walk, self.obs[:, None], self.x[:, None]

    def log_likelihood(self, start_var: Float[Array, " regressors"], step_var: Float[Array, " regressors"]) -> Scalar:
        """With the path integrated out, and without the constant -log(2π)/2 for each date."""
        if recursions.in_parallel(self.x):
            return smoother.filter_walk(*self._as_walk(start_var, step_var)).log_likelihood
        errors, variances, _ = self._filter(start_var, step_var)
        return -jnp.sum(jnp.log(variances) + errors**2 / variances) / 2

    def draw(
        self, key: Key, start_var: Float[Array, " regressors"], step_var: Float[Array, " regressors"]
    ) -> Standardised:
        """The shocks from their posterior (Durbin and Koopman 2002): a draw from the prior, then a correction."""
        noise = random.normal(key, (len(self.obs) + 1, len(start_var) + 1))
        if recursions.in_parallel(self.x):
            system = self._as_walk(start_var, step_var)
            shocks = smoother.shocks_from_noise(jnp.roll(noise, -1, axis=1), *system, smoother.filter_walk(*system))
            return Standardised(shocks[0], shocks[1:])
        prior, start_sd, step_sd = Standardised(noise[0, 1:], noise[1:, 1:]), jnp.sqrt(start_var), jnp.sqrt(step_var)
        simulated = jnp.sum(self.x * (start_sd * prior.start + step_sd * prior.course()), axis=1) + noise[1:, 0]
        filtered = Equation(self.obs - simulated, self.x)._filter(start_var, step_var)

        def date(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            x, error, var, cross = inputs
            score = score + x * (error - cross @ score) / var
            return score, score

        first, scores = lax.scan(date, 0 * start_var, (self.x, *filtered), reverse=True)
        return Standardised(prior.start + start_sd * first, prior.steps + step_sd * scores)

    def choose(
        self, key: Key, course: Float[Array, "dates regressors"], candidates: Candidates
    ) -> tuple[Int[Array, " regressors"], Float[Array, " regressors"]]:
        """Draw each coefficient's candidate in turn, given the `course` and with every start integrated out.

        Given the course, `step_sd` is a coefficient on x * course. With C = I + x diag(start_var) x', the likelihood
        of any candidate needs five inner products under C⁻¹, and a choice changes C by rank one.

        Returns:
            The positions of the chosen candidates, and a draw of `start` given them.
        """
        count = self.x.shape[1]
        columns = jnp.column_stack([self.x, self.x * course, self.obs])
        gram = columns.T @ columns
        spare = max(_LEAST_ORDER - count, 0)

        def integrated(start_var: Array) -> tuple[Array, Array]:
            """The root of the starts' posterior precision, and what they explain of each column."""
            sd = jnp.sqrt(start_var)
            root = linalg.cholesky(
                jnp.eye(count + spare) + jnp.pad(sd[:, None] * gram[:count, :count] * sd, (0, spare))
            )
            return root, linalg.solve_lower(root, jnp.pad(sd[:, None] * gram[:count], ((0, spare), (0, 0))))

        def residual(step_sd: Array) -> Array:
            """obs - (x * course) @ step_sd, as weights on the columns."""
            return jnp.concatenate([jnp.zeros(count), -step_sd, jnp.ones(1)])

        def one(carry: tuple[Array, Array], inputs: tuple[Array, Candidates]) -> tuple[tuple[Array, Array], Array]:
            (products, scores), (i, own) = carry, inputs
            level, drift = products[i], products[count + i]
            more_var, more_sd = own.start_var - own.start_var[0], own.step_sd - own.step_sd[0]
            spread, pull = 1 + more_var * level[i], scores[i] - more_sd * drift[i]
            gain = more_sd * (scores[count + i] - more_sd * drift[count + i] / 2)
            gain += (more_var * pull**2 / spread - jnp.log(spread)) / 2
            best = jnp.argmax(jnp.where(jnp.isfinite(total := gain + own.log_weight), total, -jnp.inf))
            shrunk = level * (more_var[best] / spread[best])
            return (products - jnp.outer(shrunk, level), scores - more_sd[best] * drift - shrunk * pull[best]), best

        explained = integrated(candidates.start_var[:, 0])[1]
        products = gram - explained.T @ explained
        gumbel = -jnp.log(-jnp.log(random.uniform(key, candidates.log_weight.shape)))
        perturbed = candidates._replace(log_weight=candidates.log_weight + gumbel)
        start = products, products @ residual(candidates.step_sd[:, 0])
        chosen = lax.scan(one, start, (jnp.arange(count), perturbed))[1]

        root, explained = integrated(picked(candidates.start_var, chosen))
        noise = random.normal(jax.random.fold_in(key, 1), (count + spare,))
        mean = explained @ residual(picked(candidates.step_sd, chosen))
        return chosen, linalg.solve_upper(root.T, mean + noise)[:count]


def picked(
    values: Float[Array, "regressors candidates"], chosen: Int[Array, " regressors"]
) -> Float[Array, " regressors"]:
    """Each row's value at its chosen position."""
    return jnp.take_along_axis(values, chosen[:, None], axis=1)[:, 0]
