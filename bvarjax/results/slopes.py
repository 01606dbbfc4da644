"""The derivatives of a fit's parameters by its hyperparameters, from a closed form, from scores, or from refits."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from bvarjax.analysis.forecast import Start
from bvarjax.core import runtime
from bvarjax.core.errors import DrawsError, muted
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Model, Problem
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import with_values
from bvarjax.core.types import PyTree
from bvarjax.core.var import VAR, Measurement
from bvarjax.inference.chains import Chain, plain_run
from bvarjax.inference.estimate import Solved, constants_at
from bvarjax.inference.evidence.importance import Target, positions
from bvarjax.inference.scores import MOVED, SCORE, scored_draws

BATCHES = 20
_EVIDENCE = "log_marginal_likelihood"
_REFIT_STEP = 1e-5


class Parameters(NamedTuple):
    """All that forecasts and responses depend on, at the last date. Each array has draws first, or one entry there."""

    coefs: np.ndarray
    cov: np.ndarray
    measurement: Measurement | None
    start: Start

    @classmethod
    def of(cls, reduced: ReducedForm) -> "Parameters":
        """Those of a fit."""
        var = reduced.at(-1)
        return cls(var.coefs, var.cov, var.measurement, Start.of(reduced))

    def var(self, reduced: ReducedForm) -> VAR:
        """As draws of a VAR."""
        return VAR(self.coefs, self.cov, reduced.lags, reduced.intercept, self.measurement)


class Slopes(NamedTuple):
    """What is needed to differentiate the posterior mean of any function f of the parameters.

    That derivative is the posterior mean of f's own derivative in the direction `own`, plus the posterior covariance of
    f with `score`. Both are over (element, draw, ...), with the elements of the hyperparameters in the order of their
    names.
    """

    draws: Parameters
    own: Parameters  # of each draw
    score: np.ndarray
    has_evidence: bool  # whether the mean score is the derivative of the log marginal likelihood

    def by_batch(self, values: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Estimates of that derivative from stretches of the chains, (element, batch, ...)."""
        count = self.score.shape[1]
        centred = np.broadcast_to(values - values.mean(axis=0), (count, *values.shape[1:]))
        own = np.broadcast_to(own, (len(self.score), *centred.shape))
        score = self.score - self.score.mean(axis=1, keepdims=True)
        batches = [slice(rows[0], rows[-1] + 1) for rows in np.array_split(np.arange(count), min(BATCHES, count))]
        means = [
            np.tensordot(score[:, b], centred[b], 1) / (b.stop - b.start) + own[:, b].mean(axis=1) for b in batches
        ]
        return np.stack(means, axis=1)


def _still(draws: Parameters, count: int) -> Parameters:
    return jax.tree.map(lambda leaf: np.zeros((count, 1, *leaf.shape[1:])), draws)


def mean_cov_name(estimate: Estimate) -> str | None:
    """The constant that holds the exact mean of Σ, if the means and the marginal likelihood have closed forms."""
    constants, square = estimate.constants, ("variable", "variable2")
    covs = [name for name in constants if name.startswith("mean_") and estimate.dims.get(name) == square]
    return covs[0] if covs and {_EVIDENCE, "mean_coefs"} <= constants.keys() else None


def exact(reduced: ReducedForm, target: Target, cov_name: str) -> Slopes:
    """The posterior mean as the only draw, with its derivatives by automatic differentiation."""
    constants, places = reduced.estimate.constants, positions(target.values())
    identity = np.eye(sum(place.size for place in places.values()))
    directions = {name: identity[:, place] for name, place in places.items()}
    found = runtime.call(_closed_slopes, target, target.values(), directions)
    mean = Parameters(constants["mean_coefs"][None], constants[cov_name][None], None, Start.of(reduced))
    own = _still(mean, len(identity))._replace(coefs=found["mean_coefs"][:, None], cov=found[cov_name][:, None])
    return Slopes(mean, own, found[_EVIDENCE][:, None], True)


def _closed_slopes(target: Target, values: dict[str, Array], directions: dict[str, Array]) -> dict[str, Array]:
    def means(point: dict[str, Array]) -> dict[str, Array]:
        found = with_values(target.model, point).constants(target.data)
        return {name: value for name, value in found.items() if name.startswith("mean_") or name == _EVIDENCE}

    # One direction at a time: jacfwd would batch the LAPACK calls.
    return jax.lax.map(lambda direction: jax.jvp(means, (values,), (direction,))[1], directions)


def _reduced(estimate: Estimate, problem: Problem, model: Model, draws: dict[str, np.ndarray]) -> ReducedForm:
    """The fit that these draws of the bound model make."""
    given, constants = cast(Model, estimate.model), constants_at(problem, model)
    settings = estimate.settings if estimate.ends is None else estimate.ends.settings
    with muted():
        return given.reduce(
            Solved(given, estimate.observations, 0, problem, model, constants, {}).assembled(settings, draws)
        )


def scored(estimate: Estimate, problem: Problem, target: Target) -> Slopes:
    """Run the fit's chains again, with their scores."""
    settings = estimate.settings if estimate.ends is None else estimate.ends.settings
    if settings.num_chains * settings.num_samples < 2 * BATCHES:
        raise DrawsError(f"Sensitivities from draws need at least {2 * BATCHES} of them. Raise num_samples.")
    reduced = _reduced(estimate, problem, target.model, scored_draws(problem, target.model, settings))
    draws, found = Parameters.of(reduced), reduced.estimate
    score = found.pooled(SCORE).T
    moved = {field: found.pooled(name).swapaxes(0, 1) for field, name in MOVED.items() if name in found.draws}
    own = _still(draws, len(score))._replace(**cast(dict[str, Any], moved))
    return Slopes(draws, own, score, not getattr(estimate.model, "stable", False))


def refitted(estimate: Estimate, target: Target) -> Slopes:
    """For draws that move smoothly with the hyperparameters: fit again on each side, with the same random numbers."""

    def at(changes: dict[str, np.ndarray]) -> Parameters:
        numbers = {name: value if value.ndim else float(value) for name, value in (values | changes).items()}
        with muted():  # A hyperparameter may act through the prepared data, as a bandwidth does.
            problem = with_values(cast(Model, estimate.model), numbers).prepare(estimate.observations)
        model, settings = as_float64(problem.model), estimate.settings
        draws = plain_run(problem, model, settings) if Chain.of(problem, model, settings).samples else {}
        return Parameters.of(_reduced(estimate, problem, model, draws))

    def slope(name: str, index: tuple[int, ...]) -> PyTree:
        step = np.zeros_like(values[name])
        step[index] = size = _REFIT_STEP * (abs(values[name][index]) or 1.0)
        up, down = (at({name: np.asarray(values[name] + sign * step)}) for sign in (1, -1))
        return jax.tree.map(lambda high, low: (high - low) / (2 * size), up, down)

    values = target.values()
    draws = at({})
    slopes = [slope(name, index) for name in sorted(values) for index in np.ndindex(values[name].shape)]
    own = jax.tree.map(lambda *each: np.stack(each), *slopes)
    return Slopes(draws, own, np.zeros((len(slopes), len(draws.coefs))), False)
