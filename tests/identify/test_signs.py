import numpy as np
import pytest
from scipy.linalg import null_space

import bvarjax as bv
from bvarjax.analysis.selection import Selection
from bvarjax.identify import Signs
from bvarjax.identify.rotations import LONG_RUN, Restricted, Restriction
from tests.analysis.fits import COEFS, COV, KINDS, example, made, moving_average, pooled, simulated

MANY = 6000


@pytest.mark.parametrize("kind", KINDS)
def test_every_kept_draw_meets_its_restrictions(kind):
    first = "s0" if "panel" in kind else "a"
    restrictions = {"demand": {first: "+", "c": 1}, "policy": {"c": {"0-2": "-"}, "b": 0, first: {"long": 0}}}
    fit, signs = example(kind, spread=0.005), Signs(restrictions, horizons=1)
    result = fit.irf(400, signs, variables=[first, "b", "c"], at="1993Q1")
    found = pooled(result).reshape(40, 401, 3, 2)
    assert list(result.draws.shock) == ["demand", "policy"]
    assert (found[:, :2, [0, 2], 0] > 0).all() and (found[:, :3, 2, 1] < 0).all()
    np.testing.assert_allclose(found[:, 0, 1, 1], 0, atol=1e-12)
    np.testing.assert_allclose(found[:, :, 0, 1].sum(axis=1), 0, atol=1e-8)
    assert 0 < np.min(result.diagnostics["acceptance rate"]) < 1
    assert 10 < np.min(result.diagnostics["effective draws"]) <= 40
    assert "acceptance rate" in repr(result)


def test_a_full_set_of_shocks_reproduces_the_covariance():
    fit = example()
    signs = Signs({"x": {"a": "+", "b": "+"}, "y": {"a": 0, "b": "+"}, "z": {"c": "-"}}, reweight=False)
    found = pooled(fit.irf(0, signs))[:, 0]
    np.testing.assert_allclose(found @ found.mT, fit._reduced.at(0).cov)


def test_running_sums_can_be_restricted():
    signs = Signs({"x": {"a": {0: "+", 3: 0}}}, cumulate=["a"])
    np.testing.assert_allclose(pooled(example().irf(3, signs))[:, :, 0].sum(axis=1), 0, atol=1e-12)


def two_correlations():
    """Half the draws have correlation 0.8 and half -0.5. Both impacts are positive on an arc of π - arccos ρ."""
    correlation = np.tile([0.8, -0.5], MANY // 2)
    cov = np.eye(2) + correlation[:, None, None] * (1 - np.eye(2))
    coefs = np.zeros((MANY, 3, 2))
    coefs[:, 1, 0] = correlation  # a's response at horizon 1 shows which draw it came from
    return made(coefs, cov, simulated(9)[0][["a", "b"]], lags=1), np.pi - np.arccos([0.8, -0.5])


@pytest.mark.parametrize("reweight", [True, False])
def test_rotations_are_uniform_and_the_reduced_form_is_weighted_as_documented(reweight):
    fit, arcs = two_correlations()
    result = fit.irf(1, Signs({"x": {"a": "+", "b": "+"}}, reweight=reweight))
    found, size = pooled(result)[:, :, 0, 0], result.diagnostics["effective draws"]
    positive = found[:, 1] > 0
    assert abs(positive.mean() - (arcs[0] / arcs.sum() if reweight else 0.5)) < 5 * 0.5 / np.sqrt(size)
    for group, arc in zip((positive, ~positive), arcs, strict=True):
        mean = (1 - np.cos(arc)) / arc  # of sin θ, for θ uniform between 0 and the arc
        assert abs(found[group, 0].mean() - mean) < 5 * found[group, 0].std() / np.sqrt(size * group.mean())
    if reweight:
        assert abs(result.diagnostics["acceptance rate"] - arcs.mean() / np.pi) < 5 * 0.5 / np.sqrt(8 * MANY)
    else:
        assert size == MANY and positive[::2].all()


def restricted_row(lags, root, zero):
    """A restricted response to each of the shocks whose impact is `root`."""
    total = np.linalg.inv(np.eye(3) - lags.sum(0))
    weights = total if zero.horizon == LONG_RUN else moving_average(lags, zero.horizon)[-1]
    return (weights @ root)["abc".index(zero.variable)]


def weight_by_the_paper(coefs, impact, zeros, filler):
    """log |det A0|^-(2n+m+1) / v, with the volume element v of (A0, A+) -> (B, Σ, w) by numerical derivatives."""

    def unpack(point):
        inverse = np.linalg.inv(point[:9].reshape(3, 3))
        coefs = point[9:].reshape(-1, 3) @ inverse
        return coefs, coefs[1:].reshape(2, 3, 3).mT, inverse.T

    def constraints(point):
        _, lags, impact = unpack(point)
        return np.array([restricted_row(lags, impact, zero)[j] for j, each in enumerate(zeros) for zero in each])

    def mapping(point):
        coefs, lags, impact = unpack(point)
        root = np.linalg.cholesky(impact @ impact.T)
        rotation, spheres = np.linalg.solve(root, impact), []
        for j, each in enumerate(zeros):
            rows = [*rotation.T[:j], *(restricted_row(lags, root, zero) for zero in each)]
            basis, triangle = np.linalg.qr(np.array([*rows, *filler[len(rows) :]]).T)
            spheres.append((basis * np.sign(np.diag(triangle)))[:, len(rows) :].T @ rotation[:, j])
        return np.concatenate([coefs.ravel(), (impact @ impact.T).ravel(), *spheres])

    def jacobian(function, point):
        return np.array([function(point + step) - function(point - step) for step in 1e-6 * np.eye(30)]).T / 2e-6

    structural = np.linalg.inv(impact).T
    point = np.concatenate([structural.ravel(), (coefs @ structural).ravel()])
    tangent = jacobian(mapping, point) @ null_space(jacobian(constraints, point))
    return -(2 * 3 + 7 + 1) * np.linalg.slogdet(structural)[1] - np.linalg.slogdet(tangent.T @ tangent)[1] / 2


@pytest.mark.parametrize(
    "zeros", [[[("b", 0)], [], []], [[("a", 3)], [("c", 0)], []], [[("a", LONG_RUN), ("b", 1)], [("c", 2)], []]]
)
def test_importance_weights_equal_the_paper_s_numerical_volume_element(zeros):
    rng, order = np.random.default_rng(0), ["x", "y", "z"]
    root = np.linalg.cholesky(COV) + 0.3 * rng.standard_normal((6, 3, 3))
    root /= np.sqrt((root**2).sum(axis=2).mean(axis=0))[:, None]  # The weights are defined in these units.
    reduced = made(0.7 * COEFS + 0.05 * rng.standard_normal((6, 7, 3)), root @ root.mT, simulated(9)[0])._reduced
    zeros = [[Restriction(shock, *zero, 0) for zero in each] for shock, each in zip(order, zeros, strict=True)]
    restrictions = sum(zeros, []) + [Restriction(shock, "a", 1, 1) for shock in order]
    var, draws, filler = reduced.at(0), np.arange(6), rng.standard_normal((3, 3))
    problem = Restricted(var, Selection(reduced), np.zeros(3, int), restrictions, order)
    columns, log_volume = problem.propose(draws, 1, rng)
    ours = problem.log_gradient_volume(draws, columns[:, :, 0]) - log_volume[:, 0]
    impacts = problem.root @ columns[:, :, 0].transpose(1, 2, 0)
    theirs = np.array([weight_by_the_paper(var.coefs[d], impacts[d], zeros, filler) for d in draws])
    assert np.ptp(theirs) > 0.1
    np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], atol=1e-6)


def test_draws_under_a_zero_follow_the_weighted_distribution():
    """With one zero on impact the rotation lies on a circle, and its weight is the length of the impact."""
    cov = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.95], [0.0, 0.95, 1.0]])
    fit = made(np.tile(COEFS, (MANY, 1, 1)), np.tile(cov, (MANY, 1, 1)), simulated(9)[0])
    result = fit.irf(0, Signs({"x": {"a": 0, "b": "+"}}))
    angle = np.linspace(-np.pi / 2, np.pi / 2, 10_001)
    circle = np.linalg.cholesky(cov)[:, 1:] @ [np.cos(angle), np.sin(angle)]
    found = pooled(result)[:, 0, 1, 0]
    error = found.std() / np.sqrt(result.diagnostics["effective draws"])
    assert abs(found.mean() - np.average(circle[1], weights=np.linalg.norm(circle, axis=0))) < 5 * error
    assert abs(found.mean() - circle[1].mean()) > 10 * error


def test_results_rescale_with_the_data():
    fit, units = example(), np.array([100.0, 1.0, 0.01])
    var, signs = fit._reduced.at(0), Signs({"x": {"a": "+", "b": {1: 0}}, "y": {"c": "+", "a": 0}})
    coefs = var.coefs * units / np.array([1, *units, *units])[:, None]
    scaled = made(coefs, var.cov * np.outer(units, units), fit.data * units)
    np.testing.assert_allclose(pooled(scaled.irf(3, signs)) / units[:, None], pooled(fit.irf(3, signs)), atol=1e-10)


def test_impossible_restrictions_end_early_and_name_the_worst():
    coefs = np.tile(np.vstack([np.zeros(3), 0.5 * np.eye(3)]), (1000, 1, 1))
    fit = made(coefs, np.tile(np.eye(3), (1000, 1, 1)), simulated(9)[0], lags=1)
    signs = Signs({"x": {"b": "+", "a": {"0-1": "+", 2: "-"}}})
    with pytest.raises(bv.ModelError, match=r"None of [23]\d\d,\d+ rotations.*shock 'x' lowers 'a' at horizon 2"):
        fit.irf(4, signs)


def test_few_effective_draws_warn():
    signs = Signs({"x": {"a": "+", "b": "-", "c": "+"}}, tries=1)
    with pytest.warns(bv.ConvergenceWarning, match="effective draws"):
        example(count=200).irf(0, signs)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ({"a": "+"}, "must map shocks"),
        ({"x": {"a": "up"}}, "'a' for shock 'x' must be"),
        ({"x": {"a": {"soon": "+"}}}, "horizon 'soon'"),
        ({"x": {"a": {"0-2": "+", 1: "-"}}}, "two signs at horizon 1"),
        ({"x": {"a": 0}}, "no direction"),
        ({"x": {"d": "+"}}, "names 'd'"),
        ({name: {"a": "+"} for name in "wxyz"}, "4 shocks"),
        ({name: {"a": 0, "b": 0, "c": "+"} for name in "xy"}, "'y' has 2 zero restrictions and can have 1"),
    ],
)
def test_bad_restrictions_are_named(restrictions, message):
    with pytest.raises(bv.ModelError, match=message):
        example(count=2).irf(1, Signs(restrictions))


def test_signs_print_as_the_code_that_builds_them():
    signs = Signs({"x": {"a": "+", "b": {range(3): "-"}}}, horizons=[0, 2])
    assert eval(repr(signs)) == signs


def test_the_papers_own_weights_give_its_share_of_optimism(shared):
    """Arias, Rubio-Ramírez and Waggoner (2018) report a median of 0.26 for stock prices at 40 quarters."""
    data = bv.read(shared / "data/optimism.csv")
    fit, rules = (
        bv.fit(bv.BVAR(4, bv.priors.Diffuse()), data, num_samples=4000),
        {data.columns[0]: 0, data.columns[1]: "+"},
    )
    shares = [
        fit.fevd(40, Signs({"optimism": rules}, standardize=own), variables=data.columns[1]).median()[-1, 0, 0]
        for own in (False, True)
    ]
    assert shares == pytest.approx([0.26, 0.17], abs=0.02)
