import dataclasses
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

import bvarjax as bv
from bvarjax.core.spec import Spec, members, stored_name
from bvarjax.results.codec import decode, encode, parameters


def again(value):
    return decode(json.loads(json.dumps(encode(value), allow_nan=False)))


def from_toml(text):
    return decode(tomllib.loads(f"model = {text}")["model"], "model")


def test_every_specification_with_defaults_returns_and_writes_every_field():
    built = [cls() for cls in members(Spec) if not any(parameters(cls).values())]
    assert bv.priors.Conjugate() in built
    for spec in [*built, bv.BVAR(2), bv.TVPVAR(1, volatility=None)]:
        assert again(spec) == spec
        assert set(encode(spec)) == {"type", *(field.name for field in dataclasses.fields(spec) if field.init)}


@pytest.mark.parametrize(
    "build",
    [
        lambda: dist.Gamma(2, 20),
        lambda: dist.InverseGamma(np.array([2.0, 3.0]), 0.1),
        lambda: dist.Uniform(0.1, 0.9),
        lambda: dist.Beta(2.0, 3.0),
        lambda: dist.TruncatedNormal(0.1, 0.3, low=0.0),
        lambda: dist.TruncatedCauchy(0.1, 0.3, low=0.0, high=2.0),
        lambda: dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 0.1)),
        lambda: dist.HalfCauchy(0.1).expand((2,)).to_event(1),
        lambda: dist.MultivariateNormal(np.zeros(2), np.array([[1.0, 0.3], [0.3, 2.0]])),
        lambda: dist.TransformedDistribution(dist.InverseGamma(2.0, 0.1), transforms.PowerTransform(0.5)),
        lambda: dist.TransformedDistribution(dist.LogNormal(0.1), transforms.ExpTransform().inv),
        lambda: dist.TransformedDistribution(
            dist.Beta(2.0, 3.0), transforms.AffineTransform(0.1, 2.0, domain=constraints.unit_interval)
        ),
        lambda: dist.TransformedDistribution(
            dist.Uniform(-2.0, 1.0), transforms.ExpTransform(domain=constraints.interval(-2.0, 1.0))
        ),
    ],
)
def test_distributions_keep_their_density_and_support(build, x64):
    original = build()
    copy, point = again(original), np.array([0.3, 0.6])
    assert type(copy) is type(original)
    assert encode(copy.support) == encode(original.support)
    np.testing.assert_array_equal(copy.log_prob(point), original.log_prob(point))


def test_no_part_takes_the_stored_name_of_a_distribution():
    assert not {stored_name(cls) for cls in members(Spec)} & {*vars(dist), *vars(transforms)}


def test_student_t_names_the_tails_or_the_hyperprior_by_its_place():
    model = from_toml(
        """{type = "BVAR", lags = 1, tails = {type = "StudentT", df = 5}, prior = {type = "Conjugate", lag_var = {"""
        """type = "Sample", prior = {type = "FoldedDistribution", base_dist = {type = "StudentT", df = 3}}}}}"""
    )
    for read in (model, again(model)):
        assert read.tails == bv.tails.StudentT(5)
        assert type(read.prior.lag_var.prior.base_dist) is dist.StudentT


def test_containers_return():
    value = {"type": "BVAR", 3: [None, True, -np.inf], ("a", "b"): {"x": pd.Period("1975Q1")}}
    assert again(value) == value
    for array in (np.array([[np.nan, 0.1]]), np.zeros((0, 3)), np.array([True]), np.array([2**62 + 1])):
        np.testing.assert_array_equal(again(array), array, strict=True)
    frame = pd.DataFrame({"a/b": [1.0, np.nan], "type": [3.0, 4.0]}, pd.period_range("2000-01", periods=2, freq="M"))
    pd.testing.assert_frame_equal(again(frame), frame)
    for index in (pd.to_datetime(["2000-01-31", "2000-02-29"]), pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])):
        series = pd.Series([1, 2], index, name="z")
        pd.testing.assert_series_equal(again(series), series, check_index_type=False)


def test_a_config_uses_the_words_of_the_api():
    mark = '{type="Optimize", start=0.1, prior={type="TruncatedNormal", loc=0.2, scale=0.1, low=0}}'
    prior = bv.priors.Conjugate(lag_var=bv.Optimize(0.1, dist.TruncatedNormal(0.2, 0.1, low=0)))
    assert from_toml(f'{{type="BVAR", lags=2, prior={{type="Conjugate", lag_var={mark}}}}}') == bv.BVAR(2, prior)
    assert from_toml('{type="TVPVAR", lags=1, volatility={type="None"}}') == bv.TVPVAR(1, volatility=None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{type="BVRA", lags=1}', "model has the unknown type 'BVRA'. Did you mean 'BVAR'"),
        ('{type="BVAR", lag=1}', "no key 'lag'. Did you mean 'lags'"),
        ('{type="BVAR"}', "needs the key 'lags'"),
        ('{type="BVAR", lags=1, prior={type="Conjugate", lag_var=-1}}', "model.prior: lag_var must be"),
        ('{type="Gamma", concentraton=1}', "Did you mean 'concentration'"),
        ('{type="Gamma", concentration=-1}', "invalid concentration"),
        ('{type="Gamma", concentration="1+1"}', "concentration must be a number"),
        ('{type="math.sqrt", x=1}', "unknown type"),
        ("{type=[1]}", "unknown type"),
        ('{type="Array", values=[1], dtype="object"}', "holds numbers"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(bv.ModelError, match=message):
        from_toml(text)


def test_what_has_no_plain_form_is_refused():
    class Gamma(dist.Gamma):
        pass

    for value in (Gamma(1.0), len):
        with pytest.raises(bv.ModelError, match="cannot be saved"):
            encode(value)
