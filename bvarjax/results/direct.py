"""Direct forecasts: one regression for each horizon, in place of iterating the one-step model."""

import dataclasses
import itertools

import numpy as np

from bvarjax.analysis.forecast import expectation
from bvarjax.analysis.future_scales import with_future_scales
from bvarjax.analysis.update import refuse_updated
from bvarjax.core import runtime
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.inference.convergence import warn_if_unconverged
from bvarjax.inference.estimate import estimate
from bvarjax.models.bvar.model import BVAR
from bvarjax.numerics.either_library import correlated, covariance_root


def direct_forecast(fitted: Estimate, exog: np.ndarray, drift: bool = True) -> np.ndarray:
    """Draws of each date ahead, (draw, horizon, n). The dates are drawn independently, so a draw is not a path.

    For horizon h the model is estimated again, hyperparameters included, with y_{t+h} in place of y_{t+1}.

    Args:
        fitted: The estimate of a `BVAR`, which serves for the first horizon.
        exog: The exogenous regressors at each date ahead, (horizon, regressors).
        drift: Whether a volatility moves on to the date forecast, or is held at the last date.
    """
    model = fitted.model
    if not isinstance(model, BVAR):
        raise ModelError(f"Direct forecasts need a bv.BVAR; {type(model).__name__} has only method='iterated'.")
    if model.trends is not None or model.floor:
        raise ModelError("A model with trends or a floor has only method='iterated'.")
    refuse_updated(fitted, "method='direct'")
    series = fitted.observations.series.to_numpy()
    if np.isnan(series).any():
        raise ModelError("Direct forecasts need complete data. Use method='iterated'.")
    if len(exog) > (longest := len(series) - 2 * model.lags - 2):
        raise DataError(f"These data allow direct forecasts up to horizon {longest}. Use method='iterated'.")
    recent = series[: -model.lags - 1 : -1].reshape(1, -1)
    draws = []
    for horizon, ahead in enumerate(exog, 1):
        reduced = model.reduce(fitted if horizon == 1 else _at_horizon(model, fitted, horizon))
        generator = fitted.generator("direct forecast", horizon)
        var = next(itertools.islice(reduced.future(generator), horizon - 1, None)) if drift else reduced.at(-1)
        var = next(itertools.islice(with_future_scales(itertools.repeat(var), reduced), horizon - 1, None))
        draws.append(expectation(var, recent, ahead) + correlated(generator, covariance_root(var.cov)))
    return np.stack(draws, axis=1)


def _at_horizon(model: BVAR, fitted: Estimate, horizon: int) -> Estimate:
    """The direct regression's estimate. It is never iterated, so its stability means nothing."""
    model = dataclasses.replace(model, stable=False)
    observations = dataclasses.replace(fitted.observations, horizon=horizon)
    settings = fitted.settings._replace(seed=int(fitted.generator("direct fit", horizon).integers(2**62)))
    with runtime.computing():
        result = estimate(model, observations, model.prepare(observations, padding=horizon - 1), settings)
    warn_if_unconverged(result)
    return result
