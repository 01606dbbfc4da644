"""The traces that map a model's parameters to unconstrained coordinates, and back.

Each distribution says how its value is made from three kinds of coordinates: real numbers, Gaussian paths and discrete
choices. The same lines run in both directions. A trace that reads calls each `read` on a draw to find its coordinates,
and a trace that builds ignores `read` and hands out coordinates of its own.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.shapes import Key, Params
from bvarjax.core.trace import Distribution, Trace

Read = Callable[[Params], Array]
"""From one posterior draw, by name, to some of its coordinates."""


class Markov(NamedTuple):
    """The law of independent Gaussian paths: x_t = mean + transition (x_{t-1} - mean) + step_root N(0, I).

    The first date is N(mean, first_root first_root'). An element whose rows of the roots are zero stays at its mean.
    """

    mean: Float[Array, "paths size"]
    first_root: Float[Array, "paths size size"]
    step_root: Float[Array, "paths size size"]
    transition: Float[Array, "paths 1"]


class Coordinates(Trace):
    """A trace whose `total` is the log density of the coordinates, Jacobians included.

    A part may improve on its distributions' own coordinates, by filling in two mappings before it declares them.

    Attributes:
        fixed: Values that the part has built from coordinates of its own. It adds their Jacobian.
        offsets: For a path, what its coordinates are measured from. For a covariance, the logarithm of a factor on
            its root's coordinates.
    """

    def __init__(self, hyperpriors: Mapping[str, Hyperprior], key: Key) -> None:
        super().__init__(hyperpriors, key)
        self.fixed: Params = {}
        self.offsets: dict[str, ArrayLike] = {}

    def value(self, name: Any, prior: Distribution, noncentred: bool) -> Any:
        if name not in self.fixed:
            return prior.unknown(self, name)
        self.add(prior.log_prob(self.fixed[name]))
        return self.fixed[name]

    def free(self, name: str, read: Read) -> Float[Array, "..."]:
        """Coordinates on the real line. The caller adds their density."""
        raise NotImplementedError

    def path(self, name: str, law: Markov, read: Read) -> Float[Array, "dates paths size"]:
        """Gaussian paths. Their density is added here."""
        raise NotImplementedError

    def choice(self, name: str, count: int, read: Read) -> Int[Array, "..."]:
        """Whole numbers below `count`. The caller adds their probability."""
        raise ModelError(f"{name!r} is discrete, so a Hamiltonian move cannot sample it. Give its part a Gibbs block.")

    def centre(self, name: str, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """The posterior mean of an array of the draws, or zeros at first. It may only guide the coordinates."""
        raise NotImplementedError

    def revise(self, change: Callable[[Params], Params]) -> None:
        """Add arrays to the draw that is being read, or replace some, where a fit does not keep what is declared."""


def refuse(subject: object, reason: str) -> NoReturn:
    """Raise the ModelError of a part whose marginal likelihood is not computed."""
    raise ModelError(f"The marginal likelihood is not available with {subject}: {reason}")
