"""Primiceri's volatility drawn from its prior in plain NumPy, for joint-distribution tests."""

import numpy as np

from bvarjax.inference.metropolis import HyperState
from bvarjax.volatility.primiceri import Drifting, PrimiceriState
from tests.joint import inverse_wishart, random_walk


def scale_state(value, moves=2, log_step=-1.0):
    """The sampler's state for draws of a scale, with fixed proposal sizes."""
    return HyperState(value, (np.full(value.shape, log_step),) * moves)


def draw_volatility(rng, anchor, k_s, k_w, length):
    """The sampler's state, one for each of the draws `k_s` and `k_w`."""
    count, size = len(k_w), len(anchor.cov)
    paths, roots = np.zeros((count, size - 1, length + 1, size - 1)), np.zeros((count, *[size - 1] * 3))
    sds = [np.sqrt(anchor.cov[0, 0])]
    for j in range(1, size):
        slopes = np.linalg.solve(anchor.cov[:j, :j], anchor.cov[:j, j])
        sds.append(np.sqrt(anchor.cov[j, j] - slopes @ anchor.cov[:j, j]))
        var = sds[j] ** 2 * np.linalg.inv(anchor.size * anchor.cov[:j, :j])
        step_cov = inverse_wishart(rng, k_s[:, None, None] ** 2 * (j + 1) * var, j + 1)
        paths[:, j - 1, :, :j] = random_walk(rng, -slopes, 4 * var, step_cov, length)
        roots[:, j - 1, :j, :j] = np.linalg.cholesky(step_cov)
    step_cov = inverse_wishart(rng, k_w.reshape(count, -1, 1) ** 2 * (size + 1) * np.eye(size), size + 1)
    log_vol = random_walk(rng, np.log(sds), np.eye(size), step_cov, length)
    return PrimiceriState(
        Drifting(paths, roots, scale_state(k_s), np.zeros(count)),
        Drifting(log_vol, np.linalg.cholesky(step_cov), scale_state(k_w), np.zeros(count)),
    )


def error_roots(state):
    """The Cholesky factor of each date's error covariance, (count, T, n, n)."""
    log_vol = state.log_vol.path[:, 1:]
    relations = np.tile(np.eye(log_vol.shape[-1]), (*log_vol.shape[:2], 1, 1))
    relations[:, :, 1:, :-1] += state.relations.path[:, :, 1:].swapaxes(1, 2)
    return np.linalg.inv(relations) * np.exp(log_vol)[:, :, None]


def volatility_statistics(state, last):
    """Test functions of the state, up to the `last` observed date."""
    relations, log_vol = state
    active = np.tri(relations.path.shape[-1], dtype=bool)
    step = np.diff(log_vol.path[:, : last + 1], axis=1)
    return {
        "k_s": relations.scale.value,
        "k_w": log_vol.scale.value,
        "relations": relations.path.swapaxes(1, 2)[:, [0, last]][..., active],
        "S / k_s²": (relations.step_root**2).sum(-1)[:, active] / relations.scale.value[:, None] ** 2,
        "S correlation": relations.step_root[:, -1, -1, 0] / relations.step_root[:, -1, -1, -1] ** (len(active) > 1),
        "log_vol": log_vol.path[:, [0, last]],
        "W / k_w²": (log_vol.step_root**2).sum(-1) / log_vol.scale.value.reshape(len(step), -1) ** 2,
        "W correlation": log_vol.step_root[:, 1, 0] / log_vol.step_root[:, 1, 1],
        "log_vol steps": (np.linalg.solve(log_vol.step_root, step.mT) ** 2).sum(axis=(1, 2)),
    }
