"""Latent factors under a VAR whose own state matters from sweep to sweep: a Gibbs sampler, and NUTS with a scale."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Gamma

import bvarjax as bv
from bvarjax.core.design import Anchor, lagged
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start, with_values
from bvarjax.inference import nuts
from bvarjax.models.bvar import closed_form, gibbs
from bvarjax.models.bvar.rows import Rows
from bvarjax.models.factor import paths
from bvarjax.models.factor.engine import _PanelVAR
from bvarjax.models.var.assembler import _AssembledVAR
from bvarjax.models.var.errors import ErrorState, _ErrorModel
from bvarjax.models.var.slots import Data, State
from bvarjax.priors.base import Calibration
from bvarjax.priors.conditionally_normal import CoefState
from bvarjax.volatility.constant import _Constant
from tests.joint import check_joint, inverse_wishart, normal, replicated
from tests.models.factor.test_factor_joint import COUNT, MASK, ROWS, Measurement, blank_state, conjugate, simulate_var

pytestmark = pytest.mark.slow
SIZE, DESIGN = 2, lagged(np.zeros((ROWS + 1, 2)), 1, True)


def test_gibbs_var():
    rng = np.random.default_rng(0)
    summary = conjugate(rng, SIZE)[1].calibration.coefs.early
    own_var, cov = rng.gamma(4, 1 / 80, COUNT), inverse_wishart(rng, replicated(np.eye(SIZE), COUNT), SIZE + 2)
    var = np.where(np.eye(3, 2, -1), own_var[:, None, None], [[0.5], [0.02], [0.02]])
    coefs = 0.5 * np.eye(3, 2, -1) + np.sqrt(var) * rng.standard_normal(var.shape)
    panel = Measurement(rng, simulate_var(rng, np.repeat(coefs[:, None], ROWS, axis=1), cov, 1), 1)
    prior = bv.priors.Minnesota(bv.Sample(Gamma(4, 80), 0.05), 0.02, 0.5, 2.0, 1.0, np.full(SIZE, 0.5), k_q=1.0)
    model = _PanelVAR(
        _AssembledVAR(1, True, gibbs._ConditionallyNormal(prior), _ErrorModel(_Constant(), None)), 1, True, True
    )

    def sweep(key, state, drawn, fault):
        """Fault 1 misplaces the prior of Σ. Under fault 2 the VAR sees the factors at half their size."""
        data = Data(DESIGN, Calibration(summary, Anchor(np.eye(SIZE) * jnp.where(fault == 1, 2.0, 1.0), 1.0)))

        def halved(self, data, design, with_design=_AssembledVAR.with_design):
            return with_design(self, data, dataclasses.replace(design, y=design.y * jnp.where(fault == 2, 0.5, 1.0)))

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_AssembledVAR, "with_design", halved)
            sampler = at_start(model).sampler(Context(marked(model, bv.Sample)))
        return sampler.sweep(key, state, panel.data(data, drawn))

    def statistics(state, drawn):
        own = {
            "coefs": state.var.coefs.coefs,
            "own_var": state.var.coefs.sampled,
            "cov": state.var.errors.volatility[:, 1],
        }
        return panel.statistics(state, drawn) | own

    var = State(CoefState(coefs, (), own_var[:, None], np.zeros((COUNT, 2, 1))), ErrorState(np.linalg.cholesky(cov)))
    check_joint(sweep, panel.state._replace(var=var), panel.drawn, statistics, faults=2)


def test_sampled_conjugate_hyperparameter_with_a_burst_of_volatility():
    rng, start, scales = np.random.default_rng(0), 3, np.array([1, 1, 1, 3, 2, 1.5, 1.25])
    model, data, _, cov = conjugate(rng, SIZE)
    lag_var = rng.gamma(4, 1 / 80, COUNT)
    sd = np.sqrt(np.column_stack([np.full(COUNT, 0.5), lag_var, lag_var]))
    coefs = 0.5 * np.eye(3, 2, -1) + sd[..., None] * normal(rng, cov, SIZE + 1)
    variables = rng.standard_normal((COUNT, ROWS + 1, SIZE)) * [np.sqrt(paths.INITIAL_VAR), 1]
    for t, scale in enumerate(scales, 1):
        variables[:, t] = coefs[:, 0] + (variables[:, t - 1, None] @ coefs[:, 1:])[:, 0] + scale * normal(rng, cov)
    panel = Measurement(rng, variables, 1)
    model = dataclasses.replace(
        model,
        coefs=dataclasses.replace(model.coefs, scale=bv.volatility.Pandemic(0, [3.0], 0.5, 1), cov_name="base_cov"),
    )
    model = _PanelVAR(with_values(model, {"lag_var": bv.Sample(Gamma(4, 80), 0.05)}), 1, True, True)
    context, design = Context(marked(model, bv.Sample), changing_data=True), dataclasses.replace(DESIGN, mask=MASK[1:])
    rows = Rows(
        dataclasses.replace(data.calibration.coefs.early, count=np.asarray(1.0 * start)),
        design.rows(start),
        np.int64(start),
    )
    data = data._replace(calibration=data.calibration._replace(coefs=rows))

    def sweep(key, state, drawn, fault):
        """The fault leaves NUTS with a potential that is not that of the present factors."""

        def stale(self, state, data, refreshed=nuts.NUTS.refreshed):
            fresh = refreshed(self, state, data)
            return fresh._replace(potential=fresh.potential + 3.0 * fault)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(nuts.NUTS, "refreshed", stale)
            return at_start(model).sampler(context).sweep(key, state, panel.data(data, drawn))

    var = blank_state(at_start(model.var).sampler(context), data).coefs
    point = var.point._replace(free=np.log(lag_var)[:, None], metric_root=np.full((COUNT, 1, 1), 0.5))
    states = panel.state._replace(var=State(closed_form.ExactState(point, var.posterior, var.words)))

    def statistics(state, drawn):
        return panel.statistics(state, drawn) | {"lag_var": state.var.coefs.point.free}

    check_joint(sweep, states, panel.drawn, statistics)
