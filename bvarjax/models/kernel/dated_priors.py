"""Priors that take over from given dates."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from bvarjax.core.design import Columns, Labels
from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.hyper import Optimize, as_float64
from bvarjax.core.marks import marked
from bvarjax.core.spec import at_start, check_kind, hyperparameters, with_values
from bvarjax.core.types import PyTree, Values
from bvarjax.data.dates import boundary
from bvarjax.numerics.niw import NIW
from bvarjax.priors.base import NIWPrior
from bvarjax.priors.scales import Scales


def check_later_priors(first: NIWPrior, later: object) -> None:
    """Raise a ModelError unless `later` maps dates to priors whose open hyperparameters `first` can supply."""
    if not isinstance(later, Mapping):
        raise ModelError("later_priors must map dates to priors, as in {'1985Q1': bv.priors.Conjugate(lag_var=0.01)}.")
    for date, prior in later.items():
        check_kind(f"later_priors[{date!r}]", prior, NIWPrior)
        for name in marked(prior, Optimize).keys() - hyperparameters(first).keys():
            raise ModelError(f"later_priors[{date!r}] takes {name} from prior=, which has none. Give it a number.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LaterPriors:
    """The bound priors after the first. Those of one kind are stacked, so their number costs no compilation."""

    stacks: tuple[NIWPrior, ...]
    numbers: tuple[Any, ...]  # for each stack, its priors' places in order of date; the first prior's is 0
    starts: Any  # for each prior by date, the row from which it holds
    borrowed: tuple[tuple[str, ...], ...] = dataclasses.field(metadata={"static": True})  # names, for each stack

    @classmethod
    def of(cls, later: Mapping[Any, NIWPrior], labels: Labels, columns: Columns) -> "LaterPriors":
        """Bind the priors. One dated after the sample never holds, which suits windows that end early."""
        dated = sorted(((_row(date, labels.dates), prior) for date, prior in later.items()), key=lambda item: item[0])
        rows = [row for row, _ in dated]
        if len(set(rows)) < len(rows):
            raise ModelError("later_priors names one period twice. Give one prior for each date.")
        kinds: dict[Any, dict[int, NIWPrior]] = {}
        for number, (_, prior) in enumerate(dated, 1):
            bound = as_float64(at_start(prior).bind(labels, columns))
            shapes = tuple(leaf.shape for leaf in jax.tree.leaves(bound))
            kinds.setdefault((tuple(marked(prior, Optimize)), jax.tree.structure(bound), shapes), {})[number] = bound
        return cls(
            stacks=tuple(jax.tree.map(lambda *leaves: np.stack(leaves), *kind.values()) for kind in kinds.values()),
            numbers=tuple(np.array(list(kind)) for kind in kinds.values()),
            starts=np.maximum([0, *rows], 0),
            borrowed=tuple(names for names, _, _ in kinds),
        )

    def distributions(self, first: NIWPrior, measured: Scales, columns: Columns) -> NIW:
        """Every prior in order of date, along a leading axis. Traceable."""
        every = jax.tree.map(
            lambda leaf: jnp.broadcast_to(jnp.asarray(leaf, float), (len(self.starts), *jnp.shape(leaf))),
            first.distribution(measured, columns),
        )
        for stack, numbers, names in zip(self.stacks, self.numbers, self.borrowed, strict=True):
            values = {name: hyperparameters(first)[name][0] for name in names}

            def place(every: NIW, item: tuple[NIWPrior, Any], values: dict[str, Any] = values) -> tuple[NIW, None]:
                prior = with_values(item[0], values).distribution(measured, columns)
                return jax.tree.map(lambda rows, new: rows.at[item[1]].set(new), every, prior), None

            every, _ = jax.lax.scan(place, every, (stack, numbers))
        return every


def _row(date: ArrayLike, dates: pd.Index) -> int:
    if isinstance(dates, pd.PeriodIndex):
        return (boundary(date, dates.freq, "start", "later_priors") - dates[0]).n
    check_integer("With undated data, each key of later_priors", date, 0)
    return int(date - dates[0])


def in_force(starts: Values, date: ArrayLike) -> Any:
    """The number of the prior that holds at a row."""
    return (starts <= date).sum() - 1


def pick(stacked: PyTree, number: ArrayLike) -> Any:
    """One entry of a pytree of stacks."""
    return jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else number], stacked)
