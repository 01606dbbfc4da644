"""Whether the kernel leaves enough data at each date for the prior there."""

import numpy as np
import pandas as pd

from bvarjax.core.errors import ModelError
from bvarjax.models.kernel.local import Localised

_SMALLEST_EIGENVALUE = 1e-12  # of the weighted cross-products, relative to the whole sample's


def first_proper_row(sample: Localised, varying: str, one_sided: bool, dates: pd.Index) -> int:
    """Check that Σ has a posterior mean at every date, and that a flat prior leaves no coefficient unknown.

    Returns the first row to report. That is 0, except that the closed form with a one-sided kernel skips the leading
    dates that have too little past, as a rolling window does.
    """
    design, rows = sample.design, np.arange(len(dates))
    numbers = np.searchsorted(sample.starts, rows, side="right") - 1
    flat = ~sample.priors.precision_root.any(axis=(1, 2))[numbers]
    needed = design.columns.variables + 1 - sample.priors.df[numbers] - (varying == "cov") * flat * design.columns.count
    counted, collinear = np.empty(len(rows)), np.zeros(len(rows), bool)
    basis = np.linalg.qr(np.column_stack([design.x, design.y])).Q if varying != "cov" and flat.any() else None
    for row in rows:
        weights = sample.weights(row, one_sided)
        counted[row] = weights.sum()
        if basis is not None and flat[row]:
            collinear[row] = np.linalg.eigvalsh((weights * basis.T) @ basis)[0] < _SMALLEST_EIGENVALUE
    short = (counted <= needed) & (flat | (varying != "coefs"))
    faulty = short | collinear
    first = int(faulty.argmin()) if one_sided and varying == "both" else 0
    if faulty[first:].any():
        row = first + faulty[first:].argmax()
        fault = f"weights {counted[row]:.1f} observations, and this prior needs more than {needed[row]:g}"
        fault = fault if short[row] else "weights only rows in which the series are collinear, as a dummy can make them"
        remedy = "Raise bandwidth, lower lags, or use a proper prior such as bv.priors.Conjugate()."
        raise ModelError(f"At {dates[row]} the kernel {fault}. {remedy}")
    return first
