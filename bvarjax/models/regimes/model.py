"""The Markov-switching VAR."""

import dataclasses
from typing import Any

from bvarjax.core.design import check_lags
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.hyper import Hyper, Optimize
from bvarjax.core.marks import require_numbers, require_scalars
from bvarjax.core.model import Composite
from bvarjax.core.spec import check_kind, hyper, with_values
from bvarjax.data.frequencies import Aggregation
from bvarjax.models.missing.incomplete import _Incomplete, check_missing
from bvarjax.models.regimes.prior import _Shifts
from bvarjax.models.regimes.switching import _Switching
from bvarjax.models.var.assembler import _AssembledVAR
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.priors.minnesota import Minnesota
from bvarjax.tails.random_scale import Tails

_SWITCHES = "intercept", "lags", "cov"
_MOST_REGIMES = 20


def _loose() -> Minnesota:
    return Minnesota(own_var=0.25, cross_var=0.05, intercept_var=100.0, lag_decay=2.0, exog_var=1.0)


class RegimeVAR(Composite):
    """A VAR that switches between regimes.

    y_t = c(s_t) + A_1(s_t) y_{t-1} + ... + B z_t + e_t, with e_t ~ N(0, Σ(s_t)) and s_t a Markov chain.

    The posterior's `regime` is s_t. It counts from 0, in rising order of the first series' mean, or of its variance if
    only "cov" switches. `regime_coefs`, `regime_cov` and `transition` hold the regimes' parameters, over `state`.

    Args:
        lags: The number of lags, p.
        regimes: The number of regimes. One gives the same model without switching, for `bv.compare`.
        switching: Any of "intercept", "lags" and "cov". The effects of exogenous regressors never switch.
        intercept: Whether to include c.
        minnesota: A `Minnesota` prior for the average of the regimes' coefficients, in deviations from the sample
            means. Anything marked `Optimize` is optimised on the VAR without switching.
        intercept_shift_var: The prior variance of a regime's intercept about that average, in error variances.
        lag_shift_var: That of a regime's own first lag. Other series' lags get a quarter of it, and lag l 1 / l².
        stay: For each other regime, the Dirichlet prior of a row of the transition matrix counts this many stays.
        leave: And it counts this many moves to that regime. So staying has the mean stay / (stay + leave).
        tails: A member of `bv.tails`, or None for normal errors.
        missing: As in `BVAR`.
        aggregation: As in `BVAR`.

    References:
        Hamilton (1989), A new approach to the economic analysis of nonstationary time series and the business cycle.
        Chib (1996), Calculating posterior distributions and modal estimates in Markov mixture models.

    Examples:
        >>> model = bv.RegimeVAR(2, regimes=2, switching="cov")
    """

    lags: int
    regimes: int = 2
    switching: Any = ("intercept", "cov")
    _: dataclasses.KW_ONLY
    intercept: bool = True
    minnesota: Minnesota = dataclasses.field(default_factory=_loose)
    intercept_shift_var: Hyper = hyper(default=2.0)
    lag_shift_var: Hyper = hyper(default=0.1)
    stay: float = hyper(default=8.0, tunable=False)
    leave: float = hyper(default=2.0, tunable=False)
    tails: Tails | None = None
    missing: str = "trim"
    aggregation: Aggregation = None

    def check(self) -> None:
        check_lags(self.lags, self.intercept)
        check_integer("regimes", self.regimes, 1, _MOST_REGIMES)
        check_missing(self.missing, self.aggregation)
        check_kind("minnesota", self.minnesota, Minnesota)
        check_kind("tails", self.tails, Tails, type(None))
        require_numbers(self, "stay", "leave")
        require_scalars(self, "intercept_shift_var", "lag_shift_var", "stay", "leave")
        given = tuple(self.switching) if isinstance(self.switching, tuple | set | frozenset) else (self.switching,)
        for name in given:
            check_choice("switching", name, _SWITCHES)
        if not given:
            raise ModelError('switching is empty. Name at least one of "intercept", "lags" and "cov".')
        if "intercept" in given and not self.intercept:
            raise ModelError('With intercept=False there is no intercept to switch. Take "intercept" out of switching.')
        object.__setattr__(self, "switching", tuple(name for name in _SWITCHES if name in given))
        for name in ("intercept_shift_var", "lag_shift_var"):
            if isinstance(mark := getattr(self, name), Optimize) and not mark.exact:
                raise ModelError(f"{name} has no closed form to optimise. Use bv.Sample, or give it a value.")

    @property
    def allows_missing(self) -> bool:  # type: ignore[override]
        return self.missing == "estimate" or bool(self.aggregation)

    def engine(self) -> _AssembledVAR:
        switching = self.switching if self.regimes > 1 else ()
        prior = _Shifts(
            self.regimes,
            switching,
            self.intercept_shift_var if "intercept" in switching else None,
            self.lag_shift_var if "lags" in switching else None,
            minnesota=with_values(self.minnesota, {"k_q": None}),
        )
        coefs, errors = _Switching(prior, self.stay, self.leave), _ErrorModel(None, self.tails, scales_only=True)
        observation = _Incomplete(self.lags, bool(self.intercept), self.aggregation) if self.allows_missing else None
        return _AssembledVAR(self.lags, bool(self.intercept), coefs, errors, observation)
