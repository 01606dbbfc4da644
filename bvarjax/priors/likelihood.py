"""The likelihood of a VAR's constant coefficients given its error covariances, and Gibbs passes over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.types import PyTree
from bvarjax.numerics.regression import weighted_gram

LARGEST_JOINT_BLOCK = 100
"""Up to this many coefficients are drawn together; larger systems go equation by equation."""

Redraw = Callable[[Array, Array, Any], tuple[Array, Any]]
"""(gram, score, inputs) -> (a block's new coefficients less their prior mean, outputs); see `numerics.regression`."""


class Likelihood(NamedTuple):
    """L_t (y_t - coefs' x_t) ~ N(0, I)."""

    design: Design
    whitener: Array  # L_t, (T, n, n), or (1, n, n) if it is constant
    diagonal: Array | None = None  # of L_t, (T, n), if the rest is zero: the equations are then independent

    def residuals(self, coefs: Array) -> Array:
        """The errors, (T, n)."""
        return self.design.y - self.design.x @ coefs

    def shocks(self, coefs: Array) -> Array:
        """The whitened errors, (T, n)."""
        if self.diagonal is not None:
            return self.diagonal * self.residuals(coefs)
        return jnp.einsum("tij,tj->ti", self.whitener, self.residuals(coefs))

    def log_density(self, coefs: Array) -> Array:
        """The terms of the log likelihood that depend on the coefficients."""
        return -jnp.sum(self.shocks(coefs) ** 2) / 2

    def information(self) -> Array:
        """The inverse of each coefficient's sampling variance, given all the others, (k, n)."""
        weights = jnp.sum(self.whitener**2, axis=1) if self.diagonal is None else self.diagonal**2
        return (self.design.x**2).T @ jnp.broadcast_to(weights, self.design.y.shape)

    def redraw(self, redraw: Redraw, coefs: Array, mean: Array, inputs: PyTree) -> tuple[Array, Any]:
        """Apply `redraw` to each block of coefficients, with its likelihood given the other blocks.

        `coefs`, their prior `mean` and the leaves of `inputs` and of the outputs are (k, n); `redraw` sees the
        elements of its block as vectors.
        """
        inputs = jax.tree.map(jnp.transpose, inputs)
        if coefs.size <= LARGEST_JOINT_BLOCK:
            flat = redraw(*self.joint_products(mean), jax.tree.map(jnp.ravel, inputs))
            deviations, outputs = jax.tree.map(lambda vector: vector.reshape(coefs.T.shape), flat)
        elif self.diagonal is not None:
            deviations, outputs = self._independently(redraw, self.diagonal.T**2, mean, inputs)
        else:
            deviations, outputs = self._by_equation(redraw, coefs, mean, inputs)
        return mean + deviations.T, jax.tree.map(jnp.transpose, outputs)

    def joint_products(self, mean: Array) -> tuple[Array, Array]:
        """The cross-products for all coefficients, stacked equation by equation."""
        x, whitener = self.design.x, self.whitener
        precision = jnp.sum(whitener[:, :, :, None] * whitener[:, :, None], axis=1)
        score = jnp.sum(precision * self.residuals(mean)[:, None], axis=-1).T @ x
        if len(whitener) == 1:
            return jnp.kron(precision[0], x.T @ x), score.ravel()
        gram = jnp.einsum("tij,tab->iajb", precision, x[:, :, None] * x[:, None])
        return gram.reshape(mean.size, mean.size), score.ravel()

    def _independently(self, redraw: Redraw, weights: Array, mean: Array, inputs: PyTree) -> tuple[Array, Any]:
        """A weighted regression for each equation."""
        gram, scores = weighted_gram(self.design.x), (weights * self.residuals(mean).T) @ self.design.x
        return jax.lax.map(lambda row: redraw(gram(row[0]), *row[1:]), (weights, scores, inputs))

    def _by_equation(self, redraw: Redraw, coefs: Array, mean: Array, inputs: PyTree) -> tuple[Array, Any]:
        """The corrected triangular algorithm of Carriero, Chan, Clark and Marcellino (2022).

        An equation's coefficients enter the shock of other equations too, through its column of L_t.
        """
        regressors, constant = self.design.x.T, len(self.whitener) == 1
        products, weighted = regressors @ regressors.T, weighted_gram(self.design.x)

        def equation(shocks: Array, row: tuple[Array, Array, Any]) -> tuple[Array, Any]:
            column, old, inputs = row
            weights = jnp.sum(column**2, axis=0)
            gram = weights * products if constant else weighted(weights)
            new, outputs = redraw(gram, regressors @ jnp.sum(column * shocks, axis=0) + gram @ old, inputs)
            return shocks - column * ((new - old) @ regressors), (new, outputs)

        return jax.lax.scan(equation, self.shocks(coefs).T, (self.whitener.T, (coefs - mean).T, inputs))[1]
