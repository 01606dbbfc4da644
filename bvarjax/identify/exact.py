"""Identifications that follow from the VAR's parameters by a formula."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from bvarjax.analysis.long_run import long_run_multiplier
from bvarjax.analysis.resampling import resample
from bvarjax.analysis.selection import positions
from bvarjax.analysis.shocks import Shocks
from bvarjax.core.errors import DrawsError, ModelError
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.identify.base import Identification, Scheme
from bvarjax.numerics import stability


class Cholesky(Identification):
    """Recursive shocks: each has no effect on impact on the variables ordered before its own.

    Args:
        order: All of the VAR's variables, the slowest to react first. By default, the order of the data.

    References:
        Sims (1980), Macroeconomics and reality, Econometrica 48.

    Examples:
        >>> responses = fit.irf(8, bv.identify.Cholesky(["unemployment", "inflation", "tbill"]))
    """

    order: Sequence[str] | None = None

    def bind(self, reduced: ReducedForm) -> Scheme:
        order = _order(reduced.variables, self.order)

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            return Shocks(_recursive(var.cov, order), {})

        return Scheme(reduced.variables, list(reduced.variables), solve)


class Generalized(Identification):
    """The shocks of Pesaran and Shin (1998): one error moves, and the others follow by their correlation.

    The impact of shock j is Σ e_j / √Σ_jj, whatever the order of the variables. The shocks are correlated, so
    variance shares are rescaled to sum to one, and there is no historical decomposition.

    Examples:
        >>> shares = fit.fevd(8, bv.identify.Generalized())
    """

    orthogonal: ClassVar[bool] = False

    def bind(self, reduced: ReducedForm) -> Scheme:
        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            return Shocks(var.cov / np.sqrt(np.einsum("dii->di", var.cov))[:, None], {})

        return Scheme(reduced.variables, list(reduced.variables), solve)


class LongRun(Identification):
    """The shocks of Blanchard and Quah (1989): recursive in their cumulated effect at the infinite horizon.

    Each shock leaves the running sum of earlier variables unchanged in the long run, and raises that of its
    own. Unstable draws have no long run, and are left out.

    Args:
        order: All of the VAR's variables. By default, the order of the data.

    Examples:
        >>> responses = fit.irf(8, bv.identify.LongRun())
    """

    order: Sequence[str] | None = None

    def bind(self, reduced: ReducedForm) -> Scheme:
        order = _order(reduced.variables, self.order)

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            stable = stable_draws(var)
            source = None if stable.all() else resample(stable, generator)
            var = var.take(source)
            root = np.linalg.cholesky(var.cov)
            # The QR factors of the long-run effects avoid squaring them, which loses digits near a unit root.
            rotation, triangle = np.linalg.qr((long_run_multiplier(var) @ root)[:, order].mT)
            impact = root @ (rotation * np.sign(np.einsum("dii->di", triangle))[:, None])
            return Shocks(impact[..., np.argsort(order)], {"unstable draws": int((~stable).sum())}, source)

        return Scheme(reduced.variables, list(reduced.variables), solve)


def stable_draws(var: VAR) -> np.ndarray:
    """Which draws are stable. A ModelError if none is."""
    if not (stable := stability.stable_draws(var)).any():
        raise DrawsError("No draw is stable, so the VAR has no long run. Difference the trending series.")
    return stable


def _order(variables: pd.Index, names: Sequence[str] | None) -> np.ndarray:
    order = positions(variables, names, "order")
    if len(order) < len(variables):
        raise ModelError(f"order leaves out {variables.delete(order)[0]!r}. List every variable of the VAR.")
    return order


def _recursive(cov: np.ndarray, order: np.ndarray) -> np.ndarray:
    back = np.argsort(order)
    return np.linalg.cholesky(cov[:, order[:, None], order])[:, back[:, None], back]
