"""Where the draws of a forecast came from, through its conditions, tilts and pools."""

import dataclasses
from typing import NamedTuple

import xarray as xr

from bvarjax.core.errors import muted
from bvarjax.results import origins
from bvarjax.results.compositions import Derived, Mixture
from bvarjax.results.conditions import Around
from bvarjax.results.origins import Chains, Resampled, Terms
from bvarjax.results.simulation import Paths, Simulation, simulated
from bvarjax.results.targets import Target, targets
from bvarjax.results.tilt import values_of
from bvarjax.results.views import View, shown


class Simulated(NamedTuple):
    """The origin of a simulation's draws, which is worked out only when a standard error is asked for."""

    simulation: Simulation
    view: View

    def terms(self, draws: xr.DataArray) -> Terms:
        """A condition that states a distribution gives the draws exactly its mean.

        The error that this mean would have had is taken out of every element, in proportion to how much the element
        moves with it. That is found by meeting the condition again, one standard deviation higher.
        """
        found = _resampled(self.simulation).terms(draws)
        for leaf in {id(leaf): leaf for leaf in self.simulation.leaves()}.values():
            for target in targets(leaf.scenario.conditions, leaf.ahead):
                if target.soft and (step := (stated := values_of(leaf, target)).std()):
                    with muted():
                        moved = shown(self._with(leaf, _raised(leaf, target, step)), self.view)[0]
                    change = (origins.alike(moved, draws).to_numpy() - draws.to_numpy()).mean(axis=(0, 1))
                    shares = (stated - stated.mean()).reshape(-1, *[1] * change.ndim) * change / step / len(stated)
                    found = origins.added(found, _resampled(leaf).traced(shares), -1.0)
        return found

    def _with(self, old: Paths, new: Paths) -> Simulation:
        return self.simulation.with_leaves(lambda leaf: new if leaf is old else leaf)


def _raised(leaf: Paths, target: Target, step: float) -> Paths:
    """The paths plus what a higher stated mean adds to them. They keep any shocks that were added since."""
    assert isinstance(target.value, Around)
    values = dict(target.condition.values) | {target.period: Around(target.value.mean + step, target.value.sd)}
    higher = dataclasses.replace(target.condition, values=values)
    conditions = tuple(higher if each is target.condition else each for each in leaf.scenario.conditions)
    scenarios = leaf.scenario, dataclasses.replace(leaf.scenario, conditions=conditions)
    before, after = (simulated(leaf.fit, leaf.exog, leaf.series[: leaf.asked], each)[0].paths for each in scenarios)
    return dataclasses.replace(leaf, paths=leaf.paths + (after - before).mean(axis=0))


def _resampled(node: Simulation) -> Resampled:
    if isinstance(node, Derived):
        return _resampled(node.base)
    if isinstance(node, Mixture):
        return Resampled(tuple(map(_resampled, node.parts)), node.draw, node.part, node.matched)
    assert isinstance(node, Paths)
    return Resampled((Chains.of(node.fit._estimate),), node.source)
