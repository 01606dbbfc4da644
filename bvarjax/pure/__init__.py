"""Every model as pure functions of arrays, which compose with `jit`, `vmap`, `grad` and `scan`."""

from bvarjax.pure.binding import bind
from bvarjax.pure.bound import BoundVAR
from bvarjax.pure.posterior import Posterior

__all__ = ["BoundVAR", "Posterior", "bind"]
