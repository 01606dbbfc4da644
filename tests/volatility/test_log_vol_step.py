"""The step for the log volatilities alone, with one k_w per variable, on samples long enough to inform it.

The whole sampler's test has too few dates, and too short proposals, to notice a move of k_w that ignores the data.
"""

import numpy as np
import pytest
from numpyro.distributions import Uniform

import bvarjax as bv
from bvarjax.core.hyper import Hyperprior
from bvarjax.drift.covariance import COLLAPSED, Law, Scaler
from bvarjax.volatility import primiceri
from bvarjax.volatility.base import Errors
from tests.joint import check_joint, inverse_wishart, random_walk
from tests.volatility.primiceri_prior import scale_state

COUNT, DATES, N, DF = 2000, 30, 2, 10


@pytest.mark.slow
def test_joint_distribution(monkeypatch):
    # Under Primiceri's n + 1 degrees of freedom, some paths this long would fall below the offset.
    law = Law(np.zeros(N), np.eye(N), np.sqrt(DF) * np.eye(N), np.asarray(1.0 * DF))
    monkeypatch.setattr(primiceri, "log_vol_law", lambda anchor: law)
    rng = np.random.default_rng(0)
    k_w = rng.uniform(0.02, 0.3, (COUNT, N))
    step_cov = inverse_wishart(rng, DF * k_w[..., None] ** 2 * np.eye(N), DF)
    path = random_walk(rng, law.start_mean, np.eye(N), step_cov, DATES)
    # Short proposals are nearly always accepted, so they would say little about the acceptance ratio.
    scale = scale_state(k_w).updated(k_w, COLLAPSED, np.ones_like(k_w))
    states = primiceri.Drifting(path, np.linalg.cholesky(step_cov), scale, np.zeros(COUNT))
    hyperprior = Hyperprior.of(bv.Sample(Uniform(0.02, 0.3), 0.1), (0, np.inf))

    def sweep(key, state, shocks, fault):
        class Faulty(Scaler):
            def collapsed(self, key, scale, step_root, run_filter):
                """The fault takes away the likelihood of the collapsed move, and of that move only."""

                def weighted(root):
                    filtered = run_filter(root)
                    return filtered._replace(log_likelihood=(1 - fault) * filtered.log_likelihood)

                scale, step_root, _ = super().collapsed(key, scale, step_root, weighted)
                return scale, step_root, run_filter(step_root)

        errors = Errors(shocks, np.ones(DATES), None)
        return primiceri._update_log_vol(key, state, shocks, errors, Faulty(hyperprior, 0.0, np.arange(N)))

    def statistics(state, shocks):
        early, late = np.log(shocks**2).reshape(COUNT, 2, -1, N).mean(axis=2).swapaxes(0, 1)
        return {
            "k_w": state.scale.value,
            "k_w and the change in the data": (state.scale.value - 0.16) * (np.abs(late - early) - 1),
            "W / k_w²": (state.step_root**2).sum(-1) / state.scale.value**2,
            "steps": (np.linalg.solve(state.step_root, np.diff(state.path, axis=1).mT) ** 2).sum(axis=2),
            "shocks": ((shocks / np.exp(state.path[:, 1:])) ** 2).sum(axis=1),
        }

    check_joint(sweep, states, np.exp(path[:, 1:]) * rng.standard_normal((COUNT, DATES, N)), statistics)
