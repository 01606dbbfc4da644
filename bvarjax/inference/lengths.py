"""How far the chains run: to their last draw, on to an effective sample size, or until the time is up.

A run for `min_ess` goes in stages. The first is the ordinary run, and each later one is chosen from the draws alone,
never from the clock. So a run that is interrupted and resumed ends with the draws of one that was not.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple, Protocol

from bvarjax.core.errors import ModelError, check_choice, muted
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.inference import convergence
from bvarjax.inference.chains import Chains, Position, Shapes
from bvarjax.inference.progress import Bar

R_HAT_GOAL = 1.01
OUT_OF_TIME = "at max_seconds"
_ROUND_SECONDS = 1.0  # How often chains wait for each other, if they may have to stop or be saved.
_SAVE_SECONDS = 2.0
_SAVE_SHARE = 0.05  # The most of a run's time that saving takes.
_GROWTH = 1.25, 2.0  # The least and the most that a stage lengthens the run by.
_NEARLY_INDEPENDENT = 0.25  # With this many effective draws for each kept one, thinning would lose information.
_HOPELESS_SWEEPS = 20_000  # for one effective draw
_FEWEST_DRAWS = 10
_FIRST_DRAWS = 250  # The fewest of a chain from which its forecasts' effective sample size is first estimated.


class Goal(NamedTuple):
    """When to stop, besides after the last draw."""

    min_ess: float | None = None
    max_seconds: float | None = None
    began: float = 0.0  # the `time.monotonic()` from which `max_seconds` counts
    monitor: str = convergence.PARAMETERS
    forecaster: convergence.Forecaster | None = None  # of the forecasts that may be monitored

    @classmethod
    def checked(cls, min_ess: float | None, max_seconds: float | None, monitor: str | None = None) -> "Goal":
        """The user's arguments, or a ModelError."""
        monitor = convergence.PARAMETERS if monitor is None else monitor
        check_choice("monitor", monitor, (convergence.PARAMETERS, convergence.FORECAST))
        for name, value, limit in ("min_ess", min_ess, 1e12), ("max_seconds", max_seconds, math.inf):
            if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not 0 < value <= limit):
                raise ModelError(f"{name} must be a positive number, such as 400, or None; got {value!r}.")
        return cls(min_ess, max_seconds, time.monotonic(), monitor)

    def deadline(self) -> float:
        """The `time.monotonic()` at which the run must stop."""
        return math.inf if self.max_seconds is None else self.began + self.max_seconds

    def status(self) -> dict[str, str]:
        """What an estimate must remember of this, for its warnings and its diagnostics."""
        return {} if self.monitor == convergence.PARAMETERS else {convergence.MONITOR: self.monitor}

    def first_stage(self, defaults: Settings) -> Settings:
        """A model's default length suits its slowest parameter. A run for its forecasts starts with a shorter one."""
        if self.min_ess is None or self.monitor == convergence.PARAMETERS:
            return defaults
        draws = max(math.ceil(2 * self.min_ess / defaults.num_chains), _FIRST_DRAWS)
        return defaults._replace(num_samples=min(draws, defaults.num_samples), thin=1)

    def enough_draws(self, settings: Settings) -> Settings:
        """The settings with at least the draws that independent ones would need."""
        if self.min_ess is None:
            return settings
        needed = max(math.ceil(self.min_ess / settings.num_chains), _FEWEST_DRAWS)
        return settings._replace(num_samples=max(settings.num_samples, needed))


class Store(Protocol):
    """Where a run keeps its position, for another process to go on from."""

    def load(self) -> Position | None: ...
    def save(self, position: Position, last: bool) -> None: ...


class Shortfall(NamedTuple):
    """Why a run stopped before it was through: in a few words, and as a warning."""

    cause: str
    message: str
    in_warm_up: bool = False


class Standing(NamedTuple):
    """The worst diagnostics of a stage."""

    ess: int
    slowest: str
    r_hat: float
    draws: int

    @classmethod
    def of(cls, estimate: Estimate, min_ess: float) -> "Standing":
        """A quick look, and if that finds no fault, a look at every element."""
        independent, draws = estimate.status["independent draws"], estimate.settings.num_chains
        draws *= estimate.settings.num_samples
        if independent or not len(found := convergence.table(estimate)):
            return cls(draws if independent else 1, "every variable", 1.0, draws)
        if found["ess"].min() >= min_ess and not found["r_hat"].max() >= R_HAT_GOAL:
            found = convergence.table(estimate, exhaustive=True)
        return cls(int(found["ess"].min()), str(found["ess"].idxmin()), found["r_hat"].fillna(1.0).max(), draws)

    def meets(self, min_ess: float) -> bool:
        """Whether the draws can be quoted."""
        return self.ess >= min_ess and self.r_hat < R_HAT_GOAL

    def shortfall(self, min_ess: float) -> float:
        """About how many times as long the run must be. R-hat's excess over one falls as one over the length."""
        return 1.1 * max(min_ess / max(self.ess, 1), (min(self.r_hat, 2.0) - 1) / (R_HAT_GOAL - 1))

    def __str__(self) -> str:
        return f"the least bulk ESS is {self.ess:,} ({self.slowest}) and the largest R-hat {self.r_hat:.3f}"


@dataclasses.dataclass
class Stages:
    """Decides, at the end of each stage of one fit, whether another follows and how long it is.

    Attributes:
        most: The draws of the first stage. Later ones keep more only if those are too nearly independent to be thinned.
    """

    shapes: Shapes
    goal: Goal
    most: int
    estimate_at: Callable[[Position], Estimate]

    def standing(self, position: Position) -> Standing | None:
        """The diagnostics of what is monitored, if they are to decide."""
        if self.goal.min_ess is None:
            return None
        with muted():
            watched = convergence.monitored(self.estimate_at(position), self.goal.forecaster)
        return Standing.of(watched, self.goal.min_ess)

    def reached(self, standing: Standing | None) -> bool:
        """Whether the run is through."""
        return standing is None or standing.meets(self.goal.min_ess or 0)

    def following(self, position: Position, standing: Standing) -> Position | Shortfall:
        """The start of the next stage, or the reason why there is none."""
        settings, sampled = position.settings, position.sweeps - position.settings.num_warmup
        if settings.num_chains * sampled > _HOPELESS_SWEEPS * max(standing.ess, 5):
            return _hopeless(position, standing)
        growth = min(max(standing.shortfall(self.goal.min_ess or 0), _GROWTH[0]), _GROWTH[1])
        draws = math.ceil(growth * settings.num_samples)
        if draws > self.most >= _FEWEST_DRAWS and standing.ess < _NEARLY_INDEPENDENT * standing.draws:
            position, draws = position.thinned(), math.ceil(draws / 2)
        try:
            return self.shapes.aimed(position, position.settings._replace(num_samples=draws))
        except ModelError as error:
            return Shortfall("out of memory", f"min_ess was not reached: {standing}. {error}")


@dataclasses.dataclass
class Run:
    """One call's worth of sampling."""

    chains: Chains
    goal: Goal
    deadline: float
    store: Store | None
    progress: bool
    title: str

    def complete(
        self, position: Position, most: int, estimate_at: Callable[[Position], Estimate]
    ) -> tuple[Position, Shortfall | None]:
        """Run on from `position`, and return the last one and any reason why it falls short. `Stages` has `most`."""
        stages = Stages(self.chains.shapes, self.goal, most, estimate_at)
        count, warmup = position.settings.num_chains, position.settings.num_warmup
        total = count * position.settings.sweeps
        with Bar(self.title, " sweeps", total, count * position.sweeps, self.progress) as bar:
            while True:
                position = self._stage(position, bar)
                if position.sweeps < position.settings.sweeps:
                    return self._out_of_time(position, bar)
                if (standing := stages.standing(position)) is None:
                    return position, None
                bar.set_postfix_str(f"least ESS {standing.ess:,}, R-hat {standing.r_hat:.3f}", refresh=False)
                bar.total = count * position.sweeps
                if stages.reached(standing):
                    return position, None
                if time.monotonic() >= self.deadline:
                    return self._out_of_time(position, bar)
                expected = warmup + math.ceil((position.sweeps - warmup) * standing.shortfall(self.goal.min_ess or 0))
                if isinstance(following := stages.following(position, standing), Shortfall):
                    return position, following
                position, bar.total = following, count * max(expected, following.settings.sweeps)

    def _stage(self, position: Position, bar: Bar) -> Position:
        """Run to the position's last draw or to the deadline, in rounds after which the chains can be saved."""
        last, first = position.settings.sweeps, position.sweeps
        length = last if self.store is None and self.deadline == math.inf else 1
        save_at = time.monotonic() + _SAVE_SECONDS
        while position.sweeps < last and (began := time.monotonic()) < self.deadline:
            position = self.chains.run(position, min(position.sweeps + length, last), bar.update)
            now = time.monotonic()
            pace = length / max(now - began, 1e-6)
            length = max(int(pace * min(_ROUND_SECONDS, self.deadline - now)), 1)
            if self.store is not None and now >= save_at:
                self.store.save(position, last=False)
                save_at = time.monotonic() + max(_SAVE_SECONDS, (time.monotonic() - now) / _SAVE_SHARE)
        if self.store is not None and position.sweeps > first:
            self.store.save(position, last=position.sweeps == last)
        return position

    def _out_of_time(self, position: Position, bar: Bar) -> tuple[Position, Shortfall]:
        """What there is. Chains without a draw end their warm-up and make a few, which no checkpoint sees."""
        settings, remedy = position.settings, "Call fit.extend, or raise max_seconds"
        message = f"The run stopped at max_seconds={self.goal.max_seconds:g}, after {position.sweeps:,} sweeps a chain"
        in_warm_up = position.sweeps < settings.num_warmup
        if not settings.kept(position.sweeps):
            few = min(settings.num_samples, _FEWEST_DRAWS)
            settings = settings._replace(num_warmup=position.sweeps, num_samples=few, thin=1)
            if in_warm_up:
                message, remedy = f"{message}, during warm-up, so its draws must not be quoted", "Raise max_seconds"
            position = self.chains.run(position._replace(settings=settings), settings.sweeps, bar.update)
        elif self.goal.min_ess is None:
            message += f", with {settings.kept(position.sweeps):,} of {settings.num_samples:,} draws"
        else:
            message += f", before min_ess={self.goal.min_ess:g} and R-hat under {R_HAT_GOAL} were both reached"
        again = " The same call goes on from the checkpoint." if self.store is not None else ""
        return position, Shortfall(OUT_OF_TIME, f"{message}. {remedy}.{again}", in_warm_up)


def _hopeless(position: Position, standing: Standing) -> Shortfall:
    return Shortfall(
        "the chains do not mix",
        f"min_ess is out of reach: after {position.sweeps:,} sweeps a chain {standing}. " + convergence.SEPARATE_MODES,
    )
