"""What a law of motion for the coefficients supplies.

Given its own parameters, every law is a linear Gaussian system whose states add up to the coefficients. The
defaults here are those of the random walk, whose states are the coefficients themselves.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.groups import select
from bvarjax.core.sampler import Context
from bvarjax.core.spec import Spec
from bvarjax.core.types import Coords
from bvarjax.core.var import correlated, covariance_root
from bvarjax.drift.covariance import Law
from bvarjax.numerics import densities, random
from bvarjax.numerics.drifting_var import Observed
from bvarjax.numerics.smoother import Walk


class Given(NamedTuple):
    """What a law's own steps condition on."""

    law: Law
    step_root: Array  # of Q
    obs: Array  # whitened, (T, n)
    loadings: Array  # of `obs` on the coefficients, (T, n, m)
    mask: Array  # (T,)
    context: Context
    var: Observed | None = None  # the same data, where a faster smoother can use their shared regressors


class System(NamedTuple):
    """The arguments of `filter_walk` and `draw_path`."""

    walk: Walk
    obs: Array
    loadings: Array


class Motion(NamedTuple):
    """A Markov chain that continues each draw after the sample. The coefficients are its first m columns."""

    start: np.ndarray  # (draw, m or more)
    step: Callable[[np.random.Generator, np.ndarray], np.ndarray]


Own = TypeVar("Own")


class Drift(Spec, Generic[Own]):
    """How a TVP-VAR's coefficients move from one date to the next.

    A law with parameters of its own keeps them in a state, called `own` below. A path holds the coefficients at
    dates 0..T, stacked equation by equation, and its first row is what the prior calls their start.
    """

    namespace: ClassVar[str] = "bv.drift"

    stable_samplers: ClassVar[tuple[Any, ...]] = (True, "multi-move")
    """The values of `stable` that work. They need `collapsed` to be a single, reversible Metropolis step."""

    gaussian: ClassVar[bool] = True
    """Whether the path is normal given the hyperparameters and covariances, so that it has a Kalman likelihood."""

    constant: Any = dataclasses.field(default=None, kw_only=True)

    def check(self) -> None:
        names = self.constant if isinstance(self.constant, tuple) else (self.constant,)
        if self.constant is not None and not all(type(name) is int or isinstance(name, str) for name in names):
            raise ModelError(
                f"constant must name regressors, equations or coefficients, such as ['const', 'gdp:rate.l1']; "
                f"got {self.constant!r}."
            )

    @property
    def stretches(self) -> bool:
        """Whether scaling a row of Q's root scales that coefficient's path about its start, for the same noise."""
        return True

    @property
    def shears(self) -> bool:
        """Whether adding a multiple of one coefficient's course to another's leaves the law of the path as it is."""
        return False

    def bind(self, labels: Labels, design: Design, anchor: Anchor) -> Self:
        """A copy with names resolved: `constant` is then None, or True or False for each coefficient."""
        constant = select("constant", () if self.constant is None else self.constant, labels)
        if constant.all():
            raise ModelError("constant leaves no coefficient that drifts. Use bv.BVAR, which takes a volatility too.")
        return self._with(constant=tuple(constant.tolist()) if constant.any() else None)

    def _with(self, **resolved: Any) -> Self:
        bound = copy.copy(self)
        vars(bound).update(resolved)
        return bound

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        """The dimensions of the law's own arrays, and any coordinates that only it uses. Called before `bind`."""
        return {}, {}

    def constants(self) -> dict[str, np.ndarray]:
        """What the fit must keep of the bound law."""
        return {}

    def workspace(self, size: int, design: Design) -> int:
        """About how many numbers a sweep holds, with `size` coefficients."""
        return size * (20 * size + 6 * design.y.size)

    def init(self, key: Array, law: Law, mask: Array, context: Context) -> Any:
        """The first `own`."""
        return ()

    def system(self, own: Own, given: Given) -> System:
        """The model of the observations given everything but the states."""
        return System(Walk(given.law.start_mean, given.law.start_root, given.step_root), given.obs, given.loadings)

    def to_path(self, own: Own, law: Law, states: Array) -> tuple[Array, Own]:
        """The path that the system's states make, and `own` with whatever else must be kept of them."""
        return states, own

    def to_states(self, own: Own, law: Law, path: Array) -> Array:
        """The inverse of `to_path`."""
        return path

    def collapsed(self, key: Array, own: Own, given: Given) -> Own:
        """Move `own` with the states integrated out. They are drawn next."""
        return own

    def update(
        self, key: Array, own: Own, path: Array, given: Given, log_likelihood: Callable[[Array], Array]
    ) -> tuple[Own, Array]:
        """Move `own` given the path, or together with it on the `log_likelihood` of a path."""
        return own, path

    def shocks(self, key: Array, own: Own, path: Array, given: Given) -> tuple[Array, Array]:
        """The N(0, Q) shocks behind the path, (T, m), and 1.0 at each date that has one."""
        return path[1:] - path[:-1], given.mask

    def log_prior(self, own: Own, path: Array, given: Given) -> Array:
        """The normalised log density of the path and of `own`, given Q and the hyperparameters."""
        shocks, mask = self.shocks(random.key(0), own, path, given)
        return given.law.log_start(path[0]) + densities.normal(shocks, given.step_root, mask)

    def record(self, own: Own, law: Law, path: Array, design: Design, context: Context) -> dict[str, Array]:
        """What to keep of `own`."""
        return {}

    def motion(self, estimate: Estimate) -> Motion:
        """How the coefficients go on after the sample. Called on the law as the user gave it."""
        last, step_root = last_date(estimate)
        return Motion(last, lambda generator, coefs: coefs + correlated(generator, step_root))


def last_date(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the stacked coefficients at the last date, and of a root of Q."""
    coefs, step_cov = estimate.pooled("coefs")[:, -1], estimate.pooled("drift_cov")
    return coefs.mT.reshape(len(coefs), -1), root_with_zeros(step_cov)


def root_with_zeros(cov: np.ndarray) -> np.ndarray:
    """A root of each covariance in a stack, whose rows are exactly zero where the variance is."""
    varies = np.diagonal(cov, axis1=-2, axis2=-1)[..., None] > 0
    return varies * covariance_root(cov + np.eye(cov.shape[-1]) * ~varies)
