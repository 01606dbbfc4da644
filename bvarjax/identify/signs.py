"""Sign and zero restrictions, as the user writes them."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bvarjax.analysis.resampling import effective_size, resample
from bvarjax.analysis.selection import Selection, listed
from bvarjax.analysis.shocks import Shocks
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import check_kind
from bvarjax.core.types import Names
from bvarjax.core.var import VAR
from bvarjax.identify.base import Identification, Scheme
from bvarjax.identify.narrative import Event, Narrative
from bvarjax.identify.ratio import Ratio
from bvarjax.identify.rotations import LONG_RUN, Restricted, Restriction
from bvarjax.identify.search import search

_SIGNS = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}
_LAST_HORIZON = 1000
_EXAMPLE = '{"monetary": {"tbill": "+", "inflation": "-", "gdp": 0}}'


class Signs(Identification):
    """Sign and zero restrictions on responses (Arias, Rubio-Ramírez and Waggoner 2018, doi:10.3982/ECTA14468).

    Rotations are drawn uniformly among those that meet the zeros, and kept if they meet the signs; where hardly any do,
    they are drawn inside the signs and weighted. Every
    reduced-form draw gets the same number of tries, and is then resampled in proportion to the importance
    weights of the rotations that it kept. The result's `diagnostics` give the acceptance rate and the effective
    number of draws.

    Args:
        restrictions: For each shock, a mapping from variables to "+", "-" or 0. In place of a sign may stand a
            mapping from horizons to signs, as in `{0: 0, "1-4": "-", "long": 0}`, where "long" is the cumulated
            response at the infinite horizon. Shocks that are not named stay unidentified.
        horizons: Where a bare "+" or "-" holds: a list, or a number for all horizons from 0 to it. A bare 0
            holds on impact only.
        cumulate: The variables whose running sums are restricted, as for `Fit.irf`.
        tries: The most rotations to try for each reduced-form draw.
        reweight: Whether the restrictions also inform the reduced form, as in the paper. With False, each draw
            that admits any rotation counts once, so the reduced-form posterior is unchanged where they all do.
        narrative: `Event`s: what is known of the shocks at given dates. A shock whose sign one gives needs no other.
        bounds: `Ratio`s: ranges for ratios of responses.
        standardize: Whether the importance weights of zero restrictions measure each variable in standard deviations
            of its error, so that results do not depend on the units. With False they use the data's own units, as
            in the paper. Without zeros it changes nothing.

    Examples:
        >>> signs = bv.identify.Signs({"policy": {"tbill": "+", "inflation": "-"}}, horizons=1)
        >>> responses = fit.irf(8, signs)
    """

    restrictions: Mapping[str, Mapping[str, Any]]
    horizons: int | Sequence[int] = 0
    cumulate: Names = False
    tries: int = 1000
    reweight: bool = True
    narrative: Sequence[Event] = ()
    bounds: Sequence[Ratio] = ()
    standardize: bool = True

    exact: ClassVar[bool] = False

    def check(self) -> None:
        check_integer("tries", self.tries, 1, 10**7)
        check_choice("reweight", self.reweight, (True, False))
        check_choice("standardize", self.standardize, (True, False))
        for argument, kind in ("narrative", Event), ("bounds", Ratio):
            object.__setattr__(self, argument, tuple(listed(getattr(self, argument) or ())))
            for item in getattr(self, argument):
                check_kind(f"An item of {argument}", item, kind)
        self._listed()
        items: list[Event | Ratio] = [*self.narrative, *self.bounds]
        for item in items:
            check_choice(f"In {item!r}, shock", item.shock, self.restrictions)

    def _listed(self) -> list[Restriction]:
        """One entry for each shock, variable and horizon, in the order given."""
        given = self.restrictions
        if not (isinstance(given, Mapping) and given and all(isinstance(each, Mapping) for each in given.values())):
            raise ModelError(f"restrictions must map shocks to variables to signs, as in {_EXAMPLE}; got {given!r}.")
        for horizon in listed(self.horizons) or [None]:
            check_integer("horizons", horizon, 0, _LAST_HORIZON)
        usual = range(self.horizons + 1) if isinstance(self.horizons, int) else self.horizons
        found: dict[tuple[str, str, float], int] = {}
        for shock, by_variable in given.items():
            for variable, rule in by_variable.items():
                where = f"The restriction on {variable!r} for shock {shock!r}"
                if isinstance(rule, Mapping):
                    pairs = [(h, _sign(sign, where)) for span, sign in rule.items() for h in _horizons(span, where)]
                else:
                    pairs = [(h, _sign(rule, where)) for h in (usual if _sign(rule, where) else [0])]
                for horizon, sign in pairs:
                    if found.setdefault((shock, str(variable), horizon), sign) != sign:
                        raise ModelError(f"{where} gives two signs at horizon {horizon}. Keep one.")
            if not any(sign for key, sign in found.items() if key[0] == shock) and not any(
                event.sign for event in self.narrative if event.shock == shock
            ):
                raise ModelError(f'Shock {shock!r} has no direction. Give it at least one "+" or "-".')
        return [Restriction(*key, sign) for key, sign in found.items()]

    def bind(self, reduced: ReducedForm) -> Scheme:
        restrictions, names, size = self._listed(), list(self.restrictions), len(reduced.variables)
        series = [r.variable for r in restrictions] + [s for b in self.bounds for s in (b.numerator, b.denominator)]
        selection = Selection(reduced, list(dict.fromkeys(series)) or None, "restrictions")
        if len(names) > size:
            raise ModelError(f"restrictions names {len(names)} shocks, and the VAR has only {size}. Drop some.")
        zeros = {name: sum(r.shock == name and not r.sign for r in restrictions) for name in names}
        order = sorted(names, key=lambda name: -zeros[name])
        for rank, name in enumerate(order, 1):
            if zeros[name] > size - rank:
                raise ModelError(
                    f"Shock {name!r} has {zeros[name]} zero restrictions and can have {size - rank}: with {size} "
                    f"variables, the shock with the most can have {size - 1}, the next one fewer, and so on."
                )
        signed = sorted((r for r in restrictions if r.sign), key=lambda r: r.horizon > 0)
        anchors = [next((r.variable for r in signed if r.shock == name), reduced.variables[0]) for name in names]
        sums = selection.sums(self.cumulate)
        narrative = Narrative(self.narrative, reduced, order, self.cumulate) if self.narrative else None

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            reweight = self.reweight and not in_path
            problem = Restricted(var, selection, sums, restrictions, order, self.bounds, self.standardize)
            rotations, weights, facts = search(problem, narrative, generator, self.tries, reweight)
            weights = weights if reweight else weights > 0
            source = resample(weights, generator)
            impact = (problem.root @ rotations[..., [order.index(name) for name in names]])[source]
            facts["effective draws"] = effective_size(weights)
            return Shocks(impact, facts | problem.facts, source)

        return Scheme(pd.Index(names), anchors, solve, one_rotation=narrative is not None)


def _sign(value: object, where: str) -> int:
    if isinstance(value, bool) or not np.isscalar(value) or value not in _SIGNS:
        raise ModelError(f'{where} must be "+", "-" or 0, or a mapping from horizons to those; got {value!r}.')
    return _SIGNS[value]


def _horizons(span: object, where: str) -> Sequence[float]:
    """The horizons that a key names: 2, "2", "0-4", range(5), (0, 4, 8) or "long"."""
    if span == "long":
        return [LONG_RUN]
    if isinstance(span, str) and (match := re.fullmatch(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", span.strip())):
        horizons = list(range(int(match[1]), int(match[2] or match[1]) + 1))
    else:
        horizons = listed(span)
    if not horizons or not all(isinstance(h, Integral) and 0 <= int(h) <= _LAST_HORIZON for h in horizons):
        raise ModelError(
            f'{where} has the horizon {span!r}. Write a number up to {_LAST_HORIZON}, a span such as "0-4", or "long".'
        )
    return horizons
