"""An executor for `bv.backtest` that runs each fit until its forecasts have converged.

`min_ess` waits for every element of the posterior. In a TVP-VAR whose drift has replaced an error, the slowest is how
far below the drift that volatility lies, which no forecast depends on. So this looks at the draws that the scores
average, and starts each origin's chains where those of the origin before ended.
"""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from bvarjax.analysis.forecast import moments, parameter_path
from bvarjax.backtesting.record import Target
from bvarjax.backtesting.result import Backtest
from bvarjax.batch.job import Job, Outcome
from bvarjax.batch.runner import paddings
from bvarjax.core import runtime
from bvarjax.core.errors import muted
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import as_float64
from bvarjax.inference import mixing
from bvarjax.inference.chains import Chains, Position
from bvarjax.inference.convergence import ESS_LIMIT
from bvarjax.inference.estimate import estimate, extended
from bvarjax.inference.states import States
from bvarjax.models.kernel.model import KernelVAR
from replications.converged import has_converged

GIVE_UP = 16_000
_COLD_WARMUP, _WARM_WARMUP = 1000, 64
_RETUNING = 16  # A slow origin earns the next one a longer warm-up, of its own sweeps over this.
_THIN = 4
_GROWTH = 0.2, 0.5  # The least and the most by which a chain is lengthened.


@dataclasses.dataclass
class _Start:
    """A store that only says where chains begin."""

    position: Position

    def load(self) -> Position:
        return self.position

    def save(self, position: Position, last: bool) -> None:
        """Finished origins are in the backtest's own checkpoint."""


def _grown(leaf: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A part of the chains' state for a longer sample: its last date is repeated."""
    more = np.subtract(like.shape, leaf.shape)
    return np.pad(leaf, [(0, count) for count in more], mode="edge") if more.any() else leaf


class UntilConverged(ThreadPoolExecutor):
    """One fit at a time, in order. Each records "r_hat", "ess" and "sweeps" among its hyperparameters.

    Args:
        densities: Whether the predictive variances must converge, as well as the means.
        give_up: The sweeps after warm-up beyond which a chain is not lengthened again.
        draws: The fewest that a chain keeps.
    """

    def __init__(self, densities: bool, give_up: int = GIVE_UP, draws: int = 128) -> None:
        super().__init__(1)
        self._densities, self._give_up, self._draws = densities, give_up, draws
        self._last: tuple[Job, States, int] | None = None  # with its chains' last states, and their sweeps

    def submit(self, solve: Callable[[Job], Outcome], job: Job) -> Future[Outcome]:
        return super().submit(self._solve, solve, job)

    def _solve(self, solve: Callable[[Job], Outcome], job: Job) -> Outcome:
        with runtime.computing(), muted():
            problem, settings, _ = job.prepare()
        if problem.independent:
            return solve(job)
        # These chains are so long that compiling again as the sample grows costs less than padding all to the last.
        outcome, padding = Outcome(), paddings([job.observations.series.shape])[0]
        with outcome.recording(), runtime.computing():
            problem = job.model.prepare(job.observations, padding)
            states, warmup = self._start_of(job)
            settings = settings._replace(num_warmup=warmup, num_samples=self._draws, thin=_THIN)
            first = Chains(problem, as_float64(problem.model), settings).begin(settings)
            store = _Start(
                first
                if states is None
                else first._replace(states={name: _grown(states[name], fresh) for name, fresh in first.states.items()})
            )
            fit = estimate(job.model, job.observations, problem, settings, store=store, padding=padding)
            while True:
                r_hat, ess = self._diagnose(fit, job.conclude.__self__)
                if has_converged(r_hat, ess) or fit.settings.num_samples * _THIN >= self._give_up:
                    break
                growth = np.clip(1.1 * ESS_LIMIT / ess - 1, *_GROWTH)
                fit = extended(fit, int(growth * fit.settings.num_samples), progress=False)
            self._last = job, fit.ends.states, fit.settings.sweeps
            outcome.value = job.conclude(fit)
            outcome.value["hyperparameters"] |= {"r_hat": r_hat, "ess": ess, "sweeps": fit.settings.sweeps}
        return outcome

    def _start_of(self, job: Job) -> tuple[States | None, int]:
        """The states that the chains go on from, if any, and the warm-up."""
        if isinstance(job.model, KernelVAR):  # Its state holds what it worked out from its sample. It mixes at once.
            return None, _WARM_WARMUP
        if self._last is not None and not getattr(job.model, "stable", False):  # A new date could start explosive.
            last, states, sweeps = self._last
            before, now = last.observations.series, job.observations.series
            if last.model == job.model and before.columns.equals(now.columns) and len(before) <= len(now):
                return states, max(_WARM_WARMUP, sweeps // _RETUNING)
        return None, _COLD_WARMUP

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


def print_convergence(result: Backtest) -> None:
    """For each sampled model, how many origins' forecasts converged, and what that took."""
    if "r_hat" not in (found := result.hyperparameters):
        return
    print("\n| Model | Origins converged | Largest R-hat | Least ESS | Sweeps a chain: median | most |")
    print("|---" * 6 + "|")
    sampled = found.dropna(subset="r_hat")[["r_hat", "ess", "sweeps"]]
    converged = has_converged(sampled["r_hat"], sampled["ess"])
    for model, own in sampled.groupby("model", sort=False):
        worst = f"{own['r_hat'].max():.3f} | {own['ess'].min():.0f} | {own['sweeps'].median():,.0f}"
        print(f"| {model} | {converged[own.index].sum()} of {len(own)} | {worst} | {own['sweeps'].max():,.0f} |")
    if not converged.all():
        print(f"\nNot converged:\n{sampled[~converged].round(2).to_string()}")
