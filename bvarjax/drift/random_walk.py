"""Coefficients that follow a random walk."""

from typing import ClassVar

from bvarjax.core.shapes import Now
from bvarjax.drift.base import Drift
from bvarjax.numerics.either_library import Noise


class RandomWalk(Drift[tuple[()]]):
    """β_t = β_{t-1} + N(0, Q).

    Args:
        constant: Coefficients that do not drift, named by regressor ("const"), by equation ("gdp") or singly
            ("gdp:rate.l1"). The others keep the prior that they have when all drift.

    References:
        Primiceri (2005), doi:10.1111/j.1467-937X.2005.00353.x.

    Examples:
        >>> model = bv.TVPVAR(2, drift=bv.drift.RandomWalk(constant="const"))
    """

    stable_samplers: ClassVar[tuple[bool | str, ...]] = (True, "multi-move", "single-move")

    @property
    def shears(self) -> bool:
        return self.constant is None

    def origin(self, last: Now) -> Now:
        """A fit may hold only the standard deviations of independent steps, in place of Q."""
        return {} if "drift_sd" in last else super().origin(last)

    def transition(self, now: Now, noise: Noise) -> Now:
        if "drift_sd" not in now:
            return super().transition(now, noise)
        return {"coefs": now["coefs"] + now["drift_sd"] * noise.standard_normal(now["drift_sd"].mT.shape).mT}
