"""`bv.drift`."""

from bvarjax._discover import discover

globals().update(discover("bvarjax.models.drift"))
