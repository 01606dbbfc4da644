"""Each part's share in the integrand of the marginal likelihood, written against `core/trace.py`."""

from bvarjax.evidence import labelled  # noqa: F401  (it registers its volatilities with `whitening`)
