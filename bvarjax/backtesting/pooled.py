"""A pool of a backtest's models: its weights at each origin, and its scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bvarjax.analysis import pooling
from bvarjax.core.errors import ModelError, check_choice, warn
from bvarjax.core.on_demand import special
from bvarjax.results.conditions import is_number

PoolWeights = Float[np.ndarray, "model origin horizon"]


def fixed_weights(weights: Mapping[Any, Any] | pd.Series, names: list[str]) -> Float[np.ndarray, " model"]:
    """The user's weights by name, scaled to sum to one."""
    given = dict(weights.items())
    for name in given:
        check_choice("A key of weights", name, names)
    for name in (name for name in names if name not in given):
        raise ModelError(f"weights lacks {name!r}. Give it a weight, which may be 0.")
    if not all(is_number(weight) and weight >= 0 for weight in given.values()) or not any(given.values()):
        raise ModelError(f"weights must be finite numbers, none negative and not all zero; got {given!r}.")
    return np.array([given[name] for name in names], float) / sum(given.values())


def learned_weights(members: xr.Dataset, known_from: Float[np.ndarray, "origin horizon variable"]) -> PoolWeights:
    """At each origin and horizon, the best weights for the outcomes that were out by then.

    `known_from` is the position of the first origin that knew each outcome.
    """
    log_scores = members["log_score"].transpose("origin", "horizon", "variable", "model").to_numpy()
    if not np.any(~np.isnan(log_scores).any(axis=-1) & (known_from < len(log_scores))):
        warn(
            "No origin knew any of the outcomes that are scored, so the pool's weights stay equal. Start the backtest "
            'earlier or, with vintages, score it against release="first".'
        )
    weights = np.empty((log_scores.shape[-1], *log_scores.shape[:2]))
    for origin, horizon in np.ndindex(weights.shape[1:]):
        known = known_from[:origin, horizon] <= origin
        weights[:, origin, horizon] = pooling.best_weights(log_scores[:origin, horizon][known])
    return weights


def pooled(members: xr.Dataset, quantiles: np.ndarray, weights: PoolWeights) -> dict[str, np.ndarray]:
    """The forecasts and scores of the mixture, each without the axis of the model."""
    own, shares = {str(name): values.to_numpy() for name, values in members.items()}, weights[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_shares = np.log(shares)

        def log_mixed(logs: np.ndarray) -> np.ndarray:
            return np.logaddexp.reduce(log_shares + logs, axis=0)

        mean, joint = np.sum(shares * own["forecast"], axis=0), own["joint_log_score"][..., None]
        below, above = (log_mixed(special.log_ndtr(side * own["normal_score"])) for side in (1, -1))
        parts = np.exp(log_shares + joint - log_mixed(joint))[..., 0]
        found = {
            "forecast": mean,
            "std": np.sqrt(np.sum(shares * (own["std"] ** 2 + (own["forecast"] - mean) ** 2), axis=0)),
            "log_score": log_mixed(own["log_score"]),
            "crps": np.sum(shares * own["crps"], axis=0),
            "normal_score": np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above)),
            "pit": np.exp(below),
            "joint_log_score": log_mixed(joint)[..., 0],
            "joint_log_score_error": np.sqrt(np.sum((parts * own["joint_log_score_error"]) ** 2, axis=0)),
        }
    normal = own["forecast"][..., None] + own["std"][..., None] * pooling.NORMAL_SCORES
    table = np.where(np.isnan(quantiles), normal, quantiles)
    for origin, horizon, variable in np.argwhere(np.isfinite(found["crps"])):
        spread = pooling.spread_between(table[:, origin, horizon, variable], weights[:, origin, horizon])
        found["crps"][origin, horizon, variable] -= spread
    return found
