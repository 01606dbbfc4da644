"""Variable selection with exact zeros."""

import dataclasses
import math

from bvarjax.core.hyper import Sample
from bvarjax.core.on_demand import dist
from bvarjax.priors.around_minnesota import Measured
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.selection import Indicators, Mixture, _Selection


def _sampled_slab() -> Minnesota:
    """The marginal likelihood without selection would average the slab's variance with the zeros."""
    own_var, cross_var = (Sample(dist.LogNormal(math.log(median), 1.0), start=median) for median in (0.2, 0.1))
    return Minnesota(own_var, cross_var)


class VariableSelection(_Selection):
    """The prior of Korobilis (2013, doi:10.1002/jae.1271): a coefficient is exactly zero unless it is included.

    Included coefficients follow `minnesota`. An own first lag whose prior mean is not zero is always included.
    The posterior's `inclusion` holds the indicators, so its mean is the inclusion probability.

    Args:
        inclusion_prob: The prior probability that a coefficient is included. It can be sampled.
        keep: Coefficients that are always included, named like `IndependentNormalWishart`'s `zeros`.
        minnesota: A `Minnesota` prior. By default its own_var and cross_var are sampled.
        scale: With `df`, the prior Σ ~ IW(scale, df); see `IndependentNormalWishart`.
        df: The degrees of freedom of that prior on Σ.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.VariableSelection(inclusion_prob=0.3))
    """

    minnesota: Minnesota = dataclasses.field(default_factory=_sampled_slab, kw_only=True)

    def mixture(self, calibrated: Measured) -> Mixture:
        mean, sd = self.minnesota.normal((), calibrated.summary)
        return Mixture(mean, None, sd)

    def init_latent(self, calibrated: Measured) -> Indicators:
        latent = super().init_latent(calibrated)
        return latent._replace(kept=latent.kept | (self.mixture(calibrated).mean != 0))
