"""A model bound to its data: the public methods, which check their arguments and call the statement."""

import dataclasses
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.types import Values
from bvarjax.pure import chain
from bvarjax.pure.chain import ChainState
from bvarjax.pure.layout import checked_key
from bvarjax.pure.posterior import Posterior, posterior
from bvarjax.pure.statement import Statement

_MOST_STEPS = 10_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BoundVAR:
    """A model whose prior has its scales fixed. It is a pytree, and its methods are pure and need float64.

    `y` is an array of dates by series, the initial lags included, and starts at the data's first date. `params` is a
    dict of arrays; constant "coefs" and "cov" are as in `Fit.posterior`.

    Examples:
        >>> var, key = bv.pure.bind(bv.BVAR(2), data), jax.random.key(0)
        >>> with jax.enable_x64():
        ...     y = var.simulate(key, var.draw_prior(key))
    """

    _statement: Statement

    @property
    def y(self) -> Values:
        """The data that the model was bound to, after any trimming. NaN marks a gap."""
        return self._statement.y

    def __repr__(self) -> str:
        return f"<BoundVAR of {', '.join(map(str, self._statement.layout.series))}>"

    def _stated(self, method: str) -> Statement:
        if not self._statement.model.declares:
            raise ModelError(
                f"{method} needs a model that is one VAR in the observed series, and this one is not. It offers init, "
                "step, params and record, and bv.fit gives everything else."
            )
        return self._statement

    def _run(self, method: str, params: Any, *args: Any, static: tuple[Any, ...] = ()) -> Any:
        statement = self._stated(method)
        return statement.run(getattr(Statement, method), statement.layout.checked(params), *args, static=static)

    def draw_prior(self, key: Key) -> Params:
        """One draw of the parameters, and of the hyperparameters marked `Sample`.

        Args:
            key: A JAX key.

        Returns:
            A dict of arrays.

        Examples:
            >>> with jax.enable_x64():
            ...     sorted(bv.pure.bind(bv.BVAR(2), data).draw_prior(jax.random.key(0)))
            ['coefs', 'cov']
        """
        return self._stated("draw_prior").run(Statement.draw_prior, checked_key(key))

    def simulate(self, key: Key, params: Params) -> Dated:
        """A data set. It keeps the data's initial lags, any training sample, and their gaps.

        Args:
            key: A JAX key.
            params: The parameters.

        Returns:
            An array shaped like the data.

        Examples:
            >>> var, key = bv.pure.bind(bv.BVAR(2), data), jax.random.key(0)
            >>> with jax.enable_x64():
            ...     var.simulate(key, var.draw_prior(key)).shape == data.shape
            True
        """
        statement = self._stated("simulate")
        return statement.run(Statement.simulate, checked_key(key), statement.layout.checked(params))

    def log_prior(self, params: Params) -> Scalar:
        """The normalised log density of the parameters.

        Args:
            params: The parameters.

        Returns:
            A scalar array.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     density = var.log_prior(var.draw_prior(jax.random.key(0)))
        """
        return self._run("log_prior", params)

    def log_likelihood(self, params: Params, y: Any) -> Scalar:
        """The normalised log density of the data given their initial lags, with any missing values integrated out.

        Args:
            params: The parameters.
            y: The data. If no parameter varies over time and nothing is missing, they may have any length.

        Returns:
            A scalar array.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     slopes = jax.grad(var.log_likelihood)(var.posterior(var.y).mean, var.y)
        """
        statement = self._stated("log_likelihood")
        return self._run("log_likelihood", params, statement.table(y, statement.layout.given + 1))

    def forecast(self, params: Params, y: Any, horizon: int, key: Key | None = None, *, exog: Any = None) -> Dated:
        """One path of the series after `y`.

        Args:
            params: The parameters.
            y: The data, as in `log_likelihood`.
            horizon: How many dates ahead. Under `jit` it is static.
            key: A JAX key. Without one, all future shocks are zero, those to drifting parameters included.
            exog: The exogenous regressors at the dates ahead, if those lie after the bound ones.

        Returns:
            An array over horizon and series.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     var.forecast(var.posterior(var.y).mean, var.y, 4).shape
            (4, 3)
        """
        statement = self._stated("forecast")
        y = statement.table(y, statement.layout.given)
        ahead = statement.regressors(len(y), _checked_horizon(horizon, 1), exog)
        return self._run("forecast", params, y, ahead, None if key is None else checked_key(key))

    def irf(self, params: Params, horizon: int) -> Float[Array, "horizons series shocks"]:
        """The responses to Cholesky shocks of one standard deviation, with the parameters held at the last date.

        Args:
            params: The parameters.
            horizon: The last horizon. Under `jit` it is static.

        Returns:
            An array over the horizons from 0, the variables and the shocks.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     var.irf(var.posterior(var.y).mean, 8).shape
            (9, 3, 3)
        """
        return self._run("irf", params, static=(_checked_horizon(horizon, 0),))

    def posterior(self, y: Any) -> Posterior:
        """The exact posterior of a closed-form model.

        Args:
            y: The data, of any length.

        Returns:
            A `Posterior`.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     evidence = var.posterior(var.y[:100]).log_marginal_likelihood
        """
        statement = self._statement
        if not statement.model.closed_form:
            raise ModelError(
                "This model's posterior has no closed form. That needs a bv.BVAR on complete data, with a prior such "
                "as bv.priors.Conjugate() and without tails or stochastic volatility. Sample it with init and step."
            )
        return statement.run(posterior, statement.table(y, statement.layout.given + 1))

    def init(self, key: Key, y: Any) -> ChainState:
        """The first state of the Gibbs sampler.

        Args:
            key: A JAX key.
            y: The data, with the shape and the gaps of those that the model was bound to.

        Returns:
            A pytree of arrays, which `params` reads.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     state = var.init(jax.random.key(0), var.y)
        """
        return self._statement.run(chain.init, checked_key(key), self._statement.table(y))

    def step(self, key: Key, state: ChainState, y: Any, adapt: ArrayLike = False) -> ChainState:
        """One sweep of the sampler that `bv.fit` runs.

        Args:
            key: A JAX key, and a new one for each sweep.
            state: What `init` or `step` returned.
            y: The data, as in `init`. They may differ from those of the sweep before.
            adapt: Whether proposals adapt, as they should in warm-up and must not after it. It may be traced.

        Returns:
            The next state.

        Examples:
            >>> var, key = bv.pure.bind(bv.BVAR(2), data), jax.random.key(0)
            >>> with jax.enable_x64():
            ...     state = var.step(key, var.init(key, var.y), var.y)
        """
        y = self._statement.table(y)
        return self._statement.run(chain.step, checked_key(key), _checked_state(state), y, adapt)

    def params(self, state: ChainState) -> Params:
        """The parameters in a state of the sampler.

        Args:
            state: What `init` or `step` returned.

        Returns:
            A dict of arrays, with the names that `draw_prior` gives.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     params = var.params(var.init(jax.random.key(0), var.y))
        """
        return self._statement.run(chain.params, _checked_state(state))

    def record(self, state: ChainState) -> Params:
        """What a fit would keep of a state, such as the covariance at each date and the draws of missing values.

        Args:
            state: What `init` or `step` returned.

        Returns:
            A dict of arrays, named as in `Fit.posterior`, with any acceptance rates.

        Examples:
            >>> var = bv.pure.bind(bv.BVAR(2), data)
            >>> with jax.enable_x64():
            ...     kept = var.record(var.init(jax.random.key(0), var.y))
        """
        return self._statement.run(chain.record, _checked_state(state))


def _checked_horizon(horizon: Any, least: int) -> int:
    if isinstance(horizon, jax.core.Tracer):
        raise ModelError("horizon sets the result's shape, so it cannot be traced. Name it in jit's static_argnames.")
    check_integer("horizon", horizon, least, _MOST_STEPS)
    return int(horizon)


def _checked_state(state: Any) -> ChainState:
    if not isinstance(state, ChainState):
        raise ModelError(f"state must be what init or step returned; got a {type(state).__name__}.")
    if state.adapted.ndim:
        raise ModelError(f"state holds states in the shape {state.adapted.shape}. For several, use jax.vmap.")
    return state
