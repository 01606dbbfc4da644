"""The manual's own prior and volatility get everything from their statements, and get it right."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Bernoulli, Gamma, Uniform

import bvarjax as bv
from bvarjax.core.design import Anchor
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context, Errors
from bvarjax.core.spec import at_start
from bvarjax.numerics import random
from bvarjax.volatility import general_block
from tests.joint import check_joint, replicated
from tests.test_docs import ROOT, examples

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
MANUAL = {"__name__": __name__}
for example in examples(ROOT / "docs/own-parts.md")[:2]:
    exec(example, MANUAL)
LagByLag, ConstantCorrelation = MANUAL["LagByLag"], MANUAL["ConstantCorrelation"]
DATA = bv.datasets.us_macro()[["inflation", "tbill"]].iloc[:40]
FIXED = bv.priors.Minnesota(0.1, 0.1, 1.0, 2.0)


@pytest.mark.slow
def test_the_general_block_keeps_the_joint_distribution(monkeypatch, x64):
    monkeypatch.setattr(general_block, "_STEPS", 6)
    rng, count, dates, length = np.random.default_rng(0), 2000, 5, 6
    anchor, mask = Anchor(jnp.diag(jnp.array([1.0, 4.0])), 1.0), 1.0 * (np.arange(length) < dates)
    step_sd, correlation = rng.uniform(0.1, 0.6, (count, 2)), 2 * rng.beta(2, 2, count) - 1
    steps = np.concatenate([np.ones((count, 1, 2)), np.repeat(step_sd[:, None], length - 1, 1)], axis=1)
    log_sd = np.log([1, 2]) + np.cumsum(steps * rng.standard_normal(steps.shape), axis=1)
    root = np.stack([np.ones(count), np.zeros(count), correlation, np.sqrt(1 - correlation**2)], 1).reshape(-1, 2, 2)
    residuals = np.exp(log_sd) * (rng.standard_normal(steps.shape) @ root.mT) * mask[:, None]
    part = ConstantCorrelation(bv.Sample(Uniform(0.1, 0.6), [0.3, 0.3]))
    block, context = general_block.block_of(at_start(part)), Context(marked(part, bv.Sample))
    first = jax.jit(lambda key: block.init(key, anchor, length, context))(random.key(0))
    first = first._replace(tuning=first.tuning._replace(log_step=np.log(0.6)))
    states = replicated(first, count)._replace(params={"log_sd": log_sd, "correlation_root": root, "step_sd": step_sd})

    def sweep(key, state, residuals, fault):
        """Fault 1 misplaces the prior, and fault 2 counts the padded date."""
        seen = anchor._replace(cov=anchor.cov * (1 + 2 * (fault == 1)))
        return block.update(key, state, Errors(residuals, jnp.where(fault == 2, 1.0, mask), seen), context)

    def statistics(state, residuals):
        log_sd, root, step_sd = (state.params[name] for name in ("log_sd", "correlation_root", "step_sd"))
        shocks = np.linalg.solve(root, (residuals / np.exp(log_sd)).mT)
        steps = (np.diff(log_sd, axis=1) ** 2).sum(axis=1) / step_sd**2
        own = {"log_sd": log_sd[:, [0, dates - 1, dates]], "correlation": root[:, 1, 0], "step_sd": step_sd}
        return own | {"steps": steps, "shocks": (shocks**2).sum(axis=2), "product": shocks.prod(axis=1).sum(axis=1)}

    check_joint(sweep, states, residuals, statistics, faults=2)


@pytest.mark.slow
def test_both_parts_with_tails_and_gaps_are_labelled_saved_and_extended(tmp_path):
    data = DATA.copy()
    data.iloc[[10, -1], 0] = np.nan
    model = bv.BVAR(2, LagByLag(), ConstantCorrelation(), tails=bv.tails.StudentT(5.0), missing="estimate")
    settings = {"num_warmup": 100, "progress": False}
    fit = bv.fit(model, data, num_samples=150, **settings)
    assert {"lag_sd[1]", "lag_sd[2]", "step_sd[inflation]", "step_sd[tbill]"} <= set(fit.hyperparameters.index)
    assert fit.posterior["log_sd"].dims == ("chain", "draw", "time", "variable")
    first, last = fit.posterior["lag_sd"].median(["chain", "draw"])
    assert first > 2 * last, "the first lag of these persistent series needs the looser prior"

    future = fit._reduced.future(np.random.default_rng(0))
    log_sd = [np.log(np.diagonal(next(future).cov, axis1=1, axis2=2)) / 2 for _ in range(30)]
    assert np.std(np.diff(log_sd, axis=0) / fit._estimate.pooled("step_sd")) == pytest.approx(1, abs=0.03)

    fit.save(tmp_path / "fit.nc")
    longer, whole = (
        bv.load(tmp_path / "fit.nc").extend(10, progress=False),
        bv.fit(model, data, num_samples=160, **settings),
    )
    np.testing.assert_array_equal(longer.forecast(2).draws, whole.forecast(2).draws)


class Lower(bv.volatility.CogleySargent):
    """The same posterior by the general block, and an evidence that is 100 lower."""

    def log_prior(self, *arguments):
        return super().log_prior(*arguments) - 100.0


@pytest.mark.slow
def test_a_subclass_is_sampled_and_integrated_as_itself():
    ours, theirs = (
        bv.fit(bv.BVAR(1, FIXED, kind()), DATA, progress=False) for kind in (Lower, bv.volatility.CogleySargent)
    )
    assert "errors.volatility.tuning.mass" in ours._estimate.ends.states
    np.testing.assert_allclose(ours.mean("log_vol"), theirs.mean("log_vol"), atol=0.05)
    assert ours.evidence().value == pytest.approx(theirs.evidence().value - 100, abs=0.2)


@pytest.mark.slow
def test_the_evidence_of_both_parts_is_the_average_likelihood_over_their_prior():
    data, rng, count = np.random.default_rng(3).standard_normal((7, 2)), np.random.default_rng(0), 400_000
    fit = bv.fit(bv.BVAR(1, LagByLag(), ConstantCorrelation(), intercept=False), data, progress=False)
    x, y = data[:-1], data[1:]
    s = np.sqrt([np.linalg.lstsq(np.column_stack([np.ones(6), x[:, i]]), y[:, i])[1].item() / 6 for i in range(2)])
    coefs = rng.lognormal(-2, 1, (count, 1, 1)) * s / s[:, None] * rng.standard_normal((count, 2, 2))
    steps = np.concatenate([np.ones((count, 1, 2)), np.repeat(np.abs(rng.normal(0, 0.2, (count, 1, 2))), 5, 1)], axis=1)
    log_sd, rho = (
        np.log(s) + np.cumsum(steps * rng.standard_normal(steps.shape), axis=1),
        2 * rng.beta(2, 2, (count, 1)) - 1,
    )
    first, second = np.moveaxis((y - x @ coefs) / np.exp(log_sd), -1, 0)
    squares = (first**2 - 2 * rho * first * second + second**2) / (1 - rho**2)
    likelihood = np.exp(-np.sum(squares / 2 + np.log(2 * np.pi * np.sqrt(1 - rho**2)) + log_sd.sum(-1), axis=1))
    assert fit.evidence().value == pytest.approx(np.log(likelihood.mean()), abs=0.05)


def test_a_vector_hyperparameter_without_an_axis_is_numbered():
    class Widths(bv.parts.NIWPrior):
        widths: bv.parts.Hyper = bv.parts.hyper(default=lambda: bv.Optimize([0.1, 0.1], Gamma(2.0, 10.0)))

        def distribution(self, scales, columns):
            var = columns.fill(100.0, self.widths[:, None] / scales.residual_var, 1.0)
            return bv.parts.normal_inverse_wishart(columns.own_lag(), var, scales.residual_var, 4.0)

    assert list(bv.fit(bv.BVAR(2, Widths()), DATA, num_samples=5).hyperparameters.index) == ["widths[0]", "widths[1]"]


class Unnamed(ConstantCorrelation):
    dims = {"log_sd": ("time", "variable")}


class Discrete(ConstantCorrelation):
    def declare(self, trace, anchor, dates):
        super().declare(trace, anchor, dates)
        trace.sample("switch", Bernoulli(0.5))


@pytest.mark.parametrize(
    ("kind", "message"), [(Unnamed, "'correlation_root' with the shape"), (Discrete, "is discrete")]
)
def test_a_statement_that_cannot_be_sampled_is_explained(kind, message):
    with pytest.raises(bv.ModelError, match=message):
        bv.fit(dataclasses.replace(bv.BVAR(1, FIXED), volatility=kind()), DATA)
