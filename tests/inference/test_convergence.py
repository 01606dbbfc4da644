"""R-hat and effective sample sizes, on chains whose faults are known."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import bvarjax as bv
from bvarjax.inference import convergence, mixing

pytestmark = pytest.mark.filterwarnings("error")


PLAIN = bv.BVAR(1)


def chains(independent=False, model=PLAIN, **draws):
    settings = SimpleNamespace(num_samples=next(iter(draws.values())).shape[1], thin=1)
    return SimpleNamespace(model=model, draws=draws, settings=settings, status={"independent draws": independent})


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_the_effective_size_is_that_of_the_slowest_element(monkeypatch):
    monkeypatch.setattr(convergence, "_FEWEST_EXAMINED", 2)
    monkeypatch.setattr(convergence, "_EXAMINED_NUMBERS", 1)
    draws = noise(2, 50_000, 6)
    draws[..., 1] = signal.lfilter([1], [1, -0.8], draws[..., 1])
    draws[..., 2] = 0
    # Summing autocorrelations up to lag L has a relative variance of 2 (2 L + 1) / draws; here L is about 30.
    expected = pytest.approx(1e5 * (1 - 0.8) / (1 + 0.8), rel=4 * np.sqrt(122 / 1e5))
    assert convergence.table(chains(x=draws)).ess["x"] == expected
    convergence.warn_if_unconverged(chains(x=draws))


@pytest.mark.parametrize("elements", [1, 900], ids=["all examined", "screened"])
@pytest.mark.parametrize("fault", ["apart", "trending", "stuck", "one frozen", "wider", "heavy tails"])
def test_one_faulty_element_is_named(fault, elements):
    good = noise(2, 1000, elements)
    bad, offset = good.copy(), np.array([[0.0], [1.0]])
    faults = {"apart": good[..., -1] + offset, "trending": good[..., -1] + np.linspace(0, 2, 1000), "stuck": offset}
    faults |= {"one frozen": good[..., -1] * offset, "wider": good[..., -1] * (1 + 3 * offset)}
    faults["heavy tails"] = np.random.default_rng(0).standard_cauchy((2, 1000)) + 4 * offset
    bad[..., -1] = faults[fault]
    estimate = chains(good=good, bad=bad, accept_bad=bad)
    with pytest.warns(bv.ConvergenceWarning, match=r"for bad \([^)]*\)\. Run longer"):
        convergence.warn_if_unconverged(estimate)


@pytest.mark.parametrize("shape", [(2, 1000), (1, 501), (4, 37), (3, 8)])
def test_each_statistic_is_that_of_arviz(shape):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    white = noise(*shape)
    slow, offset = signal.lfilter([1], [1, -0.95], white), np.arange(shape[0])[:, None]
    cases = [white, slow, signal.lfilter([1], [1, 0.6], white), np.tan(slow) + offset, np.round(slow), 1.0 * (slow > 0)]
    r_hat, bulk = mixing.r_hat_and_bulk_ess(np.array(cases))
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(bulk, [arviz.ess(case, method="bulk") for case in cases])
        np.testing.assert_allclose(
            mixing.tail_ess(np.array(cases)), [arviz.ess(case, method="tail", prob=(0.05, 0.95)) for case in cases]
        )
        if shape[0] > 1:  # ArviZ gives no R-hat for one chain.
            np.testing.assert_allclose(r_hat, [arviz.rhat(case) for case in cases])


def test_screening_finds_the_worst_of_many_elements():
    draws = noise(2, 1000, 1500)
    for element, root in enumerate(np.linspace(0, 0.9, 1500)):
        draws[..., element] = np.exp(signal.lfilter([1], [1, -root], draws[..., element]))
    screened, whole = (convergence.table(chains(x=draws), exhaustive).loc["x"] for exhaustive in (False, True))
    assert (screened.r_hat, screened.ess) == (whole.r_hat, whole.ess)


@pytest.mark.parametrize(("draws", "gap", "modes"), [(4000, 9.0, True), (200, 9.0, False), (4000, 1.0, False)])
def test_only_long_chains_that_stay_far_apart_suggest_modes(draws, gap, modes):
    with pytest.warns(bv.ConvergenceWarning, match="R-hat exceeds") as caught:
        convergence.warn_if_unconverged(chains(x=noise(2, draws) + np.array([[0.0], [gap]])))
    assert ("separate modes" in str(caught[0].message)) == modes


@pytest.mark.parametrize(
    ("model", "slow", "said"),
    [
        (bv.BVAR(1, tails=bv.tails.Outliers()), ["outlier_scale", "cov"], "common=True"),
        (bv.FAVAR(1, var=bv.BVAR(1, tails=bv.tails.StudentT())), ["outlier_scale", "log_vol"], "common=True"),
        (bv.BVAR(1, tails=bv.tails.Outliers(common=True)), ["outlier_scale", "cov"], "separate modes"),
        (bv.BVAR(1, tails=bv.tails.Outliers()), ["coefs"], "separate modes"),
        (bv.TVPVAR(1, bv.priors.TripleGamma()), ["drift_sd"], "one coefficient's drift"),
        (bv.TVPVAR(1, bv.priors.TripleGamma()), ["cov"], "separate modes"),
    ],
)
def test_a_part_names_its_own_cause_only_when_its_own_variables_stall(model, slow, said):
    apart = noise(2, 4000) + np.array([[0.0], [9.0]])
    with pytest.warns(bv.ConvergenceWarning, match=said):
        convergence.warn_if_unconverged(chains(model=model, **dict.fromkeys(slow, apart)))


def test_chains_that_agree_but_say_little_warn():
    with pytest.warns(bv.ConvergenceWarning, match=r"^The effective sample size is below 100 for x \(\d+\)"):
        convergence.warn_if_unconverged(chains(x=noise(2, 30)))


def test_exact_draws_count_in_full_and_never_warn():
    estimate = chains(independent=True, x=noise(2, 10) + np.array([[0.0], [9.0]]))
    convergence.warn_if_unconverged(estimate)
    assert convergence.table(estimate).ess["x"] == 20
