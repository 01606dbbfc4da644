"""R-hat and effective sample sizes, on chains whose faults are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import bvarjax as bv
from bvarjax.inference import convergence

pytestmark = pytest.mark.filterwarnings("error")


def chains(independent=False, **draws):
    return SimpleNamespace(draws=draws, status={"independent draws": independent})


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_the_effective_size_is_that_of_the_slowest_element(monkeypatch):
    monkeypatch.setattr(convergence, "_SLOWEST_ELEMENTS", 2)
    draws = noise(2, 50_000, 6)
    draws[..., 1] = signal.lfilter([1], [1, -0.8], draws[..., 1])
    draws[..., 2] = 0
    # Summing autocorrelations up to lag L has a relative variance of 2 (2 L + 1) / draws; here L is about 30.
    expected = pytest.approx(1e5 * (1 - 0.8) / (1 + 0.8), rel=4 * np.sqrt(122 / 1e5))
    assert convergence.table(chains(x=draws)).ess["x"] == expected
    convergence.warn_if_unconverged(chains(x=draws))


@pytest.mark.parametrize("elements", [1, 600], ids=["ranked", "in several chunks"])
@pytest.mark.parametrize("fault", ["apart", "trending", "stuck"])
def test_one_faulty_element_is_named(fault, elements):
    good = noise(2, 1000, elements)
    bad, offset = good.copy(), np.array([[0.0], [1.0]])
    faults = {"apart": good[..., -1] + offset, "trending": good[..., -1] + np.linspace(0, 2, 1000), "stuck": offset}
    bad[..., -1] = faults[fault]
    estimate = chains(good=good, bad=bad, accept_bad=bad)
    with pytest.warns(bv.ConvergenceWarning, match=r"for bad \([^)]*\)\. Run longer"):
        convergence.warn_if_unconverged(estimate)


def test_heavy_tails_do_not_hide_chains_that_disagree():
    draws = np.random.default_rng(0).standard_cauchy((2, 1000)) + np.array([[0.0], [4.0]])
    assert convergence.r_hat(chains(x=draws))["x"] > convergence.R_HAT_LIMIT


def test_exact_draws_count_in_full_and_never_warn():
    estimate = chains(independent=True, x=noise(2, 10) + np.array([[0.0], [9.0]]))
    convergence.warn_if_unconverged(estimate)
    assert convergence.table(estimate).ess["x"] == 20
