import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bvarjax.numerics import random

pytestmark = pytest.mark.usefixtures("x64")

COUNT = 200_000
LEVEL = 1e-4


def test_scramble_reproduces_splitmix64():
    assert random._scramble(jnp.asarray(random._GOLDEN)) == np.uint64(0xE220A8397B1DCDAF)


@pytest.mark.parametrize("make_key", [random.key, jax.random.key, jax.random.PRNGKey])
def test_normal_and_uniform_have_their_laws_under_any_key(make_key):
    assert stats.kstest(random.normal(make_key(0), (COUNT,)), "norm").pvalue > LEVEL
    assert stats.kstest(random.uniform(make_key(0), (COUNT,)), "uniform").pvalue > LEVEL


def test_the_sine_series_is_exact_to_rounding():
    angular = np.linspace(0, 1, 101)
    np.testing.assert_allclose(random._to_normal(-0.5, angular), -np.cos(np.pi * angular), atol=1e-15)


def test_the_logarithm_series_is_exact_to_rounding():
    x = np.r_[np.geomspace(2.0**-53, 1, 2001), 1 - np.geomspace(2.0**-53, 0.5, 2001), np.nextafter(0.5**0.5, [0, 1])]
    np.testing.assert_allclose(random._log_of_all_but_last(jnp.append(x, 1.0)), np.log(x), rtol=1e-15)


def test_draws_from_related_keys_are_pairwise_independent():
    def relatives(seed):
        key = random.key(seed)
        keys = [key, random.key(seed + COUNT), *jax.random.split(key), jax.random.fold_in(key, 0)]
        return jnp.concatenate([jax.random.uniform(key, (2,)) for key in keys])

    cells = np.asarray(16 * jax.jit(jax.vmap(relatives))(np.arange(COUNT))).astype(int)
    pairs = [16 * cells[:, i] + cells[:, j] for i in range(10) for j in range(i)]
    pairs.append(16 * cells[1:, 0] + cells[:-1, 0])
    assert min(stats.chisquare(np.bincount(pair)).pvalue for pair in pairs) > LEVEL / len(pairs)


def test_draws_do_not_depend_on_vmap_or_on_later_rows():
    keys = jax.random.split(random.key(1), 3)
    for draw in lambda k, n: random.normal(k, (n, 2)), lambda k, n: random.gamma(k, np.full((n, 2), 0.7)):
        batched = jax.vmap(draw, (0, None))(keys, random._MANY)
        np.testing.assert_allclose(batched[2, :5], draw(keys[2], 5), rtol=1e-13)


def test_a_key_survives_storage():
    key = random.key(7)
    assert random.from_key_data(np.asarray(jax.random.key_data(key))) == key


def test_gamma_has_its_law():
    concentrations = np.array([0.02, 0.5, 1, 2.5, 100, 1e9])
    draws = np.asarray(random.gamma(random.key(0), np.tile(concentrations, (COUNT, 1))))
    for column, concentration in zip(draws.T, concentrations, strict=True):
        assert stats.kstest(column, stats.gamma(concentration).cdf).pvalue > LEVEL


def test_gamma_ends_on_any_concentration():
    draws = random.gamma(random.key(0), np.array([0, -1, np.nan, 1e-300, 1e300, np.inf]))
    assert np.isnan(draws[:3]).all()
    assert (draws[3:] > 0).all()


def test_inverse_wishart_has_its_law():
    """For any v, v'Σv is inverse gamma, and v'Σ⁻¹v is a multiple of χ²(df)."""
    root, df = np.array([[2, 0, 0], [-1, 0.5, 0], [0.3, 1, 1.5]]), 4.5
    roots = np.asarray(random.inverse_wishart_root(random.key(0), np.tile(root, (50_000, 1, 1)), df))
    np.testing.assert_array_equal(roots, np.tril(roots))
    scale, draws = root @ root.T, roots @ roots.mT
    for v in [*np.eye(3), np.array([1, -2, 1])]:
        assert stats.kstest(v @ scale @ v / (draws @ v @ v), stats.chi2(df - 2).cdf).pvalue > LEVEL
        precision = np.linalg.inv(draws) @ v @ v / (v @ np.linalg.solve(scale, v))
        assert stats.kstest(precision, stats.chi2(df).cdf).pvalue > LEVEL


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_refuses_32_bit_mode():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        random.normal(jax.random.key(0))
