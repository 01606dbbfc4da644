"""An executor for `bv.backtest` that runs each fit until its forecasts have converged.

`min_ess` waits for every element of the posterior. In a TVP-VAR whose drift has replaced an error, the slowest is how
far below the drift that volatility lies, which no forecast depends on. So this looks at the draws that the scores
average, and starts each origin's chains where those of the origin before ended.
"""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from bvarjax.analysis.forecast import moments, parameter_path
from bvarjax.backtesting.record import Target
from bvarjax.batch.job import Job, Outcome
from bvarjax.core import runtime
from bvarjax.core.errors import muted
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import as_float64
from bvarjax.inference import mixing
from bvarjax.inference.chains import Chains, Position
from bvarjax.inference.convergence import ESS_LIMIT, R_HAT_LIMIT
from bvarjax.inference.estimate import estimate, extended
from bvarjax.models.kernel.model import KernelVAR

_COLD_WARMUP, _WARM_WARMUP = 1000, 64
_RETUNING = 16  # A slow origin earns the next one a longer warm-up, of its own sweeps over this.
_FIRST_DRAWS, _THIN = 128, 4


@dataclasses.dataclass
class _Start:
    """A store that only says where chains begin."""

    position: Position

    def load(self) -> Position:
        return self.position

    def save(self, position: Position, last: bool) -> None:
        """Finished origins are in the backtest's own checkpoint."""


class UntilConverged(ThreadPoolExecutor):
    """One fit at a time, in order. Each records "r_hat", "ess" and "sweeps" among its hyperparameters.

    Args:
        densities: Whether the predictive variances must converge, as well as the means.
        give_up: The sweeps after warm-up beyond which a chain is not lengthened again.
    """

    def __init__(self, densities: bool, give_up: int) -> None:
        super().__init__(1)
        self._densities, self._give_up = densities, give_up
        self._next: dict[Any, tuple[list[np.ndarray], int]] = {}  # the states to start from, and the warm-up

    def submit(self, solve: Callable[[Job], Outcome], job: Job) -> Future[Outcome]:
        return super().submit(self._solve, solve, job)

    def _solve(self, solve: Callable[[Job], Outcome], job: Job) -> Outcome:
        with runtime.computing(), muted():
            problem, settings, _ = job.prepare()
        if problem.independent:
            return solve(job)
        outcome, family = Outcome(), (job.model, len(job.observations.series) + job.padding)
        with outcome.recording(), runtime.computing():
            # A kernel VAR's state holds what it worked out from its sample, so it must start afresh. It mixes at once.
            afresh = isinstance(job.model, KernelVAR)
            states, warmup = (None, _WARM_WARMUP) if afresh else self._next.get(family, (None, _COLD_WARMUP))
            settings = settings._replace(num_warmup=warmup, num_samples=_FIRST_DRAWS, thin=_THIN)
            first = Chains(problem, as_float64(problem.model), settings).begin(settings)
            store = _Start(first if states is None else first._replace(states=states))
            fit = estimate(job.model, job.observations, problem, settings, store=store, padding=job.padding)
            while True:
                r_hat, ess = self._diagnose(fit, job.conclude.__self__)
                if (r_hat < R_HAT_LIMIT and ess >= ESS_LIMIT) or fit.settings.num_samples * _THIN >= self._give_up:
                    break
                fit = extended(fit, fit.settings.num_samples // 2, progress=False)
            self._next[family] = fit.ends.states, max(_WARM_WARMUP, fit.settings.sweeps // _RETUNING)
            outcome.value = job.conclude(fit)
            outcome.value["hyperparameters"] |= {"r_hat": r_hat, "ess": ess, "sweeps": fit.settings.sweeps}
        return outcome

    def _diagnose(self, fit: Estimate, target: Target) -> tuple[float, float]:
        """The worst over the horizons and series. Parameters are held, so that no fresh noise flatters the chains."""
        reduced, last = fit.model.reduce(fit), target.horizons[-1]
        future = parameter_path(reduced, last, False)
        given = moments(reduced, np.empty((last, 0)), list(target.actual.columns), future=future)
        watched = np.concatenate([given.mean, *[given.var] * self._densities], axis=-1)
        watched = watched[:, np.array(target.horizons) - 1]
        by_chain = watched.reshape(fit.settings.num_chains, -1, watched[0].size)
        r_hat, ess = mixing.r_hat_and_bulk_ess(np.ascontiguousarray(by_chain.transpose(2, 0, 1)))
        return float(r_hat.max()), float(ess.min())
