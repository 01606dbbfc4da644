"""`Pandemic` under a prior without a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Beta, Gamma

import bvarjax as bv
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context, Errors
from bvarjax.core.spec import at_start
from bvarjax.models.bvar.burst import BurstState, _Burst
from tests.joint import check_joint, inverse_wishart, replicated
from tests.volatility.primiceri_prior import scale_state


@pytest.mark.slow
def test_joint_distribution(x64):
    rng, count, steps = np.random.default_rng(0), 3000, np.arange(9.0) - 2
    pandemic = bv.volatility.Pandemic(2, bv.Optimize(3.0, Gamma(6, 2)), bv.Sample(Beta(3, 2), 0.5), periods=2)
    burst = _Burst.of(pandemic).bind(Labels(pd.Index(["a", "b"]), None, pd.RangeIndex(9)))
    context, mask = Context(marked(burst, bv.Sample)), 1.0 * (steps < 5)

    def factors(named):
        last = 1 + (named["scales"][:, 1:] - 1) * named["decay"][:, None] ** np.arange(1, 6)
        return np.hstack([np.ones((count, 2)), named["scales"], last])[..., None]

    named = {"decay": rng.beta(3, 2, count), "scales": rng.gamma(6, 1 / 2, (count, 2))}
    root = np.linalg.cholesky(inverse_wishart(rng, replicated(np.eye(2), count), 4))
    residuals = rng.standard_normal((count, 9, 2)) @ root.mT * factors(named) * mask[:, None]
    states = BurstState(root, scale_state(np.column_stack([*named.values()]), 1, 0.0), named, replicated(steps, count))

    def sweep(key, state, residuals, fault):
        """The fault counts the padded dates as observed."""
        given = Errors(residuals, mask + fault * (1 - mask), Anchor(np.eye(2), 1.0))
        return at_start(burst).update(key, state, given, context)

    def statistics(state, residuals):
        shocks = np.linalg.solve(state.root, (residuals / factors(state.named)).mT)[..., :7]
        return state.named | {"cov": state.root[:, np.tri(2, dtype=bool)], "shocks": np.sum(shocks**2, axis=1)}

    check_joint(sweep, states, residuals, statistics)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_forecasts_decay_from_the_last_factor_that_has_seen_data():
    data = pd.DataFrame(
        np.random.default_rng(0).standard_normal((62, 2)), pd.period_range("2005Q1", "2020Q2", freq="Q")
    )
    data.iloc[-2:] = [[12.0, -9.0], [-20.0, 25.0]]
    model = bv.BVAR(1, bv.priors.IndependentNormalWishart(), bv.volatility.Pandemic())
    fit = bv.fit(model, data, num_samples=300, num_warmup=200)
    scales, decay, base = map(fit._estimate.pooled, ("scales", "decay", "base_cov"))
    assert np.median(scales[:, 1]) > 10 and np.abs(base.mean(axis=0) - np.eye(2)).max() < 0.4
    for step, var in zip((1, 2, 3), fit._reduced.future(np.random.default_rng(0)), strict=False):
        np.testing.assert_allclose(var.cov, base * (1 + (scales[:, 1] - 1) * decay**step)[:, None, None] ** 2)
