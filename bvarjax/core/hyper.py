"""The marks that turn a hyperparameter into something to optimise or sample."""

from __future__ import annotations

import dataclasses
import inspect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.on_demand import dist, is_imported
from bvarjax.core.types import PyTree, Values

Hyper = Any
"""A hyperparameter: a number or array (traced or not), `Optimize` or `Sample`."""


@dataclasses.dataclass(frozen=True)
class Optimize:
    """Choose this hyperparameter by maximum marginal likelihood, or at its posterior mode.

    Args:
        start: Where the search starts; an array for a hyperparameter with several elements.
        prior: A numpyro distribution on the hyperparameter itself (each element, independently).
        exact: Whether a sampled model maximises its own marginal likelihood, by stochastic gradients, and not a
            stand-in. It serves any hyperparameter of a model that has `Fit.evidence`, and changes nothing for a
            closed form.

    References:
        Chan, Jacobi and Zhu (2020), doi:10.1002/for.2660.

    Examples:
        >>> prior = bv.priors.Conjugate(lag_var=bv.Optimize(0.05, prior=dist.Gamma(2.0, 20.0)))
    """

    start: Any
    prior: dist.Distribution | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.exact, bool):
            raise ModelError(f"exact must be True or False; got {self.exact!r}.")
        object.__setattr__(self, "start", numbers(self.start, "Optimize's start"))
        if self.prior is not None:
            _check_prior(self.prior, self.start)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Draw this hyperparameter with everything else.

    Args:
        prior: A numpyro distribution on the hyperparameter (each element, independently).
        start: Where chains start; by default near the prior's median. An array gives the
            hyperparameter several elements.

    References:
        Amir-Ahmadi, Matthes and Wang (2016), Choosing prior hyperparameters.

    Examples:
        >>> prior = bv.priors.Conjugate(lag_var=bv.Sample(dist.Gamma(2.0, 20.0), start=0.1))
    """

    prior: dist.Distribution
    start: Any = None

    def __post_init__(self) -> None:
        _check_prior(self.prior, None)
        start = _centre(self.prior) if self.start is None else self.start
        object.__setattr__(self, "start", numbers(start, "Sample's start"))
        _check_prior(self.prior, self.start)


def optimized(centre: float, spread: float) -> Optimize:
    """A default: start at `centre`, under a log-normal with that mode and log standard deviation `spread`."""
    return Optimize(centre, prior=dist.LogNormal(math.log(centre) + spread**2, spread))


def numbers(value: Any, name: str) -> Any:
    """`value` as a float or a read-only float array; a traced value as it is."""
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        array = np.array(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not array.size:
        hint = " Wrap a distribution in bv.Sample(...)." if is_distribution(value) else ""
        raise ModelError(f"{name} must be a number or an array of numbers; got {value!r}.{hint}")
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def is_distribution(value: Any) -> bool:
    """Whether `value` is a numpyro distribution."""
    return is_imported("numpyro") and isinstance(value, dist.Distribution)


def distribution_arguments(distribution: dist.Distribution) -> dict[str, Any]:
    """The constructor arguments that rebuild a numpyro distribution."""
    names = [name for name in inspect.signature(type(distribution).__init__).parameters][1:]
    attribute = {"base_distribution": "base_dist"}
    return {
        name: getattr(distribution, attribute.get(name, name))
        for name in names
        if name != "validate_args" and hasattr(distribution, attribute.get(name, name))
    }


def _support(prior: dist.Distribution) -> tuple[Any, Any]:
    support = getattr(prior.support, "base_constraint", prior.support)
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.asarray(lower, float), np.asarray(upper, float)


def _check_prior(prior: Any, start: Any) -> None:
    if not is_distribution(prior) or prior.is_discrete:
        raise ModelError(
            f"A hyperprior must be a continuous numpyro distribution, such as Gamma(2, 20); got {prior!r}."
        )
    lower, upper = _support(prior)
    if isinstance(start, float | np.ndarray) and not np.all((start > lower) & (start < upper)):
        raise ModelError(f"start={start} lies outside its hyperprior's support, {lower} to {upper}.")


def _centre(prior: dist.Distribution) -> Any:
    """Roughly the median of the prior's positive part (of all of it, if it has none), found on a grid."""
    lower, upper = _support(prior)
    lower = np.where(upper > 0, np.maximum(lower, 0.0), lower)
    with jax.enable_x64(True):
        free = np.linspace(-20, 20, 4001).reshape(-1, *[1] * len(prior.shape())) + np.zeros(prior.shape())
        hyperprior = as_float64(Hyperprior(_in_order(prior), lower, upper))
        values, density = runtime.call(_on_grid, hyperprior, free, brief=True)
    mass = np.cumsum(np.exp(np.asarray(density) - np.asarray(density).max(axis=0)), axis=0)
    return np.take_along_axis(np.asarray(values), np.argmax(mass > mass[-1] / 2, axis=0)[None], 0)[0]


def _on_grid(hyperprior: Hyperprior, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(hyperprior.constrain)(free), jax.vmap(hyperprior.log_free)(free)


def as_float64(tree: PyTree) -> Any:
    """Every leaf as a float64 array, so that programs compiled for one value serve all."""
    return jax.tree.map(lambda leaf: (jnp if isinstance(leaf, jax.core.Tracer) else np).array(leaf, float), tree)


@jax.tree_util.register_pytree_node_class
class _InOrder:
    """A distribution whose leaves and static fields stand in order of name.

    numpyro orders them through a set, so differently in each process, and a program that takes them as arguments
    would then miss the compilation cache.
    """

    def __init__(self, distribution: dist.Distribution) -> None:
        self.distribution = distribution

    def shape(self) -> tuple[int, ...]:
        return tuple(self.distribution.shape())

    def expand(self, shape: tuple[int, ...]) -> dist.Distribution:
        return self.distribution.expand(shape)

    def log_prob(self, value: Values) -> jax.Array:
        return self.distribution.log_prob(value)

    def tree_flatten(self) -> tuple[tuple[dict[str, PyTree]], tuple[Any, ...]]:
        values, static = self.distribution.tree_flatten()
        fields = dict(zip(self.distribution.gather_pytree_data_fields(), values, strict=True))
        wrapped = {name: _in_order(value) for name, value in fields.items()}
        named = dict(zip(self.distribution.gather_pytree_aux_fields(), static, strict=True))
        return (wrapped,), (type(self.distribution), tuple((name, named[name]) for name in sorted(named)))

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], children: tuple[dict[str, PyTree]]) -> _InOrder:
        (kind, named), (fields,) = structure, children
        static = tuple(dict(named)[name] for name in kind.gather_pytree_aux_fields())
        values = [fields[name] for name in kind.gather_pytree_data_fields()]
        return cls(kind.tree_unflatten(static, [v.distribution if isinstance(v, cls) else v for v in values]))


def _in_order(value: PyTree) -> PyTree:
    """Wrap a distribution, unless its class chooses its own leaves."""
    usual = is_distribution(value) and type(value).tree_flatten is dist.Distribution.tree_flatten
    return _InOrder(value) if usual else value


class Hyperprior(NamedTuple):
    """A hyperparameter's prior (None is flat) and range, with a map from the real line onto that range."""

    distribution: dist.Distribution | _InOrder | None
    lower: Any
    upper: Any
    log_mass: Any = 0.0  # of the distribution within that range; only `marks.normalised` fills it in

    @classmethod
    def of(cls, mark: Optimize | Sample, bounds: tuple[float, float]) -> Hyperprior:
        """The mark's prior, truncated to the bounds of its field."""
        lower, upper = (-np.inf, np.inf) if mark.prior is None else _support(mark.prior)
        return as_float64(cls(_in_order(mark.prior), np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1])))

    def _ends(self) -> tuple[jax.Array, ...]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0.0), jnp.where(above, self.upper, 0.0)

    def constrain(self, free: Values) -> jax.Array:
        """The value at a point of the real line: by exp from one bound, by the logistic between two."""
        below, above, lower, upper = self._ends()
        gap = jnp.exp(jnp.where(below != above, free, 0.0))
        between = lower + (upper - lower) * jax.nn.sigmoid(free)
        return jnp.where(below, jnp.where(above, between, lower + gap), jnp.where(above, upper - gap, free))

    def _log_gaps(self, value: Any) -> tuple[jax.Array, jax.Array]:
        below, above, lower, upper = self._ends()
        return jnp.log(jnp.where(below, value - lower, 1.0)), jnp.log(jnp.where(above, upper - value, 1.0))

    def unconstrain(self, value: Any) -> jax.Array:
        """The inverse of `constrain`."""
        below, above, _, _ = self._ends()
        left, right = self._log_gaps(value)
        return jnp.where(below, left - right, jnp.where(above, right, value))

    def log_density(self, value: Any) -> jax.Array:
        """The log prior density of the value, up to a constant, element by element."""
        return jnp.zeros_like(value) if self.distribution is None else self.distribution.log_prob(value)

    def log_free(self, free: Values) -> jax.Array:
        """The log prior density on the real line, Jacobian included, up to a constant."""
        value = self.constrain(free)
        left, right = self._log_gaps(value)
        return self.log_density(value) + left + right
