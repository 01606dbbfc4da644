"""The dynamic factor model."""

import dataclasses
from typing import ClassVar

from bvarjax.core.design import MAX_LAGS
from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.model import Composite
from bvarjax.data.frequencies import Aggregation, check_aggregation
from bvarjax.models.bvar.model import BVAR
from bvarjax.models.factor.engine import _FactorModel, check_sizes
from bvarjax.models.factor.static import _Static
from bvarjax.priors.base import ClosedFormPrior
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior
from bvarjax.priors.conjugate import Conjugate
from bvarjax.tails.random_scale import Tails


class DFM(Composite):
    """A dynamic factor model, for a large panel of series.

    x_it = offset_i + loadings_i' f_t + e_it, where the latent factors f_t follow a VAR and each e_it an AR.

    Koop and Korobilis (2010), (49) and (50). The data may have missing values. The factors are identified by the
    weights w_j of the standardised data's principal components: factor j is the common component of w_j' x_t.
    That fixes their mean, scale, sign and rotation, whatever the order of the series.

    Args:
        factors: The number of factors.
        lags: The order of their VAR. With 0 they are independent over time: the static model.
        error_lags: The order of each idiosyncratic autoregression.
        prior: The VAR's prior, as in `BVAR`. It is calibrated once, on the principal components.
        aggregation: As in `BVAR`. Such a series has a latent value, with its own noise, in every row
            (Mariano and Murasawa 2003, doi:10.1002/jae.695).
        tails: A member of `bv.tails`, for the errors of the factors' VAR.

    Examples:
        >>> model = bv.DFM(factors=2, lags=1, error_lags=1)
    """

    allows_missing: ClassVar[bool] = True

    factors: int
    lags: int
    error_lags: int = 0
    prior: ClosedFormPrior | ConditionallyNormalPrior = dataclasses.field(default_factory=Conjugate)
    aggregation: Aggregation = dataclasses.field(default=None, kw_only=True)
    tails: Tails | None = dataclasses.field(default=None, kw_only=True)

    def check(self) -> None:
        check_aggregation(self.aggregation)
        check_sizes(self.factors, self.error_lags)
        check_integer("lags", self.lags, 0, MAX_LAGS)
        if not self.lags and self.prior != Conjugate():
            raise ModelError("prior is that of the factors' VAR, and lags=0 has none. Raise lags, or leave prior out.")
        if not self.lags and self.tails is not None:
            raise ModelError("tails are those of the factors' VAR, and lags=0 has none. Raise lags, or drop tails.")
        self.engine()

    def engine(self) -> _FactorModel:
        var = BVAR(self.lags, self.prior, tails=self.tails) if self.lags else _Static()
        return _FactorModel(self.factors, var, latent=True, error_lags=self.error_lags, aggregation=self.aggregation)
