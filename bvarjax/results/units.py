"""One unit of a panel's estimate, or the typical unit, as the estimate of an ordinary VAR."""

import dataclasses
import zlib
from typing import cast

import numpy as np
import pandas as pd

from bvarjax.core.estimate import Estimate
from bvarjax.core.observations import Observations
from bvarjax.core.spec import hyperparameters
from bvarjax.models.bvar.extract import _Extract
from bvarjax.models.panel.model import PanelVAR


def of_unit(estimate: Estimate, name: str, observations: Observations) -> Estimate:
    """The draws of one unit on its own dates. It has its own seed, so that the units' future shocks are independent."""
    model, place = cast(PanelVAR, estimate.model), estimate.coords["unit"].get_loc(name)
    dates = observations.series.index[model.lags :]
    first, draws, dims = estimate.coords["time"].get_loc(dates[0]), {}, {}
    for key, own in estimate.dims.items():
        dims[key] = own[1:] if own[:1] == ("unit",) else own
        if own[:1] == ("unit",) and key in estimate.draws:
            rows = [slice(first, first + len(dates))] * ("time" in own)
            draws[key] = np.ascontiguousarray(estimate.draws[key][:, :, place, *rows])
    description = f"the unit {name!r} of {model!r}"
    extract = _Extract(description, model.lags, bool(model.intercept), model.volatility, model.tails)
    seed = np.random.SeedSequence([estimate.settings.seed, zlib.crc32(name.encode())]).generate_state(1)[0]
    return dataclasses.replace(
        estimate,
        model=extract,
        observations=observations,
        settings=estimate.settings._replace(seed=int(seed)),
        draws=draws,
        constants={key: each for key, each in estimate.constants.items() if key in hyperparameters(extract)},
        dims=dims,
        coords=estimate.coords | {"time": dates},
        ends=None,
    )


def of_typical(estimate: Estimate, units: dict[str, Observations]) -> Estimate:
    """The VAR with the common coefficients, at the geometric mean of the units' scales.

    At that scale its covariance is the mean of the units' last ones, and its series change by the mean of theirs.
    """
    model, sd = cast(PanelVAR, estimate.model), estimate.constants["residual_sd"]
    factors, dates = np.exp(np.log(sd).mean(axis=0)) / sd, estimate.observations.series.index
    cov = 0.0
    for factor, (name, own) in zip(factors, units.items(), strict=True):
        unit = of_unit(estimate, name, own)
        cov = cov + cast(_Extract, unit.model).reduce(unit).at(-1).cov * np.outer(factor, factor) / len(units)

    def averaged(table: pd.DataFrame, factors: np.ndarray | float, changes: bool) -> np.ndarray:
        values = table.to_numpy().reshape(len(dates), len(units), -1 if table.shape[1] else 0) * factors
        values = np.diff(values, axis=0, prepend=np.nan) if changes else values
        return np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)

    levels = averaged(estimate.observations.series, factors, changes=True).cumsum(axis=0)
    origin = np.median([each.series.to_numpy()[: model.lags].mean(axis=0) for each in units.values()], axis=0)
    series = pd.DataFrame(levels - levels[: model.lags].mean(axis=0) + origin, dates, own.series.columns)
    exog = pd.DataFrame(averaged(estimate.observations.exog, 1.0, changes=False), dates, own.exog.columns)
    coefs = estimate.draws["typical_coefs"]
    return dataclasses.replace(
        estimate,
        model=_Extract(f"the typical unit of {model!r}", model.lags, bool(model.intercept)),
        observations=Observations(series, exog),
        draws={"coefs": coefs, "cov": np.reshape(cov, (*coefs.shape[:2], *np.shape(cov)[1:]))},
        constants={},
        dims={"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")},
        ends=None,
    )


def shared(estimate: Estimate) -> Estimate:
    """The estimate with only the draws that all units share."""
    draws = {name: each for name, each in estimate.draws.items() if "unit" not in estimate.dims.get(name, ())}
    return dataclasses.replace(estimate, draws=draws)
