"""What the Gibbs priors that build on `Minnesota` share."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bvarjax.core.design import Columns, Design, Labels
from bvarjax.core.errors import ModelError, suggest
from bvarjax.core.estimate import Dims
from bvarjax.core.groups import select
from bvarjax.core.marks import require_numbers, require_scalars
from bvarjax.core.shapes import Params, Scalar
from bvarjax.core.spec import check_kind, hyper, with_values
from bvarjax.core.types import Calibrated, Chosen, Coords, Numbers
from bvarjax.priors.base import Calibration, Statistics
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.normal_inverse_wishart import as_matrix, check_covariance, check_df
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.constant import _Constant


class Measured(NamedTuple):
    """What such a prior takes from the data."""

    summary: Statistics
    own: Calibrated = None


class _AroundMinnesota(ConditionallyNormalPrior):
    """A prior whose variances come from `minnesota`, with Σ ~ IW(scale, df) unless the model has a volatility.

    A subclass that has no use for `minnesota` sets it to None when it binds.
    """

    _: dataclasses.KW_ONLY
    minnesota: Minnesota = dataclasses.field(default_factory=Minnesota)
    scale: Numbers = hyper(default=None, lower=-np.inf, tunable=False)
    df: Numbers = hyper(default=None, tunable=False)

    def check(self) -> None:
        check_kind("minnesota", self.minnesota, Minnesota)
        require_numbers(self, "scale", "df")
        require_scalars(self, "df")
        check_covariance("scale", self.scale)

    def uses_minnesota(self) -> bool:
        """Whether `minnesota` plays any part."""
        return True

    def bound(self, **fields: Any) -> Self:
        """A copy with any fields replaced, unchecked."""
        copy = with_values(self, {})
        vars(copy).update(fields)
        return copy

    def bind(self, labels: Labels, columns: Columns) -> Self:
        size = columns.variables
        if np.shape(self.scale) not in ((), (size,), (size, size)):
            raise ModelError(f"scale must be a number, or a diagonal or matrix of order {size}.")
        check_df(self.df, size)
        return self.bound(minnesota=self.minnesota.bind(labels, columns) if self.uses_minnesota() else None)

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        return ({}, {}) if self.minnesota is None else self.minnesota.layout(labels, columns)

    def errors(self, volatility: Volatility | None, labels: Labels) -> Volatility:
        if volatility is None:
            return _Constant() if self.df is None else _Constant(self.df - len(labels.variables))
        if self.scale is not None or self.df is not None:
            raise ModelError("scale and df set the prior of a constant Σ. Leave them out, or set volatility=None.")
        return volatility

    def calibrate(self, design: Design) -> Calibration:
        summary, anchor = super().calibrate(design)
        if self.scale is not None:
            anchor = anchor._replace(cov=as_matrix(self.scale, design.columns.variables))
        return Calibration(Measured(summary), anchor)

    def objective(self, calibrated: Measured) -> Scalar:
        return self.minnesota.objective(calibrated.summary)

    def constants(self, calibrated: Measured) -> Params:
        return {} if self.minnesota is None else self.minnesota.constants(calibrated.summary)


def positions(argument: str, names: Chosen, labels: Labels) -> tuple[int, ...]:
    """Where the named coefficients stand when stacked equation by equation.

    `names` is what `groups.select` takes, or a mapping from an equation to its regressors, among which a variable
    stands for all its lags.
    """
    if isinstance(names, Mapping):
        names = [
            full for equation, items in names.items() for full in _in_equation(argument, str(equation), items, labels)
        ]
    elif not isinstance(names, str | int | tuple):
        raise ModelError(f"{argument} must be a list of names, or a mapping from equation to names; got {names!r}.")
    return tuple(np.flatnonzero(select(argument, names, labels)).tolist())


def _in_equation(argument: str, equation: str, names: Chosen, labels: Labels) -> list[str]:
    if equation not in labels.variables:
        raise ModelError(f"{argument} names the equation {equation!r}. {suggest(equation, labels.variables)}")
    regressors = []
    for name in map(str, names if isinstance(names, tuple) else [names]):
        lags = [f"{name}.l{lag}" for lag in range(1, len(labels.regressors) + 1)] if name in labels.variables else []
        regressors += [lag for lag in lags if lag in labels.regressors] or [name]
    return [f"{equation}:{regressor}" for regressor in regressors]


def chosen(stacked: tuple[int, ...], columns: Columns) -> Bool[Array, "regressors series"]:
    """True at these `positions`, (k, n)."""
    stack = np.arange(columns.variables * columns.count)
    return jnp.asarray(np.isin(stack, stacked).reshape(columns.variables, columns.count).T)
