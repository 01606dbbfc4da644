"""A fitted closed-form VAR as draws, with the exact law of the next date where there is one."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bvarjax.core.reduced import ReducedForm, WrappedForm
from bvarjax.core.var import VAR
from bvarjax.numerics import niw


class ClosedForm(WrappedForm):
    """The draws, with Σ scaled by date if there is a known `scale`. Then Σ itself is stored as "base_cov"."""

    def __init__(self, var: ReducedForm, scale: Callable[[np.ndarray], np.ndarray] | None) -> None:
        super().__init__(var.estimate, var)
        self._scale = scale
        self._cov = "cov" if scale is None else "base_cov"

    def _variance_factors(self, positions: np.ndarray) -> np.ndarray:
        """s_t² at positions counted from the first date, (draw or 1, positions)."""
        return np.ones((1, len(positions))) if self._scale is None else self._scale(positions) ** 2

    def _at(self, position: int) -> VAR:
        cov = self.estimate.pooled("base_cov") * self._variance_factors(np.array([position]))[..., None]
        return VAR(self.estimate.pooled("coefs"), cov, self.lags, self.intercept)

    def at(self, date: int) -> VAR:
        return super().at(date) if self._scale is None else self._at(date % len(self.dates))

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        return super().future(generator) if self._scale is None else map(self._at, itertools.count(len(self.dates)))

    def next_law(self) -> niw.Moments | None:
        constants: dict[str, Any] = self.estimate.constants
        if "posterior_df" not in constants:
            return None
        cov, df = constants[f"mean_{self._cov}"], constants["posterior_df"]
        variance_factor = self._variance_factors(np.array([len(self.dates)])).item()
        scale_root: Any = np.linalg.cholesky(cov * variance_factor * (df - len(cov) - 1))
        return niw.Moments(constants["mean_coefs"], constants["coef_var_root"] / variance_factor**0.5, scale_root, df)

    def mean(self, name: str) -> np.ndarray | None:
        if name != "cov" or self._scale is None:
            return super().mean(name)
        variance_factors = self._variance_factors(np.arange(len(self.dates)))
        exact = super().mean("base_cov")
        base = self.estimate.pooled("base_cov") if exact is None else exact[None]
        if len(variance_factors) == 1:
            base = base.mean(axis=0, keepdims=True)
        return np.tensordot(variance_factors, base, (0, 0)) / len(base)
