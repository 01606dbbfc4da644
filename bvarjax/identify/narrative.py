"""Narrative restrictions, and their importance weights (Antolín-Díaz and Rubio-Ramírez 2018).

With w_t the Cholesky shocks of a draw, structural shock j at date t is q_j' w_t. A restriction on the shocks
truncates the likelihood, which divides it by ω: the chance that standard normal shocks would meet the restriction,
given that draw's responses. So a rotation that meets it has the weight 1 / ω.
"""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bvarjax.analysis.history import errors, sample_path
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shock_effects import effects
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import Spec
from bvarjax.core.types import Dates, Names
from bvarjax.core.var import chunks
from bvarjax.data.observations import locate

_HITS = 32  # Simulate until this many meet the events: the number of tries then estimates 1 / ω without bias.
_MOST_SIMULATIONS = 2**18


class Event(Spec):
    """What is known of a shock at a date, for the `narrative` of `Signs`.

    Args:
        shock: One of the shocks that `Signs` names.
        date: A date, or `slice(first, last)` or a pair for a stretch that includes both ends.
        sign: "+" or "-": the shock's sign at each of those dates.
        variable: The series that `contribution` is about.
        contribution: The shock's part in that series' unexpected change over those dates, in absolute value:
            "largest" or "smallest" of all the shocks', or "overwhelming", above the sum of the others'.

    References:
        Antolín-Díaz and Rubio-Ramírez (2018), Narrative sign restrictions for SVARs, doi:10.1257/aer.20161852.

    Examples:
        >>> volcker = bv.identify.Event("policy", "1980Q4", "+", variable="tbill", contribution="overwhelming")
        >>> signs = bv.identify.Signs({"policy": {"tbill": "+", "inflation": "-"}}, narrative=[volcker])
        >>> responses = fit.irf(8, signs)
    """

    namespace: ClassVar[str] = "bv.identify"

    shock: str
    date: Dates
    sign: str | int | None = None
    variable: str | None = None
    contribution: str | None = None

    def check(self) -> None:
        date: Any = self.date
        ends = (date.start, date.stop) if isinstance(date, slice) and date.step is None else date
        ends = ends if isinstance(ends, tuple) else (ends, ends)
        if len(ends) != 2 or any(end is None or isinstance(end, slice) for end in ends):
            raise ModelError(f"date must be one date, or the first and last of a stretch; got {date!r}.")
        ends = tuple(str(end) if hasattr(end, "year") else end for end in ends)  # Text prints as code.
        object.__setattr__(self, "date", ends[0] if ends[0] == ends[1] else ends)
        check_choice("sign", self.sign, ("+", "-", 1, -1, None))
        check_choice("contribution", self.contribution, ("largest", "overwhelming", "smallest", None))
        if (self.variable is None) != (self.contribution is None):
            raise ModelError(f"{self!r} needs both variable and contribution, or neither.")
        if self.sign is None and self.contribution is None:
            raise ModelError(f"{self!r} restricts nothing. Give a sign, or a variable and a contribution.")


class _Sign(NamedTuple):
    shock: int
    date: int
    sign: int


class _Share(NamedTuple):
    shock: int
    dates: range
    kind: str
    effects: np.ndarray  # of each date's Cholesky shocks on the series at the last, (draw, date, n)

    def holds(self, responses: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """For the responses to all structural shocks and their values, both (..., date, n)."""
        sizes = np.abs(np.einsum("...tj,...tj->...j", responses, shocks))
        own, others = sizes[..., self.shock], np.delete(sizes, self.shock, axis=-1)
        if self.kind == "smallest":
            return own < others.min(axis=-1, initial=np.inf)
        return own > (others.max(axis=-1, initial=0.0) if self.kind == "largest" else others.sum(axis=-1))


class Narrative:
    """Events bound to a fit. `order` gives each named shock its column among the rotations'."""

    def __init__(self, events: Sequence[Event], reduced: ReducedForm, order: list[str], cumulate: Names) -> None:
        signs: dict[_Sign, str] = {}
        shares: list[tuple[_Share, str]] = []
        for event in events:
            dates, shock = _positions(event, reduced), order.index(event.shock)
            for date in dates if event.sign else ():
                sign = _Sign(shock, date, 1 if event.sign in ("+", 1) else -1)
                signs[sign] = (
                    f"shock {event.shock!r} is {'positive' if sign.sign > 0 else 'negative'} at {reduced.dates[date]}"
                )
                if other := signs.get(sign._replace(sign=-sign.sign)):
                    raise ModelError(f"narrative says both that {other} and that {signs[sign]}. Keep one.")
            if event.contribution:
                shares.append(_share(event, reduced, shock, dates, cumulate))
        self.signs, self.shares = list(signs), [share for share, _ in shares]
        self.labels = [*signs.values(), *(label for _, label in shares)]
        _check_shares(events, reduced)
        history, exog, self._shocks = reduced.history(), reduced.exog(), {}
        dates_used = sorted({sign.date for sign in signs}.union(*(share.dates for share in self.shares)))
        for date, var in zip(dates_used, sample_path(reduced, dates_used), strict=True):
            error = errors(var, history, exog, date)[..., None]
            self._shocks[date] = np.linalg.solve(np.linalg.cholesky(var.cov), error)[..., 0]

    def judge(
        self, draws: np.ndarray, rotations: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which events hold for each rotation (n, shock) of these draws, and -log ω up to a constant where all do."""
        if self.shares:  # The shocks without a name compete too. They are uniform, given the others.
            rest = generator.standard_normal((*rotations.shape[:2], rotations.shape[1] - rotations.shape[2]))
            rest = np.linalg.qr(np.concatenate([rotations, rest], axis=-1)).Q[..., rotations.shape[2] :]
            rotations = np.concatenate([rotations, rest], axis=-1)
        shocks = {date: (values[draws, None] @ rotations)[:, 0] for date, values in self._shocks.items()}
        responses = [share.effects[draws] @ rotations for share in self.shares]
        held = [sign.sign * shocks[sign.date][:, sign.shock] > 0 for sign in self.signs]
        for share, response in zip(self.shares, responses, strict=True):
            held.append(share.holds(response, np.stack([shocks[date] for date in share.dates], axis=1)))
        kept, log_weights = np.all(held, axis=0), np.zeros(len(draws))
        for episode in self._episodes():
            own = [(self.shares[i], responses[i][kept]) for i in episode]
            log_weights[kept] += np.log(self._odds(own, generator))
        return np.column_stack(held), log_weights

    def _episodes(self) -> list[list[int]]:
        """The contributions in groups that share no date. ω is the product of theirs."""
        groups: list[list[int]] = []
        for i in sorted(range(len(self.shares)), key=lambda i: self.shares[i].dates[0]):
            if not groups or self.shares[i].dates[0] > max(self.shares[j].dates[-1] for j in groups[-1]):
                groups.append([])
            groups[-1].append(i)
        return groups

    def _odds(self, shares: list[tuple[_Share, np.ndarray]], generator: np.random.Generator) -> np.ndarray:
        """1 / ω for each rotation, given the restricted signs, whose own chance is the same for all."""
        first, stop = shares[0][0].dates[0], max(share.dates.stop for share, _ in shares)
        count, _, size = shares[0][1].shape
        hits, used, active, done = np.zeros(count), np.zeros(count), np.arange(count), 0
        while len(active) and done < _MOST_SIMULATIONS:
            batch = min(max(done, 2 * _HITS), 8192)
            for part in chunks(len(active), 3 * batch * (stop - first) * size):
                rows = active[part]
                shocks = generator.standard_normal((len(rows), batch, stop - first, size))
                for shock, date, sign in (sign for sign in self.signs if first <= sign.date < stop):
                    shocks[:, :, date - first, shock] = sign * np.abs(shocks[:, :, date - first, shock])
                met = [s.holds(r[rows, None], shocks[:, :, np.array(s.dates) - first]) for s, r in shares]
                total = hits[rows, None] + np.cumsum(np.all(met, axis=0), axis=1)
                used[rows] += np.minimum((total < _HITS).sum(axis=1) + 1, batch)
                hits[rows] = np.minimum(total[:, -1], _HITS)
            active, done = active[hits[active] < _HITS], done + batch
        return used / np.maximum(hits, 1)


def _positions(event: Event, reduced: ReducedForm) -> range:
    ends = event.date if isinstance(event.date, tuple) else (event.date, event.date)
    argument = f"In {event!r}, date"
    first, last = locate(reduced.dates, ends[0], argument), locate(reduced.dates, ends[1], argument, "end")
    if first > last:
        raise ModelError(f"The dates of {event!r} end before they start. Swap them.")
    return range(first, last + 1)


def _share(event: Event, reduced: ReducedForm, shock: int, dates: range, cumulate: Names) -> tuple[_Share, str]:
    selection = Selection(reduced, [event.variable], f"{event!r}")
    weights = np.eye(len(dates))[-1]
    for _ in range(selection.sums(cumulate).item()):
        weights = np.cumsum(weights[::-1])[::-1]
    found = effects(list(sample_path(reduced, dates)), selection, weights[:, None])
    first, last = reduced.dates[dates[0]], reduced.dates[dates[-1]]
    when = f"at {first}" if first == last else f"from {first} to {last}"
    label = f"shock {event.shock!r} makes the {event.contribution} contribution to {event.variable!r} {when}"
    return _Share(shock, dates, str(event.contribution), found), label


def _check_shares(events: Sequence[Event], reduced: ReducedForm) -> None:
    """Refuse two shocks in one rank, or one shock in two, for the same series and dates."""
    for one, other in itertools.combinations([event for event in events if event.contribution], 2):
        same = one.variable == other.variable and _positions(one, reduced) == _positions(other, reduced)
        same_rank = (one.contribution == "smallest") == (other.contribution == "smallest")
        if same and same_rank != (one.shock == other.shock):
            raise ModelError(f"{one!r} contradicts {other!r}. Keep one.")
