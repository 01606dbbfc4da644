"""What an identification supplies, and its use at one date or along a path."""

from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis.shocks import Shocks
from bvarjax.core.errors import ModelError
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import Spec, check_kind
from bvarjax.core.var import VAR


class Scheme(NamedTuple):
    """An identification bound to a fit.

    `solve` takes the VAR at a date, a random stream, and whether the date is part of a path, along which each
    draw must stay in its own place wherever it can.
    """

    names: pd.Index
    anchors: list[str]  # for each shock, the series that a unit shock moves by one
    solve: Callable[[VAR, np.random.Generator, bool], Shocks]
    one_rotation: bool = False  # whether a draw keeps the last date's rotation along a whole path


class Identification(Spec):
    """Base of the members of `bv.identify`."""

    namespace: ClassVar[str] = "bv.identify"
    orthogonal: ClassVar[bool] = True
    """Whether the shocks are uncorrelated with each other."""
    exact: ClassVar[bool] = True
    """Whether the shocks are a smooth function of the VAR's parameters alone."""

    def bind(self, reduced: ReducedForm) -> Scheme:
        """Check the names against the fit, and do the work that all dates share."""
        raise NotImplementedError


def bound(identification: Identification, reduced: ReducedForm, purpose: str | None = None) -> Scheme:
    """The scheme of what the user passed. A `purpose` names a result that needs uncorrelated shocks."""
    check_kind("identification", identification, Identification)
    if purpose and not identification.orthogonal:
        raise ModelError(
            f"{purpose} needs uncorrelated shocks, which {identification!r} does not give. "
            "Use bv.identify.Cholesky, or any other."
        )
    return identification.bind(reduced)


def shocks_at(scheme: Scheme, reduced: ReducedForm, date: int) -> tuple[VAR, Shocks]:
    """The shocks at a position in the sample, and the reduced-form draws that go with them."""
    date = int(date) % len(reduced.dates) if reduced.time_varying else 0
    var = reduced.at(date)
    try:
        shocks = scheme.solve(var, reduced.estimate.generator("identify"), False).noted()
    except ModelError as error:
        raise type(error)(f"At {reduced.dates[date]}: {error}") if reduced.time_varying else error from None
    return var.take(shocks.source), shocks


def shocks_along(
    scheme: Scheme, reduced: ReducedForm, path: Iterable[VAR], dates: pd.Index
) -> Iterator[tuple[VAR, Shocks]]:
    """The draws and shocks at each date of a path.

    With constant parameters these are the draws of `shocks_at`, and `source` applies to the whole path. With
    drifting ones there is no `source`: a draw that has no shocks at some date borrows another's coefficients
    and covariance for that date alone. Every date gets the same random numbers, so that a draw tends to keep its
    rotation for as long as that is admissible. A scheme that reads each draw's own shocks cannot borrow, so it has
    `one_rotation`, and a `source` for the whole path.
    """
    if not reduced.time_varying:
        solved = shocks_at(scheme, reduced, 0)
        if reduced.moving_mean is None:
            yield from (solved for _ in dates)
            return
        for _, var in zip(dates, path, strict=False):  # Only the intercept differs by date.
            yield solved[0]._replace(coefs=var.take(solved[1].source).coefs), solved[1]
        return
    if scheme.one_rotation:
        var, shocks = shocks_at(scheme, reduced, -1)
        rotation = np.linalg.solve(np.linalg.cholesky(var.cov), shocks.impact)
        for _, var in zip(dates, (each.take(shocks.source) for each in path), strict=False):
            yield var, shocks._replace(impact=np.linalg.cholesky(var.cov) @ rotation)
        return
    last = None
    for date, var in zip(dates, path, strict=False):
        if var is not last:
            try:
                last, shocks = var, scheme.solve(var, reduced.estimate.generator("identify"), True).noted()
            except ModelError as error:
                raise type(error)(f"At {date}: {error}") from None
            solved = var.take(shocks.source)._replace(measurement=var.measurement), shocks._replace(source=None)
        yield solved
