"""Primiceri's prior for drifting coefficients, calibrated on the first years of the data."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import DataError, check_integer
from bvarjax.core.groups import check_groups
from bvarjax.core.hyper import Hyper
from bvarjax.core.spec import hyper
from bvarjax.core.types import Chosen
from bvarjax.data.collinearity import dependence, independent
from bvarjax.drift.covariance import Law, sampled_scale
from bvarjax.numerics import niw
from bvarjax.priors.base import Calibration, DriftPrior
from bvarjax.priors.conjugate import EXOG_VAR
from bvarjax.priors.scales import exog_basis, scales

_ALTERNATIVE = "or use bv.priors.DataBased(), which needs no training sample."


class TrainingSample(DriftPrior):
    """The prior of Primiceri (2005): least squares on a training sample, which estimation then leaves out.

    β_0 ~ N(OLS, 4 V) and Q ~ IW(k_q² ν V, ν), where V is the sampling variance of OLS and ν is `size`, raised to
    m + 2 when there are more coefficients m than that allows.

    An exogenous regressor that the training sample says nothing of, such as a dummy that switches on later, starts
    from a wide prior around zero. It drifts as if that sample had seen it vary as it does over all dates.

    Args:
        size: The number of observations in the training sample, after the initial lags.
        k_q: The scale of drift. Primiceri fixed it at 0.01.
        groups: Gives k_q one value per group of coefficients: "intercept" (intercepts against the rest),
            "equation", or a mapping from a group's name to its regressors ("const"), equations ("gdp") or
            single coefficients ("gdp:rate.l1").

    Examples:
        >>> model = bv.TVPVAR(2, bv.priors.TrainingSample(size=40, k_q=0.01))
    """

    size: int = 40
    k_q: Hyper = hyper(default=sampled_scale)
    groups: Chosen = None

    def check(self) -> None:
        check_integer("size", self.size)
        check_groups(self.groups)

    def training_rows(self, design: Design, labels: Labels) -> int:
        columns = design.columns
        if self.size < (needed := columns.count + columns.variables + 1):
            raise DataError(
                f"A training sample of size={self.size} is too short for {columns.count} regressors and "
                f"{columns.variables} equations: it needs {needed} observations ({needed + columns.lags} rows "
                f"with the lags). Raise size, {_ALTERNATIVE}"
            )
        if len(design.y) < self.size + 2:
            raise DataError(
                f"The data have {len(design.y) + columns.lags} rows; lags={columns.lags} and a training sample of "
                f"size={self.size} need at least {self.size + columns.lags + 2}. Lower size, {_ALTERNATIVE}"
            )
        return self.size

    def check_training(self, design: Design, labels: Labels) -> None:
        rows, names = np.column_stack([design.x, design.y])[: self.size], labels.regressors.append(labels.variables)
        exog, seen = slice(design.columns.lagged.stop, design.columns.count), np.ones(len(names), bool)
        seen[exog] = independent(rows[:, exog], design.columns.intercept)
        if found := dependence(rows[:, seen], names[seen]):
            raise DataError(
                f"{found[0]!r} is constant or collinear in the training sample, which ends at "
                f"{labels.dates[self.size - 1]}. Raise size, {_ALTERNATIVE}"
            )

    def calibrate(self, design: Design) -> Calibration:
        mean, cov_root, root = self._least_squares(design, self.size)
        start_root = self._least_squares(design, 4 / EXOG_VAR)[2] if design.columns.exog else root
        df = jnp.asarray(max(self.size, len(root) + 2), float)
        law = Law(mean.T.ravel(), 2 * start_root, jnp.sqrt(df) * root, df)
        return Calibration(law, Anchor(cov_root @ cov_root.T, jnp.asarray(self.size, float)))

    def _least_squares(self, design: Design, worth: float) -> tuple[Array, Array, Array]:
        """The training sample's coefficients, and the roots of its error covariance and of V.

        Each regressor that the sample says nothing of gets a row that is `worth` so many dates. The row sets its
        coefficient to zero, and leaves the fit of the others as it is.
        """
        training, columns = design.rows(0, self.size), design.columns
        rows = jnp.concatenate([training.x, training.y], axis=1)
        if columns.exog:
            unseen = ~exog_basis(training, columns.intercept).any(axis=0)
            weights = unseen * jnp.sqrt(worth * scales(design).exog_var)
            rows = jnp.vstack([rows, weights[:, None] * np.eye(columns.exog, rows.shape[1], columns.lagged.stop)])
        ols = niw.moments(niw.from_factor(niw.compress(rows), columns.count, jnp.asarray(self.size)))
        cov_root = ols.scale_root / np.sqrt(self.size)
        return ols.mean, cov_root, jnp.kron(cov_root, niw.compress(ols.var_root.T).T)

    def law(self, state: tuple[()], calibrated: Law) -> Law:
        return calibrated
