"""What inference hands back: the draws, and the settings that made them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.observations import Observations
from bvarjax.core.spec import Spec

Dims = dict[str, tuple[str, ...]]

ANCHOR = "anchor"
"""The dimension of the columns that measure trends."""


class Settings(NamedTuple):
    """How long to sample. Without warm-up by default, a model's draws are independent."""

    num_samples: int = 1000
    num_warmup: int = 0
    num_chains: int = 2
    thin: int = 1
    seed: int = 0

    @classmethod
    def keeping(cls, draws: int, sweeps: int, num_warmup: int) -> "Settings":
        """The settings that keep `draws` from at least `sweeps` after warm-up: a large model thins to save memory."""
        return cls(draws, num_warmup, thin=-(-sweeps // draws))

    @staticmethod
    def draws_within(numbers: float, per_draw: float, most: int) -> int:
        """The draws to keep by default: whole hundreds that hold no more than `numbers`, from 100 to `most`."""
        return int(np.clip(numbers / per_draw // 100 * 100, 100, most))

    @property
    def sweeps(self) -> int:
        """The length of each chain."""
        return self.num_warmup + self.num_samples * self.thin

    def kept(self, sweeps: int) -> int:
        """The number of draws that a chain has after so many sweeps."""
        return min(max(sweeps - self.num_warmup, 0) // self.thin, self.num_samples)


class Ends(NamedTuple):
    """What a fit's chains need to go on from where they stopped."""

    settings: Settings  # as the chains ran, before the model dropped any draws
    sweeps: int
    padding: int
    sample: int  # a checksum of the data that they ran on
    recorded: list[str]  # the names of the sampler's draws
    states: dict[str, np.ndarray]  # the arrays of the last state by name, each over (chain, ...)
    withheld: dict[str, np.ndarray]  # draws as they were recorded, where the model changed or dropped them


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Everything that a fit knows, and all that is saved.

    Attributes:
        model: The model as the user gave it.
        draws: Arrays over (chain, draw, ...).
        constants: Arrays without draws: fixed and optimised hyperparameters, and closed forms.
            "mean_x" is the exact posterior mean of x.
        status: Plain facts for `diagnostics()`, such as the optimiser's outcome.
        ends: None if no chain was run, or if an earlier release saved the fit.
    """

    model: Spec
    observations: Observations
    settings: Settings
    draws: dict[str, np.ndarray]
    constants: dict[str, np.ndarray]
    dims: Dims
    coords: dict[str, pd.Index]
    status: dict[str, Any]
    ends: Ends | None = None

    @property
    def series(self) -> pd.DataFrame:
        """The series that the model describes: all of the data's, but for any that only anchor a trend."""
        series = self.observations.series
        return series.drop(columns=self.coords[ANCHOR]) if ANCHOR in self.coords else series

    @property
    def draws_per_chain(self) -> int:
        """Fewer than `num_samples` if the model dropped some."""
        return next((draws.shape[1] for draws in self.draws.values()), self.settings.num_samples)

    def pooled(self, name: str) -> np.ndarray:
        """An array with all chains' draws along its first axis; a constant has one entry there."""
        if name not in self.draws:
            return self.constants[name][None]
        draws = self.draws[name]
        return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])

    def generator(self, *purpose: int | str) -> np.random.Generator:
        """A random stream that depends only on the fit's seed and on `purpose`."""
        return np.random.default_rng([self.settings.seed, *repr(purpose).encode()])


def without_closed_forms(estimate: Estimate) -> Estimate:
    """The estimate without the closed forms, for draws that come from another posterior than they describe."""
    exact = ("coef_var_root", "posterior_df", "log_marginal_likelihood")
    kept = {name: v for name, v in estimate.constants.items() if name not in exact and not name.startswith("mean_")}
    return dataclasses.replace(estimate, constants=kept)
