import dataclasses
import pickle

import jax
import numpy as np
import pytest
from numpyro import distributions as dist

import bvarjax as bv
from bvarjax.core.hyper import Hyperprior

MODELS = [
    bv.BVAR(4),
    bv.BVAR(2, bv.priors.Conjugate(bv.Optimize(0.1, prior=dist.Gamma(2, 20)), 0, own_lag_mean={"a": 1})),
    bv.TVPVAR(2, bv.priors.TrainingSample(k_q=[0.1, 0.2], groups={"a": ["const"]}), volatility=None),
    bv.TVPVAR(1, bv.priors.TrainingSample(k_q=bv.Sample(dist.InverseGamma(3, 0.2), start=0.1))),
]


@pytest.mark.parametrize("model", MODELS)
def test_models_are_values_that_print_as_their_code(model):
    assert eval(repr(model), {"bv": bv, **vars(dist)}) == model
    assert pickle.loads(pickle.dumps(model)) == model
    assert jax.tree.map(lambda leaf: leaf, model) == model
    assert len({model, dataclasses.replace(model), dataclasses.replace(model, lags=9)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.lags = 3


def test_transformed_leaves_come_back_as_plain_numbers():
    assert jax.tree.map(lambda leaf: 2 * leaf, bv.BVAR(4)).prior.lag_var == 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.BVAR(0), "lags must be a whole number, at least 1"),
        (lambda: bv.TVPVAR(-1), "lags must be"),
        (lambda: bv.BVAR(2.5), "lags must be"),
        (lambda: bv.BVAR(10**9), "lags is limited"),
        (lambda: bv.BVAR(2, prior=bv.priors.Conjugate), r"Choose from: .*bv.priors.Conjugate\(\)"),
        (lambda: bv.priors.Conjugate(lag_var=-1), "lag_var must be finite and above 0"),
        (lambda: bv.priors.Conjugate(lag_var=np.nan), "lag_var must be finite"),
        (lambda: bv.priors.Conjugate(lag_var="big"), "lag_var must be a number"),
        (lambda: bv.priors.Conjugate(lag_var=dist.Gamma(2, 2)), "bv.Sample"),
        (lambda: bv.priors.Conjugate(own_lag_mean=bv.Optimize(1)), "own_lag_mean cannot be optimised"),
        (lambda: bv.Optimize(5, prior=dist.Beta(2, 2)), "outside"),
        (lambda: bv.Sample(0.1), "numpyro distribution"),
        (lambda: bv.fit(bv.BVAR(2), bv.datasets.us_macro(), num_samples=0), "num_samples"),
        (lambda: bv.fit(bv.datasets.us_macro(), bv.BVAR(2)), "model cannot be a DataFrame"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(bv.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("prior", "median"), [(dist.LogNormal(-3, 1), np.exp(-3)), (dist.Uniform(2, 4), 3), (dist.Normal(0, 1), 0.6745)]
)
def test_chains_start_near_the_median_of_the_hyperpriors_positive_part(prior, median):
    assert bv.Sample(prior).start == pytest.approx(median, rel=0.02)


@pytest.mark.parametrize("bounds", [(0.5, np.inf), (-np.inf, 3.0), (0.5, 3.0), (-np.inf, np.inf)])
def test_the_map_to_the_real_line_inverts_and_carries_its_jacobian(x64, bounds):
    hyperprior = Hyperprior(dist.Normal(1.0, 2.0), *bounds)
    assert hyperprior.constrain(hyperprior.unconstrain(1.2)) == pytest.approx(1.2)
    gaps = [
        hyperprior.log_free(free)
        - hyperprior.log_density(hyperprior.constrain(free))
        - np.log(abs(jax.grad(hyperprior.constrain)(free)))
        for free in (-1.0, 0.7)
    ]
    assert gaps[0] == pytest.approx(gaps[1])
