"""What a scale on the errors supplies: u_t = s_t * e_t, element by element, where e_t has the volatility's law."""

from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from bvarjax.core.design import Labels
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.spec import Spec
from bvarjax.core.types import Coords


class KnownScale(Spec):
    """A scale that its hyperparameters determine, and that all series share.

    Dividing each date by it leaves ordinary observations, so a closed form survives. A sampler applies any scale,
    shared or by series, with `Precision.scaled`.
    """

    def bind(self, labels: Labels) -> Self:
        """A copy with names resolved to arrays, and without dates, so that all samples share compiled code."""
        raise NotImplementedError

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        """The dimensions of its hyperparameters, and any coordinates that only it uses. Called before `bind`."""
        raise NotImplementedError

    def scale_only(self) -> None:
        """It leaves nothing random for the errors' slot."""

    def position(self, dates: pd.Index) -> int:
        """Where, among `dates` or after them, the first date stands whose scale may differ from one."""
        raise NotImplementedError

    def free_dates(self, dates: pd.Index) -> np.ndarray:
        """Whether each of `dates` has a factor of its own, which nothing but that date can measure."""
        raise NotImplementedError

    def scale(self, steps: Int[Array, " dates"]) -> Float[Array, "dates 1"]:
        """The scale at `steps` dates from that position, (len(steps), 1). Traceable."""
        raise NotImplementedError

    def fitted(self, estimate: Estimate) -> Callable[[np.ndarray], np.ndarray]:
        """From positions in the sample or after it to the scale's draws, (draw or 1, positions)."""
        raise NotImplementedError
