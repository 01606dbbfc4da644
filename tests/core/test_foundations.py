"""Users' own classes beside ours, and priors written against the first release."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core import program, spec
from bvarjax.core.errors import DrawsError
from bvarjax.results import codec

DATA = bv.datasets.us_macro()[["inflation", "tbill"]].iloc[-60:]
FEW = {"num_samples": 300, "num_warmup": 20, "num_chains": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _own_registry():
    before = dict(spec.REGISTRY)
    yield
    spec.REGISTRY.clear()
    spec.REGISTRY.update(before)


def test_a_user_s_class_of_our_name_and_ours_both_come_back_as_they_were():
    class Conjugate(bv.priors.Conjugate):
        pass

    for prior in bv.priors.Conjugate(), Conjugate():
        assert type(codec.decode(codec.encode(bv.BVAR(1, prior))).prior) is type(prior)
    with pytest.raises(bv.ModelError, match=r"Choose from: .*bv\.priors\.Conjugate\(\)"):
        bv.KernelVAR(1, bv.priors.Horseshoe())


def test_hyperparameters_of_one_name_are_refused():
    class Clashing(bv.priors.Horseshoe):
        vol_sd: float = spec.hyper(default=1.0)

    with pytest.raises(bv.ModelError, match="Two parts of this BVAR have a hyperparameter called 'vol_sd'"):
        bv.BVAR(1, Clashing(), bv.volatility.CogleySargent())


def test_a_hyperparameter_s_value_does_not_reach_another_part_s_plain_number():
    class Tunable(bv.volatility.CogleySargent):
        df: float = spec.hyper(default=1.0)

    model = spec.with_values(bv.BVAR(1, bv.priors.IndependentNormalWishart(df=9.0), Tunable()), {"df": 3.0})
    assert (model.prior.df, model.volatility.df) == (9.0, 3.0)


@pytest.mark.parametrize(
    ("table", "offered", "left_out"),
    [({"type": "Zzz"}, "TVPVAR", "Minnesota"), ({"type": "BVAR", "lags": 1, "prior": {"type": "Zzz"}}, "SSVS", "VAR,")],
)
def test_an_unknown_type_is_offered_what_belongs_there(table, offered, left_out):
    with pytest.raises(bv.ModelError, match=offered) as caught:
        codec.decode(table, "models.m", kinds=[bv.core.model.Model])
    assert left_out not in str(caught.value) and "Cholesky" not in str(caught.value)


@pytest.mark.parametrize(
    ("error", "forgiven"), [(DrawsError("none is stable"), True), (bv.ModelError("a draw"), False)]
)
def test_a_rehearsal_forgives_only_what_depends_on_the_draws(error, forgiven):
    from bvarjax.cli.check import _named, _unless_about_draws

    try:
        with _unless_about_draws(), _named("step"):
            raise error
    except bv.ModelError:
        assert not forgiven
    else:
        assert forgiven


def test_new_values_of_data_and_hyperparameters_are_not_compiled_again():
    class Own(bv.priors.NormalInverseWishart):
        pass

    first, built = bv.fit(bv.BVAR(1, Own(tightness=1.0)), DATA, **FEW), program.programs_built
    second = bv.fit(bv.BVAR(1, Own(tightness=2.0)), 2 * DATA, **FEW)
    assert first.log_marginal_likelihood != second.log_marginal_likelihood and program.programs_built == built


def test_priors_written_against_the_first_release_fit():
    from bvarjax.hyper import Hyper
    from bvarjax.models.drifting import Law
    from bvarjax.models.priors.base import Calibration, ClosedFormPrior, DriftPrior, Evidence, NIWPrior
    from bvarjax.models.priors.conditionally_normal import ConditionallyNormalPrior, Normal
    from bvarjax.models.volatility.base import Anchor
    from bvarjax.spec import hyper

    from bvarjax.numerics import niw

    class Ridge(NIWPrior):
        var: Hyper = hyper(default=1e-10)

        def distribution(self, measured, columns):
            return niw.diagonal(columns.own_lag() / 2, jnp.full(columns.count, self.var), measured.residual_var, 5.0)

    class Tight(ConditionallyNormalPrior):
        def normal(self, latent, calibrated):
            mean = jnp.asarray(calibrated.columns.own_lag() / 2)
            return Normal(mean, jnp.full(mean.shape, 1e-5))

    class Still(DriftPrior):
        k_q: Hyper = hyper(default=1e-6)
        groups: None = None

        def calibrate(self, design):
            eye = jnp.eye(design.columns.count * design.columns.variables)
            law = Law(jnp.ravel(design.columns.own_lag().T / 2), 1e-5 * eye, eye, jnp.asarray(len(eye) + 2.0))
            return Calibration(law, Anchor(jnp.eye(design.columns.variables), jnp.ones(())))

        def law(self, state, calibrated):
            return calibrated

    assert issubclass(bv.priors.Conjugate, ClosedFormPrior) and Evidence._fields == ("obs", "loadings", "mask")
    for model in bv.BVAR(1, Ridge()), bv.BVAR(1, Tight()), bv.TVPVAR(1, Still(), None):
        coefs = bv.fit(model, DATA, **FEW).mean("coefs").to_numpy()
        assert np.abs(coefs - np.eye(3, 2, -1) / 2).max() < 1e-3
    assert not jax.config.jax_enable_x64
