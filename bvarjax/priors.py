"""`bv.priors`."""

from bvarjax._discover import discover

globals().update(discover("bvarjax.models.priors"))
