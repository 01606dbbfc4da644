"""Primiceri's volatility after the sample, with enough variables for the blocks of S to be matrices."""

import jax
import numpy as np
import pandas as pd
from scipy import linalg, stats

import bvarjax as bv
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.sampler import Context
from tests.joint import LEVEL
from tests.volatility.primiceri_prior import draw_volatility

COUNT, N = 20_000, 4


def states(cov):
    """The free elements of A, row by row, then log σ."""
    root = np.linalg.cholesky(cov)
    sd = np.diagonal(root, axis1=1, axis2=2)
    rows, columns = np.tril_indices(N, -1)
    return np.hstack([(sd[..., None] * np.linalg.inv(root))[:, rows, columns], np.log(sd)])


def test_recorded_blocks_keep_their_labels_and_drive_the_future(x64):
    rng, errors = np.random.default_rng(0), bv.volatility.Primiceri(0.1, 0.1)
    anchor, scale = Anchor(0.4 * np.eye(N) + 0.6, 4.0), np.full(1, 0.1)
    state = jax.tree.map(lambda leaf: leaf[0], draw_volatility(rng, anchor, scale, scale, 2))
    record = jax.jit(lambda state: errors.record(state, anchor, Context({})))(state)
    blocks = [(root @ root.T)[:row, :row] for row, root in enumerate(state.relations.step_root, 1)]

    _, coords = errors.layout(Labels(pd.Index(list("abcd")), None, None))
    named = pd.Series(np.asarray(record["relation_cov"]), coords["relation_pair"])
    np.testing.assert_allclose(named[["c:b:a", "d:b:b", "d:c:a"]], [blocks[1][1, 0], blocks[2][1, 1], blocks[2][2, 0]])

    now = {name: np.repeat(np.asarray(value)[None], COUNT, axis=0) for name, value in record.items()}
    now["cov"] = now["cov"][:, -1]
    now, path = now | errors.origin(now), [states(now["cov"])]
    for _ in range(2):
        now |= errors.transition(now, rng)
        path.append(states(errors.covariance(now)))
    root = linalg.block_diag(*map(np.linalg.cholesky, blocks), state.log_vol.step_root)
    white = np.hstack(np.diff(path, axis=0) @ np.linalg.inv(root).T)
    identity = np.eye(white.shape[1])
    z = (white.T @ white / COUNT - identity) / np.sqrt((1 + identity) / COUNT)
    assert np.abs(z).max() < stats.norm.isf(LEVEL / 2 / z.size)
