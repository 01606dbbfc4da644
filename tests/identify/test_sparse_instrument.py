import warnings

import numpy as np
import pytest

import bvarjax as bv


def impacts(events, seed=0, noise=0.0):
    """Draws of y1's response to a unit shock in y2 that leaves it alone, from 200 dates."""
    generator = np.random.default_rng([events, seed])
    shocks, instrument = generator.normal(size=(201, 2)), noise * generator.normal(size=201)
    dates = 1 + generator.choice(200, events, replace=False)
    shocks[dates, 1] = instrument[dates] = 8 * generator.choice([-1, 1], events)
    fit = bv.fit(bv.BVAR(1, bv.priors.Diffuse()), shocks, num_samples=200, seed=seed)
    return fit.irf(0, bv.identify.Proxy(instrument, "y2"), scale="unit").sel(variable="y1").draws.to_numpy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instrument has too few")
@pytest.mark.parametrize("events", [1, 2, 5])
def test_the_spread_is_that_of_the_other_shocks_at_the_events(events):
    ratios = np.array([impacts(events, seed).var() * 64 * events for seed in range(12)])
    # The bootstrap alone gives (events - 1) / (events + 1). A tenth allows for the error in the shocks' own size.
    assert abs(ratios.mean() - 1) < 0.1 + 3 * ratios.std(ddof=1) / np.sqrt(12)


def test_few_events_give_a_warning_even_among_small_values():
    for events, noise in ((9, 0.0), (2, 0.01)):
        with pytest.warns(bv.ConvergenceWarning, match="too few non-zero values"):
            impacts(events, noise=noise)
    with warnings.catch_warnings(action="error"):
        impacts(10)
