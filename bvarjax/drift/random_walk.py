"""Coefficients that follow a random walk."""

from typing import Any, ClassVar

from bvarjax.drift.base import Drift


class RandomWalk(Drift[tuple[()]]):
    """β_t = β_{t-1} + N(0, Q).

    Args:
        constant: Coefficients that do not drift, named by regressor ("const"), by equation ("gdp") or singly
            ("gdp:rate.l1"). The others keep the prior that they have when all drift.
    """

    stable_samplers: ClassVar[tuple[Any, ...]] = (True, "multi-move", "single-move")

    @property
    def shears(self) -> bool:
        return self.constant is None
