"""What a law of motion for the coefficients supplies.

Given its own parameters, every law is a linear Gaussian system whose states add up to the coefficients. The
defaults here are those of the random walk, whose states are the coefficients themselves.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.groups import select
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import Dated, DatedCoefs, Key, Mask, Now, Params, StackedPath, StackedSquare
from bvarjax.core.spec import Spec
from bvarjax.core.trace import Trace
from bvarjax.core.types import Chosen, Coords
from bvarjax.drift.covariance import Law
from bvarjax.drift.paths import CoefficientPath, declare_start, next_shocks
from bvarjax.numerics.drifting_var import Observed
from bvarjax.numerics.either_library import Noise, covariance_root
from bvarjax.numerics.smoother import Walk


class Given(NamedTuple):
    """What a law's own steps condition on."""

    law: Law
    step_root: StackedSquare  # of Q
    obs: Dated  # whitened
    loadings: Float[Array, "dates series coefs"]  # of `obs` on the coefficients
    mask: Mask
    context: Context
    var: Observed | None = None  # the same data, where a faster smoother can use their shared regressors


class System(NamedTuple):
    """The arguments of `filter_walk` and `draw_path`."""

    walk: Walk
    obs: Dated
    loadings: Float[Array, "dates series states"]


Own = TypeVar("Own")


class Drift(Spec, Generic[Own]):
    """How a TVP-VAR's coefficients move from one date to the next.

    A law with parameters of its own keeps them in a state, called `own` below. A path holds the coefficients at
    dates 0..T, stacked equation by equation, and its first row is what the prior calls their start.
    """

    namespace: ClassVar[str] = "bv.drift"

    stable_samplers: ClassVar[tuple[bool | str, ...]] = (True, "multi-move")
    """The values of `stable` that work. They need `collapsed` to be a single, reversible Metropolis step."""

    gaussian: ClassVar[bool] = True
    """Whether the path is normal given the hyperparameters and covariances, so that it has a Kalman likelihood."""

    constant: Chosen = dataclasses.field(default=None, kw_only=True)

    def check(self) -> None:
        names = self.constant if isinstance(self.constant, tuple) else (self.constant,)
        if self.constant is not None and not all(type(name) is int or isinstance(name, str) for name in names):
            raise ModelError(
                f"constant must name regressors, equations or coefficients, such as ['const', 'gdp:rate.l1']; "
                f"got {self.constant!r}."
            )

    @property
    def is_random_walk(self) -> bool:
        """Whether the law leaves the random walk's statement and system as they are."""
        return all(getattr(type(self), name) is getattr(Drift, name) for name in ("declare", "system", "to_path"))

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

    # The statement.

    def resolved(self, trace: Trace) -> Self:
        """The law with a parameter in place of each sampled hyperparameter."""
        return trace.resolved(self)

    def declare(self, trace: Trace, law: Law, step_root: StackedSquare, dates: int, series: int) -> DatedCoefs:
        """State the prior of the path, and of the law's own parameters, given Q. Return the coefficients."""
        start = declare_start(trace, law, series)
        return trace.sample("coefs", CoefficientPath(start, step_root, dates, series), noncentred=True)

    def origin(self, last: Now) -> Now:
        """Anything more that `transition` needs, found once from the posterior's last date."""
        return {"drift_root": covariance_root(last["drift_cov"])}

    def transition(self, now: Now, noise: Noise) -> Now:
        """ "coefs", and whatever else moves, one date later."""
        return {"coefs": now["coefs"] + next_shocks(now, noise)}

    # The Gibbs steps.

    def init(self, key: Key, law: Law, mask: Mask, context: Context) -> Own:
        """The first `own`."""
        return cast(Own, ())

    def system(self, own: Own, given: Given) -> System:
        """The model of the observations given everything but the states."""
        return System(Walk(given.law.start_mean, given.law.start_root, given.step_root), given.obs, given.loadings)

    def to_path(self, own: Own, law: Law, states: StackedPath) -> tuple[StackedPath, Own]:
        """The path that the system's states make, and `own` with whatever else must be kept of them."""
        return states, own

    def to_states(self, own: Own, law: Law, path: StackedPath) -> Float[Array, "dates+1 states"]:
        """The inverse of `to_path`."""
        return path

    def collapsed(self, key: Key, own: Own, given: Given) -> Own:
        """Move `own` with the states integrated out. They are drawn next."""
        return own

    def update(
        self, key: Key, own: Own, path: StackedPath, given: Given, log_likelihood: Callable[[Array], Array]
    ) -> tuple[Own, StackedPath]:
        """Move `own` given the path, or together with it on the `log_likelihood` of a path."""
        return own, path

    def shocks(
        self, key: Key, own: Own, path: StackedPath, given: Given
    ) -> tuple[Float[Array, "dates coefs"], Float[Array, " dates"]]:
        """The N(0, Q) shocks behind the path, (T, m), and 1.0 at each date that has one."""
        return path[1:] - path[:-1], given.mask

    def params(self, own: Own, context: Context) -> Params:
        """The parameters in `own`, as `declare` names them, and any sampled hyperparameters."""
        return {}

    def record(self, own: Own, law: Law, path: StackedPath, design: Design, context: Context) -> Params:
        """What to keep of `own`."""
        return self.params(own, context)
