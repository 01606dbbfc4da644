"""What a model supplies to inference, and what inference hands back."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior, Optimize, Sample
from bvarjax.core.spec import Spec, hyperparameters
from bvarjax.data.observations import Observations

if TYPE_CHECKING:
    from bvarjax.core.reduced import ReducedForm

Block = Callable[[Array, Any, Any], Any]
"""A Gibbs block: (key, state, data) -> state."""

Dims = dict[str, tuple[str, ...]]


class Context(NamedTuple):
    """What a sampler is told besides its data."""

    hyperpriors: dict[str, Hyperprior]  # of the hyperparameters to sample; the others stay as they are
    gain: Any = 0.0  # how fast proposals adapt: falling through warm-up, and zero after it


class Sampler(NamedTuple):
    """A Markov chain: a start, the blocks of one sweep, and what to keep of a state.

    `record` returns arrays by name, among them each sampled hyperparameter. A name that starts with
    "accept_" is reported as an acceptance rate.
    """

    init: Callable[[Array, Any], Any]  # (key, data) -> state
    blocks: Sequence[Block]
    record: Callable[[Any, Any], dict[str, Array]]  # (state, data) -> draws

    def sweep(self, key: Array, state: Any, data: Any) -> Any:
        """Run every block once."""
        for block, block_key in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            state = block(block_key, state, data)
        return state


class Settings(NamedTuple):
    """How long to sample. Without warm-up by default, a model's draws are independent."""

    num_samples: int = 1000
    num_warmup: int = 0
    num_chains: int = 2
    thin: int = 1
    seed: int = 0


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model bound to a data set, ready for compiled code.

    Attributes:
        model: The model with names resolved to arrays. `Optimize` and `Sample` are still in place.
        data: A pytree of arrays, passed to every traced method.
        dims: The dimensions of each recorded draw, constant and hyperparameter that is not a scalar.
        coords: The labels of each dimension. Results are cut to these lengths, which removes padding.
        defaults: The settings that suit this model at this size.
        independent: Whether the sampler's draws are exact and independent.
        constants: Arrays that are already known and belong in the fit.
    """

    model: "Model"
    data: Any
    dims: Dims
    coords: dict[str, pd.Index]
    defaults: Settings
    independent: bool = False
    constants: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Everything that a fit knows, and all that is saved.

    Attributes:
        model: The model as the user gave it.
        draws: Arrays over (chain, draw, ...).
        constants: Arrays without draws: fixed and optimised hyperparameters, and closed forms.
            "mean_x" is the exact posterior mean of x.
        status: Plain facts for `diagnostics()`, such as the optimiser's outcome.
    """

    model: "Model"
    observations: Observations
    settings: Settings
    draws: dict[str, np.ndarray]
    constants: dict[str, np.ndarray]
    dims: Dims
    coords: dict[str, pd.Index]
    status: dict[str, Any]

    def pooled(self, name: str) -> np.ndarray:
        """An array with all chains' draws along its first axis; a constant has one entry there."""
        if name not in self.draws:
            return self.constants[name][None]
        draws = self.draws[name]
        return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])

    def generator(self, *purpose: int | str) -> np.random.Generator:
        """A random stream that depends only on the fit's seed and on `purpose`."""
        return np.random.default_rng([self.settings.seed, *repr(purpose).encode()])


class Model(Spec):
    """Base of the models. `prepare`, `finish` and `reduce` run in Python; the other methods are traced."""

    allows_missing: ClassVar[bool] = False

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        """Check that the model suits the data and bind it to them.

        With `padding`, the problem has the shapes of a sample that many dates longer, and the same posterior.
        """
        raise NotImplementedError

    def objective(self, data: Any) -> Array:
        """What `Optimize` maximises, before hyperpriors: the log marginal likelihood, or its stand-in."""
        raise NotImplementedError

    def constants(self, data: Any) -> dict[str, Array]:
        """Closed forms to store, given the optimised hyperparameters."""
        return {}

    def sampler(self, context: Context) -> Sampler | None:
        """The chain to run, or None if the reduced form makes its own draws on demand."""
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> Estimate:
        """A last pass over the results, for what cannot be compiled."""
        return estimate

    def reduce(self, estimate: Estimate) -> "ReducedForm":
        """The fitted model as VAR draws, which is all that analysis sees of it."""
        raise NotImplementedError

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        """The body of the public, pure function. The model is not yet bound, and anything may be traced."""
        raise ModelError(f"{self!r} has no closed-form marginal likelihood. bv.BVAR's conjugate priors do.")


def marked(spec: Spec, kind: type[Optimize] | type[Sample]) -> dict[str, Hyperprior]:
    """The hyperpriors of the hyperparameters that carry this kind of mark."""
    found = hyperparameters(spec).items()
    return {name: Hyperprior.of(value, bounds) for name, (value, bounds) in found if isinstance(value, kind)}


def refuse_marks(spec: Spec, kind: type[Optimize] | type[Sample], remedy: str) -> None:
    """Raise a ModelError if any hyperparameter of `spec` carries this kind of mark."""
    for name in marked(spec, kind):
        raise ModelError(f"{name}=bv.{kind.__name__}(...) is not available in this model. {remedy}")


def start_of(value: Any) -> Any:
    """A hyperparameter's number, or its starting value."""
    return value.start if isinstance(value, Optimize | Sample) else value


def expanded(name: str, value: Any, count: int) -> Any:
    """A hyperparameter with `count` elements, from one that has one or that many."""
    start = start_of(value)
    if np.shape(start) not in ((), (count,)):
        raise ModelError(f"{name} needs one value or {count}; got {np.size(start)}.")
    start = start * np.ones(count)
    return dataclasses.replace(value, start=start) if isinstance(value, Optimize | Sample) else start


def require_scalars(spec: Spec, *names: str) -> None:
    """Raise a ModelError if one of these hyperparameters has several elements."""
    for name in names:
        if np.ndim(start_of(getattr(spec, name))):
            raise ModelError(f"{name} must be a single number.")
