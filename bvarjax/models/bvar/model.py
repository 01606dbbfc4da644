"""The VAR with constant coefficients."""

import dataclasses
from typing import Any

from jax import Array

from bvarjax.core.design import Design, Labels, check_lags
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import check_choice, check_kind
from bvarjax.models.bvar.closed_form import _ClosedFormVAR
from bvarjax.models.bvar.gibbs import _GibbsVAR, needs_gibbs, without_drift
from bvarjax.models.bvar.pandemic import _PandemicVAR
from bvarjax.models.bvar.stable import keep_stable
from bvarjax.priors.base import ClosedFormPrior
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior
from bvarjax.priors.conjugate import Conjugate
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.pandemic import Pandemic


class BVAR(Model):
    """y_t = c + A_1 y_{t-1} + ... + A_p y_{t-p} + B z_t + e_t, with normal errors.

    Args:
        lags: The number of lags, p.
        prior: A member of `bv.priors` for constant coefficients.
        volatility: A member of `bv.volatility`, or None for a constant error covariance.
        intercept: Whether to include c.
        stable: Whether to keep only the draws that are not explosive. Fewer than `num_samples` remain, and
            `Fit.mean` averages them.
    """

    lags: int
    prior: Any = dataclasses.field(default_factory=Conjugate)
    volatility: Any = None
    intercept: bool = True
    stable: bool = False

    def check(self) -> None:
        check_lags(self.lags, self.intercept)
        check_choice("stable", self.stable, (True, False))
        check_kind("volatility", self.volatility, Pandemic, Volatility, type(None))
        if self.volatility is None:
            check_kind("prior", self.prior, ClosedFormPrior, ConditionallyNormalPrior)
        else:
            role = ClosedFormPrior if isinstance(self.volatility, Pandemic) else ConditionallyNormalPrior
            check_kind(f"With volatility={type(self.volatility).__name__}, prior", self.prior, role)

    def engine(self) -> Model:
        """The model that estimates this combination of prior and volatility."""
        prior = without_drift(self.prior)
        if needs_gibbs(prior, self.volatility):
            return _GibbsVAR(self.lags, prior, self.volatility, self.intercept)
        if isinstance(self.volatility, Pandemic):
            return _PandemicVAR(self.lags, prior, self.intercept, self.volatility)
        return _ClosedFormVAR(self.lags, prior, self.intercept)

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        return self.engine().prepare(observations, padding)

    def finish(self, estimate: Estimate) -> Estimate:
        estimate = self.engine().finish(estimate)
        return keep_stable(estimate, self.reduce(estimate)) if self.stable else estimate

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return self.engine().reduce(estimate)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        if self.stable:
            raise ModelError("With stable=True the marginal likelihood has no closed form. Set stable=False.")
        return self.engine().log_marginal_likelihood(design, labels)
