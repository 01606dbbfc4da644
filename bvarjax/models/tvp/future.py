"""A fitted TVP-VAR as VAR draws, which go on drifting after the sample."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bvarjax.core.model import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR

if TYPE_CHECKING:
    from bvarjax.models.tvp.model import TVPVAR

_MOST_TRIES = 30


class Drifting(ReducedForm):
    """After the sample, coefficients and volatilities follow their laws.

    Under `stable`, a step that leaves the stable region is drawn again. A draw that finds no stable step in 30
    tries keeps its coefficients for that date.
    """

    def __init__(self, estimate: Estimate, model: "TVPVAR") -> None:
        super().__init__(estimate, model.lags, model.intercept)
        self.model = model

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        last, (state, step) = self.at(-1), self.model.drift.motion(self.estimate)
        count, size = last.coefs.shape[1:]

        def var_of(state: np.ndarray) -> VAR:
            return last._replace(coefs=state[:, : count * size].reshape(-1, size, count).mT)

        def stable_step(state: np.ndarray) -> np.ndarray:
            state, pending = state.copy(), np.arange(len(state))
            for _ in range(_MOST_TRIES):
                proposed = step(generator, state)[pending]
                stable = var_of(proposed).largest_root() < 1
                state[pending[stable]], pending = proposed[stable], pending[~stable]
                if not len(pending):
                    break
            return state

        for cov in self.model.errors.future(self.estimate, generator):
            state = stable_step(state) if self.model.stable else step(generator, state)
            yield var_of(state)._replace(cov=cov)
