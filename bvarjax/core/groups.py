"""Groups of coefficients, named as users name them. Coefficients are stacked equation by equation."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.design import Labels
from bvarjax.core.errors import ModelError, check_choice, suggest


def coef_names(labels: Labels) -> pd.Index:
    """ "equation:regressor" for each stacked coefficient."""
    return pd.Index([f"{equation}:{regressor}" for equation in labels.variables for regressor in labels.regressors])


def select(argument: str, names: str | int | Iterable[str | int], labels: Labels) -> np.ndarray:
    """True for each stacked coefficient that is named: by regressor, by equation, or as "equation:regressor"."""
    full = coef_names(labels).to_numpy()
    equations = np.repeat(labels.variables.to_numpy(), len(labels.regressors))
    regressors = np.tile(labels.regressors.to_numpy(), len(labels.variables))
    chosen = np.zeros(len(full), bool)
    for name in map(str, [names] if isinstance(names, str | int) else names):
        match = (full == name) | (equations == name) | (regressors == name)
        if not match.any():
            hint = suggest(name, [*labels.variables, *labels.regressors, *full])
            raise ModelError(f"{argument} names {name!r}, which is no equation, regressor or coefficient. {hint}")
        chosen |= match
    return chosen


def check_groups(groups: object) -> None:
    """Check a prior's `groups` argument."""
    if not isinstance(groups, Mapping):
        check_choice("groups", groups, (None, "intercept", "equation"))


def grouping(groups: Any, labels: Labels) -> tuple[np.ndarray, pd.Index]:
    """Each stacked coefficient's group, and the groups' names. Those in no group form one more, at the end."""
    rest = "other"
    if groups == "equation":
        groups = {name: name for name in labels.variables}
    elif groups == "intercept":
        groups, rest = {"intercept": "const"}, "lags"
    names = list(groups)
    members = np.array([select("groups", groups[name], labels) for name in names]).reshape(len(names), -1)
    if (twice := members.sum(axis=0) > 1).any():
        raise ModelError(f"groups puts {coef_names(labels)[twice][0]!r} in two groups. Keep it in one.")
    position = np.where(members.any(axis=0), members.argmax(axis=0), len(names))
    if position.max() == len(names):
        names.append(rest if rest not in names else f"{rest} (ungrouped)")
    return position, pd.Index(names)
