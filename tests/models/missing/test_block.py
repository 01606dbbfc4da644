import jax
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.analysis.panel_past import noise_from_normals
from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.data.frequencies import spacings
from bvarjax.data.readings import Readings
from bvarjax.models.factor.noise import Noise
from bvarjax.models.factor.spaced import Spaced
from bvarjax.models.missing.block import Gaps, Initial
from tests.models.missing import dense

RULES = {"c": "growth", "d": "mean"}


def unbalanced(rng, rows=22):
    """A late start, a hole, a blank row, a ragged end, and two quarterly series, one of which skips a quarter."""
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), pd.period_range("2000-01", periods=rows, freq="M"), [*"abcd"])
    frame.loc[frame.index.month % 3 != 0, [*RULES]] = np.nan
    frame.iloc[:4, 0] = frame.iloc[7, 1] = frame.iloc[12] = frame.iloc[-2:, 0] = frame.iloc[14, 2] = np.nan
    return frame


@pytest.mark.parametrize(("lags", "dated", "padding"), [(2, False, 0), (2, True, 5), (5, True, 0)])
def test_the_draw_is_the_dense_conditional(x64, lags, dated, padding):
    rng = np.random.default_rng(lags)
    frame = unbalanced(rng)
    dates = len(frame) - lags
    count = dates + padding if dated else 1
    coefs, whitener = rng.normal(size=(count, 1 + 4 * lags, 4)) / 6, np.eye(4) + rng.normal(size=(count, 4, 4)) / 4
    shift = rng.normal(size=(count, 4)) if dated else None
    readings = Readings.of(frame, spacings(frame, RULES))
    gaps = Gaps.of(readings, np.empty((len(frame), 0)), lags, padding, initial := Initial.of(readings))

    def draw(noise):
        values = gaps.from_noise(noise, CurrentVAR(coefs, Precision(whitener, shift)), lags, True)
        return gaps.cells.write(gaps.table, values)[: len(frame)].ravel()

    cells = len(gaps.cells.date)
    mean, *moved = jax.jit(jax.vmap(draw))(np.eye(cells + 1, cells, -1))
    root = np.array(moved) - mean
    by_date = [np.resize(a, (dates, *a.shape[1:])) for a in (coefs, np.linalg.inv(whitener.mT @ whitener))]
    prior = dense.joint(*by_date, *initial, lags, shift[:dates] if dated else 0.0)
    rows, values = dense.sums(frame, RULES)
    right_mean, right_cov = dense.conditioned(*prior, rows, values)
    np.testing.assert_allclose(mean, right_mean, atol=1e-8)
    np.testing.assert_allclose(root.T @ root, right_cov, atol=1e-8)
    np.testing.assert_allclose(np.array(moved) @ rows.T - values, 0, atol=1e-12)


def test_the_band_does_not_grow_with_the_dates_or_the_complete_series():
    def width(rows, complete):
        unknown = np.tile(np.arange(complete + 1) == 0, (rows, 1))
        readings = Readings(np.where(unknown, np.nan, 1.0), 1.0 * ~unknown[..., None])
        return Gaps.of(readings, np.empty((rows, 0)), 6, 0, None).cells.ties.shape[1]

    assert width(50, 1) == width(5000, 20) <= 8


def test_a_missing_level_leaves_the_sum_of_two_changes_known():
    levels = pd.DataFrame({"a": np.arange(1.0, 13) ** 2}, pd.period_range("2000-01", periods=12, freq="M"))
    levels.iloc[4] = np.nan
    growth = bv.transform(levels, "growth")
    growth.iloc[8:10] = np.nan  # blanked on purpose
    readings = Readings.of(growth, {})
    assert readings.values[5, 0] == pytest.approx(100 * np.log(36 / 16)) and readings.weights[5, 0].tolist() == [1, 1]
    assert np.flatnonzero(readings.unknown).tolist() == [0, 4, 5, 8, 9] and np.isnan(readings.values[8:10]).all()
    assert Readings.of(2 * growth, {}).values[5, 0] == pytest.approx(2 * readings.values[5, 0])
    assert np.isnan(Readings.of(growth - 5, {}).values[5, 0])


@pytest.mark.parametrize("lags", [0, 2])
def test_a_panels_missing_noise_is_the_dense_conditional(lags):
    rng = np.random.default_rng(0)
    noise, coefs, variance = rng.normal(size=12), np.array([0.6, -0.3])[:lags], rng.uniform(1, 2, 12)
    noise[missing := [0, 3, 4, 6, 10, 11]] = np.nan
    inverse = np.linalg.inv(np.eye(12) - sum(coef * np.eye(12, k=-1 - lag) for lag, coef in enumerate(coefs)))
    seen = ~np.isnan(noise)
    mean, cov = dense.conditioned(np.zeros(12), inverse * variance @ inverse.T, np.eye(12)[seen], noise[seen])
    draws = noise_from_normals(np.eye(7, 6, -1), np.tile(noise, (7, 1)), coefs[None], variance[None])
    np.testing.assert_allclose(draws[0], mean[missing], atol=1e-12)
    np.testing.assert_allclose((draws[1:] - draws[0]).T @ (draws[1:] - draws[0]), cov[missing][:, missing], atol=1e-12)


def test_a_panels_quarterly_series_is_the_dense_conditional(x64):
    rng = np.random.default_rng(0)
    frame = unbalanced(rng)[["c"]]
    readings, common = Readings.of(frame, spacings(frame, {"c": "growth"})), rng.normal(size=(len(frame), 3))
    gaps = Gaps.of(readings, np.empty((len(frame), 0)), 1, 0, initial := Initial.of(readings))
    noise = Noise(rng.normal(size=common.shape) / 3, np.array([[0.1, 0.6, -0.2]]))
    draw = jax.jit(jax.vmap(lambda normals: Spaced(np.array([1]), gaps).from_noise(normals, common, noise)))
    mean, *moved = draw(np.eye(len(gaps.cells.date) + 1, len(gaps.cells.date), -1))[:, : len(frame)]
    coefs = np.stack([common[1:, 1] - 0.6 * common[:-1, 1], np.full(len(frame) - 1, 0.6)], axis=1)[..., None]
    prior = dense.joint(coefs, np.exp(2 * noise.log_sd[1:, 1, None, None]), *initial, 1)
    right_mean, right_cov = dense.conditioned(*prior, *dense.sums(frame, RULES))
    np.testing.assert_allclose(mean, right_mean, atol=1e-9)
    np.testing.assert_allclose((np.array(moved) - mean).T @ (np.array(moved) - mean), right_cov, atol=1e-9)
