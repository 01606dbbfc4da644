"""The VAR with constant coefficients."""

import dataclasses
from typing import Any, cast

from jax import Array

from bvarjax.core.design import Design, Labels, check_lags
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Composite
from bvarjax.core.spec import check_kind, with_values
from bvarjax.data.frequencies import Aggregation
from bvarjax.models.bvar.burst import _Burst
from bvarjax.models.bvar.closed_form import _ClosedForm
from bvarjax.models.bvar.gibbs import _ConditionallyNormal
from bvarjax.models.bvar.separate_scales import _SeparateScales
from bvarjax.models.bvar.stable import keep_stable
from bvarjax.models.missing.floor import Floor, _Censored, check_floor
from bvarjax.models.missing.incomplete import _Incomplete, check_missing
from bvarjax.models.trends.slot import _RandomWalks
from bvarjax.models.trends.trends import Trends
from bvarjax.models.var.assembler import _AssembledVAR
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import _Coefficients
from bvarjax.priors.base import ClosedFormPrior
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior
from bvarjax.priors.conjugate import Conjugate
from bvarjax.tails.base import KnownScale
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Volatility


class BVAR(Composite):
    """A Bayesian VAR with constant coefficients.

    y_t = c + A_1 y_{t-1} + ... + A_p y_{t-p} + B z_t + e_t.

    Args:
        lags: The number of lags, p.
        prior: A member of `bv.priors` for constant coefficients.
        volatility: A member of `bv.volatility`, or None for a constant error covariance.
        intercept: Whether to include c.
        stable: Whether to keep only the draws that are not explosive. Fewer than `num_samples` remain, and
            `Fit.mean` averages them.
        tails: A member of `bv.tails`, or None for normal errors.
        missing: "trim" cuts the sample to the dates at which every series is observed, and refuses a gap. "estimate"
            keeps every date, and draws the missing values with everything else.
        aggregation: For each series of lower frequency than the rows, how it follows from a latent value in every
            row: "last", "mean", "sum", or "growth" for the log growth of a mean, whose weights over five months are
            (1, 2, 3, 2, 1) / 3. It implies missing="estimate".
        trends: A `bv.Trends`, whose random walks take the place of c. The VAR then describes the rest.
        floor: For some series, the number at or below which they are censored, as in {"rate": 0.25}. The VAR describes
            their shadow values, which `Fit.imputed` shows. Forecasts report the larger of those and the floor.

    References:
        Koop and Korobilis (2010), Bayesian multivariate time series methods for empirical macroeconomics,
        doi:10.1561/0800000013. Schorfheide and Song (2015), Real-time forecasting with a mixed-frequency VAR.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.CogleySargent())
    """

    lags: int
    prior: ClosedFormPrior | ConditionallyNormalPrior = dataclasses.field(default_factory=Conjugate)
    volatility: Volatility | KnownScale | None = None
    intercept: bool = True
    stable: bool = False
    _: dataclasses.KW_ONLY
    tails: Tails | None = None
    missing: str = "trim"
    aggregation: Aggregation = None
    trends: Trends | None = None
    floor: Floor = None

    def check(self) -> None:
        check_missing(self.missing, self.aggregation)
        check_floor(self.floor, self.aggregation)
        check_kind("trends", self.trends, Trends, type(None))
        check_lags(self.lags, self.intercept)
        check_choice("stable", self.stable, (True, False))
        check_kind("volatility", self.volatility, KnownScale, Volatility, type(None))
        check_kind("tails", self.tails, Tails, type(None))
        if self._scale is not None or self.volatility is None or self._common is not None:
            check_kind("prior", self.prior, ClosedFormPrior, ConditionallyNormalPrior)
        else:
            check_kind(f"With volatility={type(self.volatility).__name__}, prior", self.prior, ConditionallyNormalPrior)
        if (self.stable or self.trends is not None) and getattr(self.prior, "has_unit_roots", False):
            remedy = "Set stable=False." if self.stable else "The VAR about trends must be, so leave out trends."
            raise ModelError(f"Cointegrated imposes unit roots, so no draw is stable. {remedy}")
        if self._separate and self._closed and not cast(ClosedFormPrior, self.prior).kronecker:
            raise ModelError(
                f"Here {type(self.prior).__name__} needs one scale for all series. Set common=True in tails, or use "
                "bv.priors.Conjugate()."
            )

    @property
    def _scale(self) -> KnownScale | None:
        return self.volatility if isinstance(self.volatility, KnownScale) else None

    @property
    def _common(self) -> Volatility | None:
        return None if self.volatility is None else self.volatility.scale_only()

    @property
    def _separate(self) -> bool:
        return self.tails is not None and not self.tails.shared

    @property
    def _closed(self) -> bool:
        """Whether the prior acts as a closed form. One that has both roles takes the other for any random scale."""
        if not isinstance(self.prior, ConditionallyNormalPrior):
            return True
        no_random_scale = self._scale is not None or (self.volatility is None and self.tails is None)
        return isinstance(self.prior, ClosedFormPrior) and no_random_scale

    @property
    def allows_missing(self) -> bool:  # type: ignore[override]
        return self.missing == "estimate" or bool(self.aggregation) or bool(self.anchors)

    @property
    def anchors(self) -> tuple[str, ...]:
        """The columns of the data that measure trends. They are not among the VAR's series, and are not forecast."""
        return () if self.trends is None else self.trends.columns

    def engine(self) -> _AssembledVAR:
        prior: Any = with_values(self.prior, {"k_q": None})  # Minnesota has a scale of drift, for a TVP-VAR.
        if self._closed:
            errors = _ErrorModel(self._common, self.tails, scales_only=True)
            kind, cov_name = (
                _SeparateScales if self._separate else _ClosedForm,
                "cov" if self.volatility is None else "base_cov",
            )
            coefs: _Coefficients = kind(prior, self._scale, not errors.empty, cov_name)
        else:
            volatility = cast(Volatility, self.volatility) if self._scale is None else _Burst.of(self._scale)
            coefs, errors = _ConditionallyNormal(prior), _ErrorModel(volatility, self.tails)
        intercept, mean = bool(self.intercept) and self.trends is None, None
        if self.trends is not None:
            mean = _RandomWalks(self.trends, self.lags, bool(self.intercept))
        given = self.lags, intercept, self.aggregation, self.trends is not None and self.trends.loadings is not None
        observation = _Incomplete(*given) if self.allows_missing else None
        if self.floor:
            observation = _Censored(*given, self.floor)
        return _AssembledVAR(self.lags, intercept, coefs, errors, observation, mean)

    def finish(self, estimate: Estimate) -> Estimate:
        estimate = self.engine().finish(estimate)
        return keep_stable(estimate, self.reduce(estimate)) if self.stable else estimate

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        if self.stable:
            raise ModelError("With stable=True the marginal likelihood has no closed form. Set stable=False.")
        if self.trends is not None or self.floor:
            raise ModelError("With trends or a floor the marginal likelihood has no closed form. Use fit.evidence().")
        return self.engine().log_marginal_likelihood(design, labels)
