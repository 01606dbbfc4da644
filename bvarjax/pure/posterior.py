"""The exact posterior of a closed-form model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.core.design import lagged
from bvarjax.core.errors import DataError
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.spec import hyperparameters
from bvarjax.core.types import PyTree, Values
from bvarjax.numerics import random
from bvarjax.priors.base import Statistics
from bvarjax.pure.layout import checked_key, stream
from bvarjax.pure.statement import POSTERIOR, Statement


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The posterior given the hyperparameters, as a pytree. Any that are marked `Sample` stand at their start.

    Attributes:
        mean: The posterior mean, as `params`.

    Args:
        mean: `BoundVAR.posterior` builds it.

    Examples:
        >>> var = bv.pure.bind(bv.BVAR(2), data)
        >>> with jax.enable_x64():
        ...     var.posterior(var.y).mean["coefs"].shape
        (7, 3)
    """

    mean: Params
    _statement: Statement
    _y: Dated
    _moments: PyTree
    _log_integral: Scalar  # the log marginal likelihood, but for the constant that an improper prior lacks

    @property
    def log_marginal_likelihood(self) -> Scalar:
        """The log density of `y` given its initial lags, with the parameters integrated out."""
        self._statement.model.coefs.check_proper()
        return self._log_integral

    def draw(self, key: Key) -> Params:
        """One exact draw. For a given key it is differentiable in the hyperparameters and the data.

        Args:
            key: A JAX key.

        Returns:
            A dict of arrays.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     params = var.posterior(var.y).draw(jax.random.key(0))
        """
        return self.mean | self._statement.run(_draw, self._moments, checked_key(key))

    def log_predictive(self, rows: Any, *, exog: Any = None) -> Scalar:
        """The joint log density of the rows that follow `y`.

        The prior keeps the scales of the data that it was bound to, so bind it to data that end before these rows.

        Args:
            rows: Dates by series.
            exog: The exogenous regressors at those dates, if they lie after the bound ones.

        Returns:
            A scalar array.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data[:-4])
            >>> with jax.enable_x64():
            ...     score = var.posterior(var.y).log_predictive(data[-4:])
        """
        statement, start = self._statement, self._y.shape[-2]
        rows = statement.layout.table(rows, "rows")
        if not isinstance(rows, jax.core.Tracer) and not np.isfinite(np.asarray(rows)).all():
            raise DataError("rows has a value that is missing or not finite. Score complete rows.")
        regressors = jnp.vstack([statement.regressors(0, start), statement.regressors(start, len(rows), exog)])
        return statement.run(_log_integral, jnp.vstack([self._y, rows]), regressors) - self._log_integral


def _statistics(statement: Statement, y: Dated, exog: Values) -> tuple[Statistics, Scalar]:
    """The sample's own rows divided by any known scale, under the bound prior's scales, and the log Jacobian."""
    model, rows = statement.model, statement.data.calibration.coefs
    design = lagged(y, model.lags, model.intercept, exog)
    return rows.rescaled(design, model.coefs.known_scale(rows, len(design.y)))


def _log_integral(statement: Statement, y: Dated, exog: Values) -> Scalar:
    summary, log_jacobian = _statistics(statement, y, exog)
    return statement.model.coefs.prior.log_marginal_likelihood(summary) + log_jacobian


def _draw(statement: Statement, moments: PyTree, key: Key) -> Params:
    slot = statement.model.coefs
    coefs, cov = slot.prior.draw(random.smooth(stream(key, POSTERIOR)), moments)
    return {"coefs": coefs, slot.cov_name: cov}


def posterior(statement: Statement, y: Dated) -> Posterior:
    """The body of `BoundVAR.posterior`."""
    slot, exog = statement.model.coefs, statement.regressors(0, len(y))
    summary = _statistics(statement, y, exog)[0]
    found, given = slot.prior.closed_forms(summary), hyperparameters(statement.model)
    mean = {"coefs": found["mean_coefs"], slot.cov_name: found["mean_cov"]}
    mean |= {name: given[name][0] for name in statement.hyperpriors}
    return Posterior(mean, statement, y, slot.prior.posterior(summary), _log_integral(statement, y, exog))
