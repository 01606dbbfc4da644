"""Coefficients that follow a random walk."""

from bvarjax.models.drift.base import Drift


class RandomWalk(Drift):
    """β_t = β_{t-1} + N(0, Q)."""
