"""Shocks told apart by the movements in their variances."""

import dataclasses
from typing import ClassVar

import numpy as np

from bvarjax.analysis.shocks import Facts, Shocks
from bvarjax.core.errors import ModelError, warn
from bvarjax.core.on_demand import optimize
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import Spec
from bvarjax.core.var import VAR
from bvarjax.identify.base import Identification, Scheme
from bvarjax.volatility.order_invariant import OrderInvariant

_ROUNDS = 20
_LEAST_SEPARATION = 0.5
_WIDEST_ANGLE = 30.0  # Two shocks that may turn freely into each other reach 40 degrees.
_JUDGED_DRAWS = 1000


class Heteroskedasticity(Identification):
    """The shocks of a fit with `volatility=bv.volatility.OrderInvariant()`.

    A shock is identified, up to its sign and name, if its variance moves in proportion to no other's. Every draw's
    shocks are matched to one reference, and each is named after the variable that it belongs to most, and raises.

    The result's `diagnostics` hold two numbers for each shock. Its "separation" is the least, over the other shocks,
    of the share of the movement in their log variance ratio that the posterior agrees on. Its "angle" is the 90%
    quantile of its distance from the reference, in degrees. There is a warning below 0.5, and above 30.

    References:
        Rigobon (2003), Identification through heteroskedasticity. Chan, Koop and Yu (2024), Large order-invariant
        Bayesian VARs with stochastic volatility.

    Examples:
        >>> model = bv.BVAR(2, bv.priors.Minnesota(), bv.volatility.OrderInvariant())
        >>> responses = bv.fit(model, data, num_samples=500).irf(8, bv.identify.Heteroskedasticity())
    """

    exact: ClassVar[bool] = False

    def bind(self, reduced: ReducedForm) -> Scheme:
        if not _has_full_relations(reduced.estimate.model):
            raise ModelError(
                "Heteroskedasticity needs shocks that the fit has estimated. "
                "Fit the model with volatility=bv.volatility.OrderInvariant()."
            )
        relations, log_vol = (reduced.estimate.pooled(name) for name in ("relations", "log_vol"))
        typical = np.linalg.inv(relations) * np.exp(log_vol.mean(axis=1))[:, None]
        order, cosines = _matched(typical)
        relations = np.sign(cosines)[..., None] * np.take_along_axis(relations, order[..., None], axis=1)
        some = slice(None, None, -(-len(order) // _JUDGED_DRAWS))
        separation = _separation(np.take_along_axis(log_vol[some], order[some, None], axis=2))
        angles = np.degrees(np.quantile(np.arccos(np.minimum(np.abs(cosines), 1.0)), 0.9, axis=0))
        facts, columns = _judged(list(reduced.variables), separation, angles), np.linalg.inv(relations)

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            impact = columns * np.sqrt(np.sum(relations @ var.cov * relations, axis=-1))[:, None]
            return Shocks(_exact_root(impact, var.cov), facts)

        return Scheme(reduced.variables, list(reduced.variables), solve)


def _exact_root(impact: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The impact itself, or the nearest root of `cov` where a future outlier in one series has bent that."""
    bent = np.abs(np.sum(impact**2, axis=-1) / np.einsum("dii->di", cov) - 1).max(axis=1) > 1e-8
    root = np.linalg.cholesky(cov[bent])
    left, _, right = np.linalg.svd(np.linalg.solve(root, impact[bent]))
    impact[bent] = root @ left @ right
    return impact


def _has_full_relations(spec: object) -> bool:
    parts = [getattr(spec, field.name) for field in dataclasses.fields(spec)] if isinstance(spec, Spec) else []
    return isinstance(spec, OrderInvariant) or any(map(_has_full_relations, parts))


def _matched(impacts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each draw and variable, the draw's shock of that name, and the cosine of its angle to the reference.

    Angles are taken after whitening by the mean covariance, so units do not matter. The reference is the mean of the
    matched draws, found by turns as in k-means.
    """
    root = np.linalg.cholesky(np.mean(impacts @ impacts.mT, axis=0))
    directions = np.linalg.solve(root, impacts)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reference, order = directions[-1], np.zeros(directions.shape[:2], int)
    for _ in range(_ROUNDS):
        cosines = reference.T @ directions
        order, before = np.array([optimize.linear_sum_assignment(each**2, maximize=True)[1] for each in cosines]), order
        own = np.take_along_axis(cosines, order[..., None], axis=2)[..., 0]
        if np.array_equal(order, before):
            break
        reference = np.mean(np.take_along_axis(directions, order[:, None], axis=2) * np.sign(own)[:, None], axis=0)
        reference /= np.linalg.norm(reference, axis=0)
    own = np.take_along_axis(reference.T @ directions, order[..., None], axis=2)[..., 0]
    impact = root @ reference
    shares = impact**2 / np.sum(impact**2, axis=1, keepdims=True)
    variables, names = optimize.linear_sum_assignment(shares, maximize=True)
    return order[:, names], own[:, names] * np.sign(impact[variables, names])


def _separation(log_vol: np.ndarray) -> np.ndarray:
    """For each pair of shocks, how much of their log ratio's variance over time is that of its posterior mean."""

    def of_ratios(paths: np.ndarray) -> np.ndarray:
        products = np.mean(paths.mT @ paths, axis=0)
        return np.diag(products)[:, None] + np.diag(products) - 2 * products + np.eye(len(products))

    centred = log_vol - log_vol.mean(axis=1, keepdims=True)
    return of_ratios(centred.mean(axis=0, keepdims=True)) / of_ratios(centred)


def _judged(names: list[str], separation: np.ndarray, angles: np.ndarray) -> Facts:
    """The diagnostics, after warning of the shocks that the data do not identify."""
    alike = [f"{names[i]!r} and {names[j]!r}" for i, j in np.argwhere(np.triu(separation < _LEAST_SEPARATION))]
    loose = [repr(name) for name, angle in zip(names, angles, strict=True) if angle > _WIDEST_ANGLE]
    doubts = [f"Shocks {pair} may share a variance path." for pair in alike]
    doubts += [f"The draws of {', '.join(loose)} point in many directions."] * bool(loose)
    if doubts:
        warn(f"{' '.join(doubts)} Heteroskedasticity does not identify these shocks; any others are unaffected.")
    least = {f"separation, {name}": float(row.min()) for name, row in zip(names, separation, strict=True)}
    return least | {f"angle, {name}": float(angle) for name, angle in zip(names, angles, strict=True)}
