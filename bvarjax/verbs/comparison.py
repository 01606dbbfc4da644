"""Comparing fitted models by marginal likelihood."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bvarjax.core import runtime
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.on_demand import special
from bvarjax.data.frequencies import spacings
from bvarjax.data.readings import Readings
from bvarjax.models.bvar.model import BVAR
from bvarjax.models.tvp.model import TVPVAR
from bvarjax.results.evidence import Evidence
from bvarjax.results.fit import Fit


@runtime.one_call
def compare(fits: Mapping[Hashable, Fit], *, seed: int = 0, effort: float = 1.0) -> pd.DataFrame:
    """The log marginal likelihood of each fit, and the posterior probability of its model under equal prior odds.

    The fits must explain the same values of the same series, in any order. Initial lags and a training sample are
    not explained, so a model that uses more of them needs data that start earlier.

    Args:
        fits: Fits by name, such as the result of `bv.fit_many`.
        seed: As in `Fit.evidence`.
        effort: As in `Fit.evidence`.

    Returns:
        One row per model: `log_marginal_likelihood`, its `standard_error`, and `probability`.

    Raises:
        DataError: If the fits differ in their dates, series or values.
        ModelError: If one has no marginal likelihood.

    References:
        Kass and Raftery (1995), Bayes factors.

    Examples:
        >>> table = bv.compare({"one": bv.fit(bv.BVAR(1), data[1:]), "two": bv.fit(bv.BVAR(2), data)})
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ModelError('fits must map names to results of bv.fit, such as {"constant": first, "drifting": second}.')
    check_samples({name: explained(fit) for name, fit in fits.items()})
    found = {}
    for name, fit in fits.items():
        try:
            found[name] = fit.evidence(seed=seed, effort=effort)
        except ModelError as error:
            raise type(error)(f"In {name!r}: {error}") from None
    return ranked(found)


def explained(fit: Fit) -> pd.DataFrame:
    """The values whose density the fit's marginal likelihood is."""
    return explained_by(fit.model, fit.data, len(fit._reduced.dates))


def explained_by(model: object, series: pd.DataFrame, dates: int) -> pd.DataFrame:
    """The values at the last dates, without any sum that reaches before the first lag."""
    last = series.iloc[-dates:]
    if not isinstance(model, BVAR | TVPVAR) or not model.allows_missing:
        return last
    spaced = spacings(series.drop(columns=list(getattr(model, "anchors", ()))), model.aggregation)
    readings = Readings.of(series, spaced).since(len(series) - dates - model.lags)
    return pd.DataFrame(readings.values[model.lags :], last.index, last.columns)


def ranked(found: Mapping[Hashable, Evidence]) -> pd.DataFrame:
    """The table of `compare`."""
    rows = [(each.value, each.standard_error) for each in found.values()]
    names = pd.Index(list(found), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, names, ["log_marginal_likelihood", "standard_error"])
    return table.assign(probability=special.softmax(table["log_marginal_likelihood"]))


def check_samples(samples: Mapping[Hashable, pd.DataFrame]) -> None:
    """Raise a DataError unless all are the same values of the same series."""
    (first, ours), *others = samples.items()
    for name, theirs in others:
        if unshared := sorted(set(ours.columns) ^ set(theirs.columns)):
            raise DataError(
                f"Only one of {first!r} and {name!r} has the series {unshared[0]!r}. Fit both to the same series."
            )
        dated = not isinstance(ours.index, pd.RangeIndex) or not isinstance(theirs.index, pd.RangeIndex)
        if len(ours) != len(theirs) or (dated and not ours.index.equals(theirs.index)):
            raise DataError(
                f"{first!r} explains {ours.index[0]} to {ours.index[-1]}, and {name!r} explains {theirs.index[0]} to "
                f"{theirs.index[-1]}. Initial lags and a training sample are left out: cut each model's data so that "
                "the same dates remain."
            )
        same = np.isclose(ours, theirs[ours.columns], rtol=1e-10, atol=0, equal_nan=True)
        if not same.all():
            row, column = np.argwhere(~same)[0]
            if np.isnan(ours.iloc[row, column] + theirs[ours.columns].iloc[row, column]):
                raise DataError(
                    f"Only one of {first!r} and {name!r} explains {ours.columns[column]!r} at {ours.index[row]}. In "
                    "the other it is missing, or is a sum that reaches before the first lag. Make it missing in both."
                )
            raise DataError(
                f"{first!r} and {name!r} have different values of {ours.columns[column]!r} at {ours.index[row]}. "
                "A marginal likelihood depends on the data's units and transformation: fit both to the same data."
            )
