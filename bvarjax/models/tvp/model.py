"""The VAR with drifting coefficients and stochastic volatility."""

import dataclasses
from typing import cast

from bvarjax.core.design import Design, Labels, check_lags
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.hyper import Optimize
from bvarjax.core.marks import refuse_marks
from bvarjax.core.model import Composite
from bvarjax.core.shapes import Scalar
from bvarjax.core.spec import check_kind, hyperparameters, members, with_values
from bvarjax.data.frequencies import Aggregation
from bvarjax.drift.base import Drift
from bvarjax.drift.random_walk import RandomWalk
from bvarjax.models.missing.incomplete import _Incomplete, check_missing
from bvarjax.models.tvp.drifting import KALMAN_MODELS, _Drifting
from bvarjax.models.var.assembler import _AssembledVAR
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.priors.base import ClosedFormPrior, DriftPrior
from bvarjax.priors.training_sample import TrainingSample
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.primiceri import Primiceri


class TVPVAR(Composite):
    """A VAR whose coefficients drift, after Primiceri (2005).

    y_t = c_t + A_{1,t} y_{t-1} + ... + A_{p,t} y_{t-p} + B_t z_t + e_t, with e_t ~ N(0, Σ_t).

    Args:
        lags: The number of lags, p.
        prior: A member of `bv.priors` for drifting coefficients.
        volatility: A member of `bv.volatility`, or None for a constant Σ.
        drift: A member of `bv.drift`: how the coefficients move.
        stable: Whether the VAR must be stable at every date. "multi-move" proposes whole paths and "single-move"
            one date at a time; True adds partial steps to the first, and mixes best.
        intercept: Whether to include c_t.
        tails: A member of `bv.tails`, or None for normal errors.
        missing: As in `BVAR`.
        aggregation: As in `BVAR`.

    References:
        Primiceri (2005), doi:10.1111/j.1467-937X.2005.00353.x. Del Negro and Primiceri (2015) for the order of the
        steps.

    Examples:
        >>> model = bv.TVPVAR(2, bv.priors.DataBased(), stable=True)
    """

    lags: int
    prior: DriftPrior = dataclasses.field(default_factory=TrainingSample)
    volatility: Volatility | None = dataclasses.field(default_factory=Primiceri)
    drift: Drift = dataclasses.field(default_factory=RandomWalk)
    stable: bool | str = False
    intercept: bool = True
    tails: Tails | None = dataclasses.field(default=None, kw_only=True)
    missing: str = dataclasses.field(default="trim", kw_only=True)
    aggregation: Aggregation = dataclasses.field(default=None, kw_only=True)

    def check(self) -> None:
        check_missing(self.missing, self.aggregation)
        check_lags(self.lags, self.intercept)
        check_kind("prior", self.prior, DriftPrior)
        check_kind("volatility", self.volatility, Volatility, type(None))
        check_kind("tails", self.tails, Tails, type(None))
        check_kind("drift", self.drift, Drift)
        check_choice("stable", self.stable, (False, True, "multi-move", "single-move"))
        if not self.prior.has_drift_cov and (self.stable or not self.drift.is_random_walk):
            raise ModelError(
                "bv.priors.TripleGamma() needs drift=bv.drift.RandomWalk() and stable=False. "
                "bv.priors.DataBased() works with the others."
            )
        if self.stable and self.stable not in self.drift.stable_samplers:
            laws = [cls for cls in members(Drift) if self.stable in cast(type[Drift], cls).stable_samplers]
            raise ModelError(
                f"stable={self.stable!r} has no sampler with {self.drift!r}. It has one with: "
                f"{', '.join(f'{cls.namespace}.{cls.__name__}()' for cls in laws)}."
            )
        if not self._has_kalman_likelihood:
            own = hyperparameters(self.prior).keys() - {"k_q"} if isinstance(self.prior, ClosedFormPrior) else ()
            others = with_values(self, dict.fromkeys(own))
            refuse_marks(others, Optimize, f"It needs {KALMAN_MODELS}. Use bv.Sample.")

    @property
    def allows_missing(self) -> bool:  # type: ignore[override]
        return self.missing == "estimate" or bool(self.aggregation)

    @property
    def _has_kalman_likelihood(self) -> bool:
        plain = self.volatility is None and self.tails is None and not self.stable
        return plain and self.drift.gaussian and self.prior.has_drift_cov

    def engine(self) -> _AssembledVAR:
        shape = self.lags, bool(self.intercept)
        coefs = _Drifting(self.prior, self.drift, self.stable, self._has_kalman_likelihood, *shape)
        errors = _ErrorModel(self.volatility or _Constant(), self.tails)
        return _AssembledVAR(
            *shape, coefs, errors, _Incomplete(*shape, self.aggregation) if self.allows_missing else None
        )

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Scalar:
        return self.engine().log_marginal_likelihood(design, labels)
