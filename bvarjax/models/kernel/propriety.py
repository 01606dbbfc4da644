"""Whether the kernel leaves enough data at each date for the prior there."""

import numpy as np
import pandas as pd

from bvarjax.errors import ModelError
from bvarjax.models.kernel.local import Localised
from bvarjax.models.kernel.mixed import cov_prior

_SMALLEST_PIVOT = 1e-6  # of the weighted rows, relative to the whole sample's


def first_proper_row(sample: Localised, varying: str, one_sided: bool, dates: pd.Index) -> int:
    """Check that Σ has a posterior mean at every date, and that a flat prior leaves no coefficient unknown.

    Returns the first row to report. That is 0, except that the closed form with a one-sided kernel skips the leading
    dates that have too little past, as a rolling window does.
    """
    design, n = sample.design, sample.design.columns.variables
    flat = ~sample.priors.precision_root.any(axis=(1, 2))
    orthonormal = np.linalg.qr(np.column_stack([design.x, design.y])).Q if flat.any() else None
    faults = {}
    for row, number in enumerate(np.searchsorted(sample.starts, np.arange(len(dates)), side="right") - 1):
        weights = sample.weights(row, one_sided)
        df = cov_prior(sample.prior(row))[1] if flat[number] and varying == "cov" else sample.priors.df[number]
        if (flat[number] or varying != "coefs") and df + weights.sum() <= n + 1:
            faults[row] = f"weights {weights.sum():.1f} observations, and this prior needs more than {n + 1 - df:g}"
        elif flat[number] and varying != "cov":
            pivots = np.diag(np.linalg.qr(np.sqrt(weights)[:, None] * orthonormal, mode="r"))
            if np.abs(pivots).min() < _SMALLEST_PIVOT:
                faults[row] = "weights only rows whose regressors are collinear, as a dummy can make them"
    first = 0
    while one_sided and varying == "both" and first in faults and first < len(dates) - 1:
        del faults[first]
        first += 1
    for row, fault in faults.items():
        remedy = "Raise bandwidth, lower lags, or use a proper prior such as bv.priors.Conjugate()."
        raise ModelError(f"At {dates[row]} the kernel {fault}. {remedy}")
    return first
