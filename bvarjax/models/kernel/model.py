"""The VAR whose parameters are estimated locally in time, by quasi-Bayesian local likelihood."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import Design, Labels, check_lags, lagged
from bvarjax.core.errors import DataError, ModelError, check_choice
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Hyper, Optimize, Sample
from bvarjax.core.marks import marked, refuse_marks, require_scalars, start_of
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Precision, Sampler
from bvarjax.core.shapes import Dated
from bvarjax.core.spec import Spec, check_kind, hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Values
from bvarjax.data.regression import regression
from bvarjax.models.bvar.stable import keep_stable
from bvarjax.models.kernel import mixed, weights
from bvarjax.models.kernel.dated_priors import LaterPriors, check_later_priors
from bvarjax.models.kernel.local import Localised, Shape
from bvarjax.models.kernel.predictive import log_predictive, unscored
from bvarjax.models.kernel.propriety import first_proper_row
from bvarjax.models.kernel.reduced import BothVary, CoefsVary, CovVaries, stored_sample
from bvarjax.numerics import linalg
from bvarjax.numerics.distributions import Custom
from bvarjax.priors.base import NIWPrior
from bvarjax.priors.conjugate import Conjugate
from bvarjax.priors.scales import Scales, own_lag_mean, scales

_REDUCED_FORMS = {"both": BothVary, "coefs": CoefsVary, "cov": CovVaries}
_NUMBERS_PER_DATE = 2e7  # The most that one chain's draws at one date hold by default: larger models draw fewer.
_NEGLIGIBLE_IN_OBJECTIVE = 1e-8
_KERNEL_NUMBERS = 128  # The order of what `LocalSums` holds for each date.


class Data(NamedTuple):
    """What the traced methods read."""

    design: Design
    scales: Scales
    later: LaterPriors
    by_distance: Any  # the kernel's weights, or None while the bandwidth is to be optimised
    shape: Shape  # of the objective


class KernelVAR(Model):
    """A VAR whose parameters drift, estimated at each date by weighting the nearby ones.

    y_t = c_t + A_{1,t} y_{t-1} + ... + A_{p,t} y_{t-p} + B_t z_t + e_t, with e_t ~ N(0, Σ_t) and slow drift.

    The quasi-Bayesian local likelihood of Petrova (2019, doi:10.1016/j.jeconom.2019.04.031). The quasi-posterior at
    date t is that of a constant VAR in which row j counts ϑ_tj = w_tj / Σ_j w_tj² times, where w_tj is proportional to
    kernel(|t - j| / bandwidth) and sums to one. Dates are independent, so a draw is not a path: summarise by date.
    Hyperparameters marked `Optimize` maximise the sum of one-step-ahead log densities that use past rows only.

    Args:
        lags: The number of lags, p.
        prior: `Conjugate`, `Diffuse` or `NormalInverseWishart` from `bv.priors`.
        bandwidth: H, in periods, or `bv.Optimize(start)`. None is the square root of the number of dates.
        kernel: "gaussian"; "flat", a window of H periods each way; a function of distance / H; or the weights at
            distances of 0, 1, 2, ... periods.
        varying: "both" has a closed form. With "coefs" Σ is constant and with "cov" the coefficients are, and a Gibbs
            sampler runs under the prior's covariance at Σ = diag(s²).
        intercept: Whether to include c_t.
        one_sided: Whether the estimate at a date uses only rows up to that date.
        later_priors: Priors by the date from which each replaces the one before. What they leave to `Optimize` takes
            the value that it has in `prior`.
        stable: Whether to restrict each date's quasi-posterior to stable VARs. Use it to forecast: the last date has
            the fewest effective observations, and often more explosive draws than stable ones.

    Examples:
        >>> model = bv.KernelVAR(2, bandwidth=bv.Optimize(15.0))
    """

    quasi_posterior: ClassVar[bool] = True

    lags: int
    prior: NIWPrior = dataclasses.field(default_factory=Conjugate)
    bandwidth: Hyper = hyper(default=None)
    kernel: Any = "gaussian"
    varying: str = "both"
    intercept: bool = True
    one_sided: bool = False
    later_priors: Any = None
    stable: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.kernel, np.ndarray | jax.Array | pd.Series):
            object.__setattr__(self, "kernel", self.kernel.tolist())
        if isinstance(self.later_priors, Mapping):
            dated = {
                key if isinstance(key, int | np.integer) else str(key): value
                for key, value in self.later_priors.items()
            }
            object.__setattr__(self, "later_priors", dated)
        super().__post_init__()

    def check(self) -> None:
        check_lags(self.lags, self.intercept)
        check_kind("prior", self.prior, NIWPrior)
        check_choice("varying", self.varying, _REDUCED_FORMS)
        check_choice("one_sided", self.one_sided, (True, False))
        check_choice("stable", self.stable, (True, False))
        require_scalars(self, "bandwidth")
        weights.check_kernel(self.kernel)
        if isinstance(self.kernel, tuple) and self.bandwidth is not None:
            raise ModelError("A kernel given as weights by distance takes no bandwidth. Leave bandwidth=None.")
        if self.later_priors is not None:
            check_later_priors(self.prior, self.later_priors)
        parts: list[Spec] = [self, *self._priors]
        for part in parts:
            refuse_marks(part, Sample, "A quasi-posterior cannot weigh hyperparameters; use bv.Optimize.")

    @property
    def _priors(self) -> list[NIWPrior]:
        return [self.prior, *(self.later_priors or {}).values()]

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        if self.kernel == weights.EVALUATED:
            raise ModelError("This model's kernel was a function, which a fit does not keep. Pass kernel= again.")
        design, labels = regression(observations, self.lags, self.intercept)
        for prior in self._priors:
            prior.check_sample(design, labels)
        (count, n), k = design.y.shape, design.columns.count
        runtime.require_memory(
            12 * len(self._priors) * (k + n) ** 2 + (self.varying != "both") * 4 * count * (_KERNEL_NUMBERS + k * n),
            f"The local regressions on {k:,} regressors",
            "Lower lags, or drop series.",
        )
        bandwidth, by_distance, width = self._weights(count, padding)
        shape = Shape(width, True, all(prior.proper for prior in self._priors))
        if marked(self, Optimize) and count <= (needed := unscored(design.columns, self.varying, shape.proper)[1]):
            raise DataError(
                f"Under an improper prior the predictive densities start after {needed} dates, and there are {count}. "
                "Fix the hyperparameters, or use bv.priors.Conjugate()."
            )
        bound = dataclasses.replace(
            self,
            prior=self.prior.bind(labels, design.columns),
            bandwidth=bandwidth,
            kernel=self.kernel if by_distance is None else weights.EVALUATED,
            later_priors=None,
            stable=False,  # It plays no part in the compiled programs, which are then shared.
        )
        later = LaterPriors.of(self.later_priors or {}, labels, design.columns)
        design = design.padded(padding)
        data = Data(design, runtime.call(scales, design), later, by_distance, shape)
        dims, coords = self._layout(labels, len(later.starts))
        if self.varying != "both" and not shape.proper:
            start = runtime.call(KernelVAR.localise, bound, data)
            first_proper_row(start, self.varying, self.one_sided, labels.dates)

        draws = int(np.clip(_NUMBERS_PER_DATE / ((k + n) * n) // 100 * 100, 100, 1000))
        closed = self.varying == "both"
        settings = Settings(draws) if closed else Settings.keeping(draws, 1000, num_warmup=100)
        return Problem(bound, data, dims, coords, settings, independent=closed)

    def _weights(self, count: int, padding: int) -> tuple[Any, np.ndarray | None, int]:
        """The bandwidth, the weights by distance if it is fixed, and the width of the objective's windows."""
        length = count + padding
        if isinstance(self.bandwidth, jax.core.Tracer):
            return self.bandwidth, None, length
        if isinstance(self.bandwidth, Optimize):
            weights.profile(self.kernel, self.bandwidth.start, length)
            weights.check_differentiable(self.kernel, self.bandwidth.start, length)
            return self.bandwidth, None, length
        by_root = self.bandwidth is None and not isinstance(self.kernel, tuple)
        bandwidth = math.sqrt(count) if by_root else self.bandwidth
        by_distance = weights.profile(self.kernel, bandwidth, length)
        # Samples that are padded to one length share the longest one's window, and so its program.
        widest = np.maximum(by_distance, weights.profile(self.kernel, math.sqrt(length), length) if by_root else 0)
        return bandwidth, by_distance, weights.window(widest, _NEGLIGIBLE_IN_OBJECTIVE, sides=1)

    def _layout(self, labels: Labels, priors: int) -> tuple[dict[str, tuple[str, ...]], dict[str, pd.Index]]:
        dims = {
            "coefs": ("time",) * (self.varying != "cov") + ("regressor", "equation"),
            "cov": ("time",) * (self.varying != "coefs") + ("variable", "variable2"),
            "prior_rows": ("prior", "column", "column2"),
            "prior_df": ("prior",),
            "prior_start": ("prior",),
            "kernel_weights": ("distance",),
            "residual_var": ("variable",),
            "own_lag_mean": ("variable",),
        }
        columns = pd.RangeIndex(len(labels.regressors) + len(labels.variables))
        coords = {"prior": pd.RangeIndex(priors), "distance": pd.RangeIndex(len(labels.dates))}
        return dims, labels.coords() | coords | dict.fromkeys(("column", "column2"), columns)

    def localise(self, data: Data) -> Localised:
        """The priors and the weights at the bound model's hyperparameters. Traceable."""
        priors = data.later.distributions(self.prior, data.scales, data.design.columns)
        by_distance = data.by_distance
        if by_distance is None:
            by_distance = weights.traced_profile(self.kernel, start_of(self.bandwidth), len(data.design.y))
        return Localised(priors, *jax.tree.map(jnp.asarray, (data.later.starts, data.design, by_distance)))

    def objective(self, data: Data) -> Array:
        return log_predictive(self.localise(data), self.varying, data.shape)

    def constants(self, data: Data) -> dict[str, Array]:
        sample = self.localise(data)
        kept = {
            "prior_rows": jax.vmap(lambda prior: prior.rows)(sample.priors),
            "prior_df": sample.priors.df,
            "prior_start": sample.starts,
            "kernel_weights": sample.by_distance / sample.by_distance.max(),
            "residual_var": data.scales.residual_var,
        }
        if isinstance(self.prior, Conjugate):
            kept["own_lag_mean"] = own_lag_mean(self.prior.own_lag_mean, data.scales)
        return kept

    def sampler(self, context: Context) -> Sampler | None:
        if self.varying == "both":
            return None
        build = mixed.drifting_coefs if self.varying == "coefs" else mixed.drifting_cov
        return build(lambda data: (self.localise(data), jnp.sqrt(data.scales.residual_var)), self.one_sided)

    def with_series(self, data: Data, series: Dated, exog: Values) -> Data:
        return data._replace(design=lagged(series, self.lags, bool(self.intercept), exog))

    def declare(self, data: Data, trace: Trace) -> CurrentVAR:
        """Given its coefficients and covariances the model is an ordinary VAR, but they have no prior as paths."""
        trace.improper("A KernelVAR has a prior for each date alone, and none for the paths of its parameters.")
        coefs, cov = (trace.sample(name, Custom.without_coordinates(self, jnp.zeros_like)) for name in ("coefs", "cov"))
        coefs, cov = (each.reshape(-1, *each.shape[-2:]) for each in (coefs, cov))
        return CurrentVAR(coefs, Precision.triangular(linalg.invert_lower(linalg.cholesky(cov))))

    def finish(self, estimate: Estimate) -> Estimate:
        dates, sample = estimate.coords["time"], stored_sample(estimate, self.lags, self.intercept)
        first = first_proper_row(sample, self.varying, self.one_sided, dates)
        middle, last = (sample.weights(row, self.one_sided).sum() for row in (len(dates) // 2, len(dates) - 1))
        facts = {"effective observations": f"{middle:.1f} in mid-sample, {last:.1f} at the last date"}
        estimate = dataclasses.replace(
            estimate,
            model=dataclasses.replace(self, kernel=weights.EVALUATED) if callable(self.kernel) else estimate.model,
            coords=estimate.coords | {"time": dates[first:]},
            status=estimate.status | facts,
        )
        return keep_stable(estimate, self.reduce(estimate)) if self.stable and self.varying == "cov" else estimate

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return _REDUCED_FORMS[self.varying](
            estimate, self.lags, self.intercept, bool(self.one_sided), bool(self.stable)
        )
