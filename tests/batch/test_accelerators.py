"""Without a GPU: lowering for CUDA, and the accelerator path on several CPU devices."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.distributions import Gamma

import bvarjax as bv
from bvarjax.core.hyper import Sample, as_float64
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.data.observations import observe
from bvarjax.inference import chains
from bvarjax.inference.estimate import closed_forms, searched
from bvarjax.inference.optimize import maximiser
from bvarjax.numerics import recursions
from tests.batch.on_devices import HAMILTONIAN_LAGS, SAMPLERS, sample
from tests.batch.samples import TUNED
from tests.test_docs import listed_combinations

QUICK = [
    "chunks_are_narrowed_and_sharded",
    "min_ess_and_warm_starts_stay_in_step",
    "only_kept_draws_are_copied_and_failures_are_reported",
]


def every_model():
    """Each prior in each model, each volatility, tails and drift in one, and each further sampler."""
    combined = list(SAMPLERS)
    combined.append(bv.TVPVAR(HAMILTONIAN_LAGS, bv.priors.Minnesota()))
    yield from combined
    listed = sorted(listed_combinations())
    met = {type(model.prior).__name__ for model in combined if isinstance(model, bv.TVPVAR)}
    for model, prior, law in listed:
        if law == "None" and not (model == "TVPVAR" and prior in met):
            yield getattr(bv, model)(1, getattr(bv.priors, prior)(*[1] * (prior == "Cointegrated")))
    yield from (bv.TVPVAR(1, volatility=None, drift=getattr(bv.drift, name)()) for name in bv.drift.__all__)
    met = {type(model.volatility).__name__ for model in combined}
    for name in sorted(set(bv.volatility.__all__) - met - {"Pandemic"}):  # That one needs a date, and follows.
        priors = [prior for model, prior, law in listed if (model, law) == ("BVAR", name)]
        prior = "Horseshoe" if "Horseshoe" in priors else priors[0]
        yield bv.BVAR(1, getattr(bv.priors, prior)(), getattr(bv.volatility, name)())
    yield bv.BVAR(1, bv.priors.Conjugate(lag_var=bv.Sample(Gamma(2.0, 20.0), 0.1)))
    yield bv.BVAR(1, volatility=bv.volatility.Pandemic("2010Q1"))
    yield from (bv.TVPVAR(1, volatility=None, stable=sampler) for sampler in ("multi-move", "single-move"))
    yield from (bv.KernelVAR(1, varying=varying) for varying in ("both", "coefs", "cov"))
    yield bv.FAVAR(1, ["a"], bv.TVPVAR(1), "gibbs", drifting_loadings=True, stochastic_noise=True)
    yield bv.FAVAR(1, ["a"], bv.BVAR(1))
    yield bv.DFM(1, 1, error_lags=1)
    yield bv.BVAR(1, trends=bv.Trends(), floor={"a": -1.0})
    yield bv.RegimeVAR(1)


def lower_for_cuda(function, arguments, axes):
    """Lower `function` under vmap, as a batch runs it."""

    def batched(tree, axis):
        lead = () if axis is None else (2,)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*lead, *np.shape(leaf)), np.result_type(leaf)), tree)

    leaves, structure = jax.tree.flatten(list(map(batched, arguments, axes)))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(jax.vmap(function, axes)(*jax.tree.unflatten(structure, leaves))))
    with recursions.parallel(True):
        module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "lapack_" not in module and "callback" not in module


@pytest.mark.parametrize("model", [TUNED, *(pytest.param(m, marks=pytest.mark.slow) for m in every_model())], ids=repr)
def test_every_program_lowers_for_cuda(x64, model):
    problem = model.prepare(observe(sample(model, 0), allow_missing=model.allows_missing))
    numbers, sampled = as_float64(problem.model), marked(problem.model, Sample)
    if searched(problem.model):
        lower_for_cuda(maximiser(None), (numbers, problem.data, searched(problem.model)), (0, 0, 0))
    lower_for_cuda(closed_forms, (numbers, problem.data), (0, 0))
    if numbers.sampler(Context(sampled)) is not None:
        counts = np.zeros(3, np.int64)
        chain = chains.Chain(numbers, problem.data, sampled, *counts)

        def run(chain, *counts):
            state = chains.start(chain)
            assert getattr(model, "lags", None) != HAMILTONIAN_LAGS or state.coefs.schedule
            return chains.advance(chain, state, *counts)

        lower_for_cuda(run, (chain, *counts), (0, None, None, None))


@pytest.mark.parametrize("cases", [QUICK, ["a_real_sampler_with_gaps"]], ids=["quick", "real"])
@pytest.mark.slow
def test_the_sharded_vmap_path_equals_the_plain_one(cases):
    """The cases of one process share its imports and much of its tracing."""
    flags = os.environ["XLA_FLAGS"].replace("optimization_level=1", "optimization_level=0")  # The runs are tiny.
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "XLA_FLAGS": flags}
    command = [sys.executable, "-m", "tests.batch.on_devices", *cases]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, timeout=550)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
