"""The natural conjugate prior with explicit matrices."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.design import Columns, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyper
from bvarjax.core.marks import require_numbers, require_scalars
from bvarjax.core.spec import hyper
from bvarjax.core.types import Numbers
from bvarjax.numerics import linalg, niw
from bvarjax.priors.base import NIWPrior
from bvarjax.priors.conjugate import EXOG_VAR
from bvarjax.priors.scales import Scales

_INTERCEPT_VAR = 100.0


class NormalInverseWishart(NIWPrior):
    """vec A | Σ ~ N(vec mean, Σ ⊗ tightness · var) and Σ ~ IW(scale, df) (Koop and Korobilis 2010, 2.2.2).

    A has one row per regressor (the constant, lag 1 of each variable, lag 2, ..., then exogenous) and one column
    per equation. `var` and `scale` each take a number for a multiple of the identity, a diagonal, or a whole
    matrix. Left out, they are weak and in the data's units, through each series' residual variance s².

    Args:
        mean: A number, or a (k, n) matrix.
        var: Of order k. By default 100 for the constant and 1 / s²ᵣ for the lags of variable r.
        scale: Of order n. By default diag(s²).
        df: Above n - 1. By default n + 2, which makes `scale` the prior mean of Σ.
        tightness: A factor on `var` that can be optimised or sampled. Smaller is tighter.

    Examples:
        >>> model = bv.BVAR(2, bv.priors.NormalInverseWishart(var=10.0, scale=1.0, df=5.0))
    """

    mean: Numbers = hyper(default=0.0, lower=-np.inf, tunable=False)
    var: Numbers = hyper(default=None, lower=-np.inf, tunable=False)
    scale: Numbers = hyper(default=None, lower=-np.inf, tunable=False)
    df: Numbers = hyper(default=None, tunable=False)
    tightness: Hyper = hyper(default=1.0)

    def check(self) -> None:
        require_numbers(self, "mean", "var", "scale", "df")
        require_scalars(self, "df", "tightness")
        check_covariance("var", self.var)
        check_covariance("scale", self.scale)

    def bind(self, labels: Labels, columns: Columns) -> Self:
        k, n = columns.count, columns.variables
        allowed: dict[str, list[tuple[int, ...]]] = {"mean": [(k, n)], "var": [(k,), (k, k)], "scale": [(n,), (n, n)]}
        for name, shapes in allowed.items():
            if (shape := np.shape(getattr(self, name))) not in [(), *shapes]:
                raise ModelError(
                    f"{name} must be a number or have shape {' or '.join(map(str, shapes))} for {k} regressors "
                    f"and {n} variables; got {shape}."
                )
        check_df(self.df, n)
        return self

    def distribution(self, measured: Scales, columns: Columns) -> niw.NIW:
        k, n = columns.count, columns.variables
        var = self.var
        if var is None:
            var = columns.fill(_INTERCEPT_VAR, 1 / measured.residual_var, EXOG_VAR / measured.exog_var)
        # Reversing rows and columns turns the lower Cholesky factor into an upper one, U U' = var, so R = U⁻¹.
        precision_root = linalg.invert_lower(linalg.cholesky(as_matrix(var, k)[::-1, ::-1]))[::-1, ::-1]
        precision_root /= jnp.sqrt(self.tightness)
        scale_root = linalg.cholesky(as_matrix(measured.residual_var if self.scale is None else self.scale, n)).T
        df = jnp.asarray(n + 2.0 if self.df is None else self.df)
        return niw.NIW(precision_root, precision_root @ jnp.broadcast_to(self.mean, (k, n)), scale_root, df)


def as_matrix(value: Numbers, order: int) -> Float[Array, "n n"]:
    """A matrix from itself, its diagonal, or a multiple of the identity."""
    return jnp.asarray(value) if jnp.ndim(value) == 2 else jnp.eye(order) * value


def _is_known(value: object) -> bool:
    return value is not None and not isinstance(value, jax.core.Tracer)


def check_df(df: Numbers, size: int) -> None:
    """Raise a ModelError unless an inverse Wishart of this order is proper."""
    if _is_known(df) and df <= size - 1:
        raise ModelError(f"df must be above {size - 1} for {size} variables; got {df:g}.")


def check_covariance(name: str, value: Numbers) -> None:
    """Raise a ModelError unless `as_matrix` makes a covariance of `value`."""
    if not _is_known(value):
        return
    matrix = value if np.ndim(value) > 1 else np.diag(np.atleast_1d(value))
    if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and (np.diag(matrix) > 0).all():
        sd = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(sd, sd)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 0:
            return
    raise ModelError(f"{name} must be a positive number, a positive diagonal, or a symmetric positive definite matrix.")
