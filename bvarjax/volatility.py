"""`bv.volatility`."""

from bvarjax._discover import discover

globals().update(discover("bvarjax.models.volatility"))
