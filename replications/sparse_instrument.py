"""How often Proxy's 90% bands for an impact hold the truth, by the number of the instrument's events.

python -m replications.sparse_instrument
"""

import warnings

import numpy as np

import bvarjax as bv

IMPACT = np.array([[1.0, 0.0, 0.5], [0.3, 1.0, -0.5], [0.4, 0.2, 1.0]])
SAMPLES = 200


def covered(events: int, seed: int) -> np.ndarray:
    """Whether each of two bands covers, in a sample with that many shocks of four standard deviations."""
    generator = np.random.default_rng([events, seed])
    shocks, instrument = generator.normal(size=(202, 3)), np.zeros(202)
    dates = 2 + generator.choice(200, events, replace=False)
    shocks[dates, 2] = instrument[dates] = 4 * generator.choice([-1, 1], events)
    fit = bv.fit(bv.BVAR(2, bv.priors.Diffuse()), shocks @ IMPACT.T, num_samples=200, seed=seed, progress=False)
    responses = fit.irf(0, bv.identify.Proxy(instrument, "y3"), scale="unit")
    low, high = responses.quantile([0.05, 0.95]).to_numpy()[:, 0, :2, 0]
    return (low < IMPACT[:2, 2]) & (IMPACT[:2, 2] < high)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    for events in (1, 2, 3, 5, 10, 40):
        shares = np.array([covered(events, seed).mean() for seed in range(SAMPLES)])
        print(f"{events} events: {shares.mean():.1%} ± {shares.std() / np.sqrt(SAMPLES):.1%}", flush=True)
