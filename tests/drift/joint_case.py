"""A tiny homoskedastic TVP-VAR drawn from its prior in plain NumPy, for joint-distribution tests of each law."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma

import bvarjax as bv
from bvarjax.core.design import Anchor, Columns, Design, Labels
from bvarjax.drift.covariance import Law
from bvarjax.models.tvp.stable import Restriction
from bvarjax.priors.base import Calibration
from tests.joint import check_joint, inverse_wishart, normal, replicated
from tests.models.tvp.flat import State, sweep_of
from tests.volatility.primiceri_prior import scale_state

COUNT, DATES, LENGTH, N, K, M, DF = 3000, 6, 8, 2, 2, 4, 7
MASK = 1.0 * (np.arange(LENGTH) < DATES)
LABELS = Labels.of(["a", "b"], [], pd.RangeIndex(LENGTH + 1), 1, False)
ANCHOR = Anchor(np.array([[0.2, 0.08], [0.08, 0.3]]), np.asarray(4.0))
VAR = np.kron([[1.0, 0.7], [0.7, 1.5]], [[0.06, 0.03], [0.03, 0.04]])
MEAN = np.array([0.6, 0.1, -0.2, 0.5])
LAW = Law(MEAN, np.linalg.cholesky(VAR), np.linalg.cholesky(DF * VAR), np.asarray(1.0 * DF))
PRIOR = bv.priors.TrainingSample(k_q=bv.Sample(Gamma(4, 6), 0.5))


def largest_root(path):
    """Over the observed dates."""
    return np.abs(np.linalg.eigvals(path[:, 1 : DATES + 1].reshape(len(path), DATES, N, K))).max(axis=(1, 2))


class Case:
    """The draws that all laws share. A test builds its path from `start` and `shocks`, then calls `check`."""

    calibrated, correlated = LAW, True

    def __init__(self, count=COUNT, constant=(), groups=None, spread=1.0):
        self.rng = rng = np.random.default_rng(0)
        self.count, self.groups, self.drifts = count, groups, ~np.isin(np.arange(M), constant)
        self.k_q = rng.gamma(4, 1 / 6, count if groups is None else (count, 2))
        each = self.each(self.k_q) * spread * np.ones(M)
        self.draw(MEAN, replicated(VAR, count), inverse_wishart(rng, DF * each[:, :, None] * VAR * each[:, None], DF))

    def draw(self, mean, start_cov, step_cov):
        self.shocks = normal(self.rng, step_cov, LENGTH) * self.drifts
        self.start = mean + normal(self.rng, start_cov)
        step_cov = step_cov * np.outer(self.drifts, self.drifts) + np.diag(~self.drifts)
        self.step_root = self.drifts[:, None] * np.linalg.cholesky(step_cov)

    def each(self, k_q):
        return k_q[:, None] if self.groups is None else k_q[:, self.groups]

    def walked(self, steps):
        return np.cumsum(np.concatenate([self.start[:, None], steps], axis=1), axis=1)

    def standardised(self, state, shocks):
        """The sum of squares of shocks (count, T, m) over the observed dates, in units of Q."""
        root = state.step_root + np.diag(~self.drifts)
        return (np.linalg.solve(root, shocks[:, :DATES].mT) ** 2).sum(axis=(1, 2))

    def check(self, drift, path, own, statistics, fault, *, stable=False, prior=PRIOR, prior_state=()):
        """Run the test. `fault` is (owner, attribute, f), and f(original, on) replaces that attribute."""
        rng, count = self.rng, self.count
        cov_root = np.linalg.cholesky(inverse_wishart(rng, replicated(ANCHOR.cov, count), N + 2))
        restriction = Restriction(np.zeros(count), np.full(self.k_q.shape, -1.0)) if stable else ()
        states = State(path, self.step_root, scale_state(self.k_q), prior_state, cov_root, own, restriction)
        x = rng.standard_normal((count, LENGTH, K)) * MASK[:, None]
        y = fitted(path, x) + rng.standard_normal((count, LENGTH, N)) @ cov_root.mT * MASK[:, None]
        designs = Design(y, x, replicated(MASK, count), Columns(N, 1, False, 0))
        if stable:
            kept = np.flatnonzero(largest_root(path) < 1)
            assert 0.2 < len(kept) / count < 0.8, "the restriction must bind, and leave enough draws"
            states, designs = jax.tree.map(lambda leaf: leaf[kept], (states, designs))
        model = bv.TVPVAR(1, prior, None, drift, stable, intercept=False)
        model = dataclasses.replace(model, drift=drift.bind(LABELS, jax.tree.map(lambda a: a[0], designs), ANCHOR))
        sampler = sweep_of(model, self.groups)

        def sweep(key, state, design, on):
            owner, name, broken = fault
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(owner, name, broken(getattr(owner, name), on > 0))
                return sampler(key, state, design, Calibration(self.calibrated, ANCHOR))

        def all_statistics(state, design):
            errors = np.linalg.solve(state.volatility, (design.y - fitted(state.path, design.x)).mT)
            return statistics(state) | {
                "k_q": state.scale.value,
                "coefs": state.path[:, [0, 1, DATES]],
                "largest root": largest_root(state.path),
                "Q / k_q²": ((state.step_root**2).sum(-1) / self.each(state.scale.value) ** 2)[:, self.drifts],
                **({"Q correlation": state.step_root[:, 3, 0] / state.step_root[:, 3, 3]} if self.correlated else {}),
                "cov": state.volatility[:, 1],
                "errors": (errors**2).sum(axis=2),
            }

        check_joint(sweep, states, designs, all_statistics)


def fitted(path, x):
    return np.einsum("rtnk,rtk->rtn", path[:, 1:].reshape(len(x), LENGTH, N, K), x)
