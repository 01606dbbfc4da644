"""A fitted TVP-VAR as VAR draws, which go on drifting after the sample."""

from collections.abc import Iterator

import numpy as np

from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.drift.base import Drift
from bvarjax.numerics import stability
from bvarjax.volatility.base import Volatility

_MOST_TRIES = 30


class Drifting(ReducedForm):
    """After the sample, coefficients and volatilities follow their laws.

    Under `stable`, a step that leaves the stable region is drawn again. A draw that finds no stable step in 30
    tries keeps its coefficients for that date.
    """

    def __init__(
        self, estimate: Estimate, lags: int, intercept: bool, drift: Drift, volatility: Volatility, stable: bool
    ) -> None:
        super().__init__(estimate, lags, intercept)
        self.drift, self.volatility, self.stable = drift, volatility, stable

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        last, (state, step) = self.at(-1), self.drift.motion(self.estimate)
        count, size = last.coefs.shape[1:]

        def var_of(state: np.ndarray) -> VAR:
            return last._replace(coefs=state[:, : count * size].reshape(-1, size, count).mT)

        def stable_step(state: np.ndarray) -> np.ndarray:
            state, pending = state.copy(), np.arange(len(state))
            for _ in range(_MOST_TRIES):
                proposed = step(generator, state)[pending]
                stable = stability.stable_draws(var_of(proposed))
                state[pending[stable]], pending = proposed[stable], pending[~stable]
                if not len(pending):
                    break
            return state

        for cov in self.volatility.future(self.estimate, generator):
            state = stable_step(state) if self.stable else step(generator, state)
            yield var_of(state)._replace(cov=cov)
