"""Coefficients that follow a random walk."""

from typing import Any, ClassVar

import numpy as np

from bvarjax.core.estimate import Estimate
from bvarjax.drift.base import Drift, Motion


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

    stable_samplers: ClassVar[tuple[Any, ...]] = (True, "multi-move", "single-move")

    @property
    def shears(self) -> bool:
        return self.constant is None

    def motion(self, estimate: Estimate) -> Motion:
        """A fit may hold only the standard deviations of independent steps, in place of Q."""
        if "drift_sd" not in estimate.draws:
            return super().motion(estimate)
        arrays = estimate.pooled("coefs")[:, -1], estimate.pooled("drift_sd")
        last, sd = (draws.mT.reshape(len(draws), -1) for draws in arrays)

        def step(generator: np.random.Generator, coefs: np.ndarray) -> np.ndarray:
            return coefs + sd * generator.standard_normal(sd.shape)

        return Motion(last, step)
