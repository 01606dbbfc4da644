"""The marginal likelihood of a fit, and its gradient in the hyperparameters."""

import dataclasses
from numbers import Real
from typing import cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError, check_integer, muted, warn
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import Sample
from bvarjax.core.marks import marked, normalised
from bvarjax.core.model import Model, Problem
from bvarjax.core.spec import with_values
from bvarjax.inference.estimate import as_fitted
from bvarjax.inference.evidence.annealing import Integral, integrate
from bvarjax.inference.evidence.importance import Target, fitted, positions
from bvarjax.results.report import Report
from bvarjax.results.summary import hyperparameter_elements

FEWEST_EFFECTIVE = 15
_MOST_EFFORT = 10_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evidence:
    """The log marginal likelihood, given the fixed and optimised hyperparameters. Sampled ones are integrated out.

    Attributes:
        value: The log density of the data on the fit's dates, given the rows before them.
        standard_error: Its Monte Carlo standard error; zero for a closed form.
        gradient: Its derivative by each fixed or optimised hyperparameter. NaN where there is none, as on a bound.
        gradient_standard_error: The Monte Carlo standard error of each.
        effective_size: The effective number of importance weights; infinite for a closed form.

    Examples:
        >>> evidence = fit.evidence()
        >>> evidence.standard_error
        0.0
    """

    value: float
    standard_error: float
    gradient: pd.Series
    gradient_standard_error: pd.Series
    effective_size: float

    def to_frame(self) -> pd.DataFrame:
        """The value and then each derivative, with their standard errors.

        Returns:
            A DataFrame with the columns `estimate` and `standard_error`.

        Examples:
            >>> table = fit.evidence().to_frame()
        """
        rows = ["log marginal likelihood", *(f"derivative by {name}" for name in self.gradient.index)]
        errors = [self.standard_error, *self.gradient_standard_error]
        return pd.DataFrame({"estimate": [self.value, *self.gradient], "standard_error": errors}, rows)

    def _report(self) -> Report:
        facts: dict[str, object] = {"value": f"{self.value:.2f}", "standard error": f"{self.standard_error:.2f}"}
        if np.isfinite(self.effective_size):
            facts["effective weights"] = f"{self.effective_size:.0f}"
        table = pd.DataFrame({"derivative": self.gradient, "standard error": self.gradient_standard_error})
        return Report("Log marginal likelihood", facts, {"Gradient": table} if len(table) else {})

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def rebuilt(estimate: Estimate) -> tuple[Problem, Target]:
    """The fit's model bound to its data again, and at its hyperparameters. Call inside `runtime.computing()`."""
    with muted():
        problem = cast(Model, estimate.model).prepare(estimate.observations)
    return problem, Target(as_fitted(problem, estimate), problem.data, marked(problem.model, Sample))


def by_element(estimate: Estimate, target: Target, flat: np.ndarray) -> pd.DataFrame:
    """Rows of numbers for the target's `values` in the order of their names, as columns under their labels."""
    places, columns = positions(target.values()), {}
    for name, index, label, _ in hyperparameter_elements(estimate):
        if name in places:
            columns[label] = flat[:, places[name][index]]
    return pd.DataFrame(columns, range(len(flat)), dtype=float).rename_axis(columns="hyperparameter")


def check_effort(effort: object) -> None:
    """Raise a ModelError unless it is a factor on the work."""
    if isinstance(effort, bool) or not isinstance(effort, Real) or not 0 < float(effort) <= _MOST_EFFORT:
        raise ModelError(f"effort must be a number above 0 and at most {_MOST_EFFORT:,}; got {effort!r}.")


def evidence(estimate: Estimate, seed: int = 0, effort: float = 1.0) -> Evidence:
    """The body of `Fit.evidence`."""
    check_integer("seed", seed, 0)
    check_effort(effort)
    if getattr(estimate.model, "stable", False):
        raise ModelError(
            "The marginal likelihood is not available with stable=True: the prior's share of stable VARs is unknown, "
            "and depends on the hyperparameters. Set stable=False."
        )
    with runtime.computing():
        problem, target = rebuilt(estimate)
        if "log_marginal_likelihood" in estimate.constants:
            slopes = runtime.call(_slopes, target, target.values())
            gradient = np.concatenate([[], *(np.ravel(slopes[name]) for name in sorted(slopes))])
            value = float(estimate.constants["log_marginal_likelihood"])
            found = Integral(value, 0.0, gradient, np.zeros_like(gradient), np.inf, 0)
        else:
            target = target._replace(hyperpriors=normalised(problem.model))
            integrand = fitted(problem, target, estimate.draws, estimate.settings.seed)
            generator = estimate.generator("evidence", int(seed))
            found = integrate(integrand, generator, float(effort))
            _check_weights(found)
    table = by_element(estimate, target, np.stack([found.gradient, found.gradient_error]))
    table = table.where(np.isfinite(table).all(), axis=1) if table.size else table
    slope, slope_error = (table.loc[row].rename(None) for row in (0, 1))
    return Evidence(float(found.value), float(found.error), slope, slope_error, float(found.effective_size))


def _slopes(target: Target, values: dict[str, Array]) -> dict[str, Array]:
    return jax.grad(lambda point: with_values(target.model, point).objective(target.data))(values)


def _check_weights(found: Integral) -> None:
    if not found.value > -1e20:
        raise ModelError("No importance draw has a finite weight. Check the hyperparameters for extreme values.")
    if found.too_narrow:
        warn(
            "The posterior is much wider than the fit's draws, so the marginal likelihood is too low, by more than its "
            "standard error. Fit with more warm-up and more draws."
        )
    if found.effective_size < FEWEST_EFFECTIVE:
        warn(
            f"The importance weights collapsed: {found.runs} draws count as {found.effective_size:.1f}. The marginal "
            "likelihood is probably too low, by more than its standard error. Raise effort, or fit with more draws."
        )
