"""How a part states its prior once: it names each parameter to a `Trace`, with that parameter's distribution.

What happens next depends on the trace. `Drawing` draws the parameter, `Scoring` adds up the density of given values,
and the traces of `core/coordinates.py` map it to the real line. So prior draws, densities, the marginal likelihood and
Hamiltonian moves all follow from the same lines, and cannot disagree.
"""

import zlib
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior, is_distribution
from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import Key, Params, Scalar
from bvarjax.core.spec import Spec, hyperparameters, with_values

S = TypeVar("S", bound=Spec)


class Distribution(Protocol):
    """The prior of one parameter. A numpyro distribution serves as well."""

    def log_prob(self, value: Any, /) -> Scalar:
        """The normalised log density of the whole value."""

    def draw(self, key: Key, /) -> Any:
        """One value."""

    def unknown(self, trace: Any, name: str, /) -> Any:
        """Ask a `Coordinates` trace for the value's coordinates, add their log density, and return the value."""


class Trace:
    """One pass over a model's statement.

    Attributes:
        params: The parameters that have been declared so far.
        derived: Further arrays that follow from them, and that forecasts need.
        total: The sum of the log densities so far.
    """

    reads_posterior: ClassVar[bool] = False
    """Whether coordinates are read off a fit's draws, which is where a part may choose coordinates of its own."""

    def __init__(self, hyperpriors: Mapping[str, Hyperprior], key: Key) -> None:
        self.hyperpriors, self.key, self.total = hyperpriors, key, jnp.zeros(())
        self.params: Params = {}
        self.derived: Params = {}

    def sample(self, name: str, prior: "Distribution | dist.Distribution", *, noncentred: bool = False) -> Any:
        """Declare a parameter, and return its value.

        Args:
            name: What the parameter is called in the posterior.
            prior: Its distribution, given the parameters that were declared before it.
            noncentred: Whether sensitivities hold its standardised form fixed, and not its value. Both are right; this
                is less noisy where the value all but reveals a hyperparameter, as a path does the size of its steps.
        """
        if name in self.params:
            raise ModelError(f"Two parts of the model have a parameter called {name!r}. Rename the one in your class.")
        self.params[name] = self.value(name, _Numpyro(prior) if is_distribution(prior) else prior, noncentred)
        return self.params[name]

    def sample_jointly(self, names: tuple[str, ...], prior: Distribution) -> tuple[Any, ...]:
        """Declare several parameters whose distribution takes and gives a tuple."""
        self.params |= dict(zip(names, values := self.value(names, prior, False), strict=True))
        return values

    def value(self, name: Any, prior: Distribution, noncentred: bool) -> Any:
        """What each kind of trace does with a parameter."""
        raise NotImplementedError

    def add(self, log_density: ArrayLike) -> None:
        """Add these terms to the log density."""
        self.total += jnp.sum(log_density)

    def improper(self, reason: str) -> None:
        """Say that the prior has no known normalising constant. Only a trace that needs none can go on."""
        raise ModelError(reason)

    def key_of(self, name: str) -> Key:
        """A random key that depends on the name, and not on the order of the statement."""
        return jax.random.fold_in(self.key, zlib.crc32(name.encode()))

    def resolved(self, part: S, shape: tuple[int, ...] | None = None) -> S:
        """The part with a parameter in place of each sampled hyperparameter, by default in the shape of its start."""
        given = hyperparameters(part)
        names = sorted(given.keys() & self.hyperpriors.keys())
        for name in (name for name in names if name not in self.params):
            self.sample(name, _Sampled(self.hyperpriors[name], jnp.shape(given[name][0]) if shape is None else shape))
        return with_values(part, {name: self.params[name] for name in names})


class Drawing(Trace):
    """Draws each parameter from its prior."""

    def value(self, name: Any, prior: Distribution, noncentred: bool) -> Any:
        return prior.draw(self.key_of(str(name)))


class Replaying(Trace):
    """Takes each parameter from those given, and ignores the densities."""

    def __init__(self, hyperpriors: Mapping[str, Hyperprior], given: Mapping[str, Any]) -> None:
        super().__init__(hyperpriors, jax.random.wrap_key_data(jnp.zeros(2, "uint32"), impl="threefry2x32"))
        self.given = given

    def value(self, name: Any, prior: Distribution, noncentred: bool) -> Any:
        return looked_up(self.given, name)

    def improper(self, reason: str) -> None:
        pass


class Scoring(Replaying):
    """Adds up the log prior density of the given parameters."""

    improper = Trace.improper

    def value(self, name: Any, prior: Distribution, noncentred: bool) -> Any:
        self.add(prior.log_prob(value := looked_up(self.given, name)))
        return value


def looked_up(params: Mapping[str, Any], name: str | tuple[str, ...]) -> Any:
    """A parameter or a tuple of them, or a ModelError that says which is absent."""
    if isinstance(name, tuple):
        return tuple(looked_up(params, each) for each in name)
    if name not in params:
        raise ModelError(f"params has no {name!r}, which this model needs. It has: {', '.join(params) or 'nothing'}.")
    return jax.tree.map(jnp.asarray, params[name])


class _Numpyro:
    """A numpyro distribution, whose coordinates are numpyro's own."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def log_prob(self, value: jax.Array) -> Scalar:
        return jnp.sum(self.distribution.log_prob(value))

    def draw(self, key: Key) -> jax.Array:
        return self.distribution.sample(key)

    def unknown(self, trace: Any, name: str) -> jax.Array:
        if self.distribution.is_discrete:
            raise ModelError(f"{name!r} is discrete, so it has no coordinates on the real line. Sum it out.")
        transform = dist.biject_to(self.distribution.support)
        value = transform(free := trace.free(name, lambda record: transform.inv(record[name])))
        trace.add(self.log_prob(value) + jnp.sum(transform.log_abs_det_jacobian(free, value)))
        return value


class _Sampled:
    """A sampled hyperparameter, whose elements are independent under its hyperprior."""

    def __init__(self, prior: Hyperprior, shape: tuple[int, ...]) -> None:
        self.prior, self.shape = prior, shape

    def _inside(self, value: jax.Array) -> jax.Array:
        return (value > self.prior.lower) & (value < self.prior.upper)

    def log_prob(self, value: jax.Array) -> Scalar:
        return jnp.sum(jnp.where(self._inside(value), self.prior.log_density(value) - self.prior.log_mass, -jnp.inf))

    def draw(self, key: Key) -> jax.Array:
        """By rejection, since the hyperparameter's range may cut its hyperprior."""
        distribution: Any = self.prior.distribution

        def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            tries, value = carry
            new = distribution.expand(self.shape).sample(jax.random.fold_in(key, tries))
            return tries + 1, jnp.where(self._inside(value), value, jnp.where(self._inside(new), new, jnp.nan))

        def pending(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
            return (carry[0] < 10_000) & ~self._inside(carry[1]).all()

        return jax.lax.while_loop(pending, again, (jnp.asarray(0), jnp.full(self.shape, jnp.nan)))[1]

    def unknown(self, trace: Any, name: str) -> jax.Array:
        prior = self.prior
        free, width = trace.free(name, lambda record: prior.unconstrain(record[name])), prior.upper - prior.lower
        trace.add(prior.log_free(free) - jnp.log(jnp.where(jnp.isfinite(width), width, 1.0)) - prior.log_mass)
        return prior.constrain(free)
