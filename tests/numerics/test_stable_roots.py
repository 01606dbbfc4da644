import numpy as np
import pytest

from bvarjax.core.var import VAR
from bvarjax.numerics.stability import all_stable, is_stable


@pytest.mark.parametrize(("size", "lags"), [(1, 1), (3, 2), (7, 4)])
def test_agrees_with_eigenvalues_near_the_unit_circle_in_any_units(x64, size, lags):
    rng = np.random.default_rng(0)
    coefs = 0.05 * rng.standard_normal((200, size, lags, size))
    coefs[:, :, 0] += np.eye(size)  # Clustered roots, as in a VAR in levels.
    root = VAR(coefs.reshape(200, size, -1).mT, None, lags, False).largest_root()
    wanted = 1 + rng.choice([-1, 1], 200) * 10 ** rng.uniform(-7, -0.1, 200)
    units = 10.0 ** rng.uniform(-6, 6, size)
    coefs *= (wanted / root)[:, None, None, None] ** np.arange(1, lags + 1)[:, None] * units[:, None, None] / units
    coefs = coefs.reshape(200, size, -1)
    np.testing.assert_array_equal(is_stable(coefs), wanted < 1)

    stable = np.where(wanted[:, None, None] < 1, coefs, 0.0)
    assert all_stable(stable)
    for fault in coefs[np.where(wanted > 1, wanted, 9).argmin()], np.eye(size, size * lags), np.nan:
        stable[17] = fault
        assert not all_stable(stable)
