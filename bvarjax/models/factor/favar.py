"""The factor-augmented VAR."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.hyper import Hyper, Optimize, Sample
from bvarjax.core.marks import require_scalars
from bvarjax.core.model import Composite
from bvarjax.core.on_demand import dist
from bvarjax.core.spec import check_kind, hyper
from bvarjax.core.types import Chosen
from bvarjax.data.frequencies import Aggregation, check_aggregation
from bvarjax.models.bvar.model import BVAR
from bvarjax.models.factor.engine import _FactorModel, check_sizes
from bvarjax.models.tvp.model import TVPVAR


class FAVAR(Composite):
    """A factor-augmented VAR, for a large panel of series.

    x_it = offset_i + loadings_i' z_t + e_it, where z_t, the factors and then the observed series, follows `var`.

    Bernanke, Boivin and Eliasz (2005, doi:10.1162/0033553053327452); Koop and Korobilis (2010), (53) to (56).
    Every column of the data that is not observed belongs to the panel x, and may have missing values. Results are
    for all columns, in their own units. The prior of `var` is calibrated once, on principal components.

    Args:
        factors: The number of factors.
        observed: The columns that enter the VAR as they are, in this order. The sample is cut to their dates.
        var: A `BVAR`, or a `TVPVAR` for the TVP-FAVAR.
        method: "pca" takes principal components for the factors; "gibbs" draws them with everything else.
        slow: The series that do not respond on impact to the observed series, or a mapping from names to True and
            False. The factors are then defined so that a Cholesky shock to an observed series that is not slow
            can move the other series at once.
        error_lags: The order of an autoregression in each e_it.
        drifting_loadings: Whether offsets and loadings follow random walks.
        stochastic_noise: Whether the log standard deviation of each e_it follows a random walk.
        k_loadings: The standard deviation of a step in a standardised loading. If sampled, there is one for each
            variable of the VAR and one for the offsets.
        k_noise: The standard deviation of a step in a log standard deviation. If sampled, each series has its own.
        aggregation: As in `DFM`, for series that are not observed.

    Examples:
        >>> model = bv.FAVAR(3, observed=["tbill"], var=bv.BVAR(2), method="gibbs")
    """

    allows_missing: ClassVar[bool] = True

    factors: int
    observed: Chosen = ()
    var: BVAR | TVPVAR = dataclasses.field(default_factory=lambda: BVAR(lags=2))
    method: str = "pca"
    slow: Chosen = None
    error_lags: int = 0
    drifting_loadings: bool = False
    stochastic_noise: bool = False
    k_loadings: Hyper = hyper(default=lambda: Sample(dist.InverseGamma(2.0, 0.03), start=0.01))
    k_noise: Hyper = hyper(default=lambda: Sample(dist.HalfNormal(0.2), start=0.1))
    aggregation: Aggregation = dataclasses.field(default=None, kw_only=True)

    def check(self) -> None:
        check_sizes(self.factors, self.error_lags)
        object.__setattr__(self, "observed", _names("observed", self.observed))
        object.__setattr__(self, "slow", None if self.slow is None else _names("slow", self.slow))
        check_kind("var", self.var, BVAR, TVPVAR)
        check_aggregation(self.aggregation)
        if self.var.allows_missing:
            raise ModelError(
                "A FAVAR's var takes neither missing nor aggregation. Give aggregation to the FAVAR itself."
            )
        if getattr(self.var, "trends", None) is not None or getattr(self.var, "floor", None):
            raise ModelError("A FAVAR's var takes neither trends nor a floor.")
        if both := [name for name in self.aggregation or () if str(name) in self.observed]:
            raise ModelError(f"observed series need a value in every row, and aggregation names {both[0]!r}. Keep one.")
        check_choice("method", self.method, ("pca", "gibbs"))
        require_scalars(self, "k_loadings", "k_noise")
        for option, name in ("drifting_loadings", "k_loadings"), ("stochastic_noise", "k_noise"):
            check_choice(option, getattr(self, option), (True, False))
            if isinstance(getattr(self, name), Optimize):
                raise ModelError(f"{name}=bv.Optimize(...) is not available in this model. Use bv.Sample, or fix it.")
            if isinstance(getattr(self, name), float | np.ndarray) and not getattr(self, option):
                raise ModelError(f"{name} has no effect without {option}=True. Set that, or leave {name} out.")
        if self.drifting_loadings and self.error_lags:
            raise ModelError("drifting_loadings=True has a sampler only with error_lags=0. Choose one of the two.")

    def engine(self) -> _FactorModel:
        return _FactorModel(
            self.factors,
            self.var,
            self.method == "gibbs",
            self.error_lags,
            self.observed,
            self.slow,
            self.k_loadings if self.drifting_loadings else None,
            self.k_noise if self.stochastic_noise else None,
            self.aggregation,
        )


def _names(argument: str, value: Any) -> tuple[str, ...]:
    """Column names, from one name, any collection of them, or True and False by name."""
    if isinstance(value, Mapping) or getattr(value, "dtype", None) == np.dtype(bool) and hasattr(value, "items"):
        value = [name for name, chosen in value.items() if chosen]
    names = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if wrong := [name for name in names if isinstance(name, bool) or not isinstance(name, str | int | np.integer)]:
        raise ModelError(f"{argument} must hold column names; got {wrong[0]!r}. An array's columns are 'y1', 'y2', ...")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"{argument} names {twice[0]!r} twice. Keep one.")
    return tuple(map(str, sorted(names) if isinstance(value, set | frozenset) else names))
