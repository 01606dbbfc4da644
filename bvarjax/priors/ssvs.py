"""Stochastic search variable selection."""

import jax.numpy as jnp

from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import DataError, ModelError, check_choice
from bvarjax.core.marks import require_numbers, require_scalars
from bvarjax.core.spec import hyper
from bvarjax.core.types import Numbers
from bvarjax.data.collinearity import dependence
from bvarjax.numerics import linalg
from bvarjax.priors.around_minnesota import Measured
from bvarjax.priors.base import Calibration
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.selection import Mixture, _Selection
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.selected import _Selected


class SSVS(_Selection):
    """The prior of George, Sun and Ni (2008, doi:10.1016/j.jeconom.2007.08.017).

    A coefficient is N(0, (slab · se)²) if it is included and N(0, (spike · se)²) if not. The posterior's
    `inclusion` holds the indicators, so its mean is the inclusion probability.

    Args:
        spike: The narrow component's standard deviation, in units of se (c0).
        slab: The wide component's (c1).
        scaling: With "ols", se is the least-squares standard error. With "minnesota" it is the standard deviation
            under `minnesota`, which also centres both components and works with more regressors than dates.
        covariance: Whether to select the off-diagonal elements of Ψ too, where Σ⁻¹ = Ψ Ψ'. The posterior then
            has `cov_inclusion`.
        cov_spike: The narrow standard deviation for those elements, with errors in units of s.
        cov_slab: The wide one.
        inclusion_prob: The prior probability that a coefficient is included. It can be sampled.
        keep: Coefficients that are always included, named like `IndependentNormalWishart`'s `zeros`.
        minnesota: A `Minnesota` prior, for that scaling.
        scale: With `df`, the prior Σ ~ IW(scale, df); see `IndependentNormalWishart`.
        df: The degrees of freedom of that prior on Σ.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.SSVS(keep="const"))
    """

    spike: Numbers = hyper(default=0.1, tunable=False)
    slab: Numbers = hyper(default=10.0, tunable=False)
    scaling: str = "ols"
    covariance: bool = False
    cov_spike: Numbers = hyper(default=0.1, tunable=False)
    cov_slab: Numbers = hyper(default=6.0, tunable=False)

    def check(self) -> None:
        super().check()
        check_choice("scaling", self.scaling, ("ols", "minnesota"))
        check_choice("covariance", self.covariance, (True, False))
        for spike, slab in (("spike", "slab"), ("cov_spike", "cov_slab")):
            require_numbers(self, spike, slab)
            require_scalars(self, spike, slab)
            if getattr(self, spike) >= getattr(self, slab):
                raise ModelError(f"{spike} must be below {slab}; got {getattr(self, spike)} and {getattr(self, slab)}.")
        if self.covariance and (self.scale is not None or self.df is not None):
            raise ModelError("covariance=True replaces the inverse-Wishart prior. Leave out scale and df.")
        if self.scaling == "ols" and self.minnesota != Minnesota():
            raise ModelError("minnesota has no effect with scaling='ols'. Set scaling='minnesota'.")

    def uses_minnesota(self) -> bool:
        return self.scaling == "minnesota"

    def check_sample(self, design: Design, labels: Labels) -> None:
        if self.scaling != "ols":
            return
        remedy = "or use bv.priors.SSVS(scaling='minnesota')."
        if len(design.y) <= (count := design.columns.count):
            raise DataError(
                f"Least squares on {count} regressors needs more than {len(design.y)} dates. Lower lags, {remedy}"
            )
        if found := dependence(design.x, labels.regressors):
            raise DataError(f"{found[0]!r} is perfectly collinear with other regressors. Drop a series, {remedy}")

    def errors(self, volatility: Volatility | None, labels: Labels) -> Volatility:
        if not self.covariance:
            return super().errors(volatility, labels)
        if volatility is not None:
            raise ModelError("covariance=True selects the elements of a constant Σ. Drop it, or set volatility=None.")
        return _Selected(self.cov_spike, self.cov_slab)

    def calibrate(self, design: Design) -> Calibration:
        (summary, _), anchor = super().calibrate(design)
        if self.scaling != "ols":
            return Calibration(Measured(summary), anchor)
        count = design.columns.count
        error_var = jnp.sum(summary.rows[count:, count:] ** 2, axis=0) / (summary.count - count)
        inverse_diagonal = jnp.sum(linalg.invert_lower(summary.rows[:count, :count].T) ** 2, axis=0)
        return Calibration(Measured(summary, jnp.sqrt(jnp.outer(inverse_diagonal, error_var))), anchor)

    def mixture(self, calibrated: Measured) -> Mixture:
        if self.scaling == "ols":
            mean, unit = jnp.zeros_like(calibrated.own), calibrated.own
        else:
            mean, unit = self.minnesota.normal((), calibrated.summary)
        return Mixture(mean, self.spike * unit, self.slab * unit)
