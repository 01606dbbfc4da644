import gc
import weakref

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import bvarjax as bv
from tests.analysis.fits import COEFS, COV, example, made, pooled, simulated


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def small(data, **extra):
    coefs = COEFS + 0.01 * np.random.default_rng(0).standard_normal((10, 7, 3))
    return made(coefs, np.tile(COV, (10, 1, 1)), data, extra=extra)


def test_a_fan_chart_joins_the_history_to_the_median_and_bands():
    fit = example()
    result = fit.forecast(4)
    figure = result.plot(variables="b", history=6, bands=0.5)
    [ax] = figure.axes
    past, median = ax.lines
    np.testing.assert_array_equal(past.get_ydata(), fit.data["b"].iloc[-6:])
    np.testing.assert_allclose(median.get_ydata(), [fit.data["b"].iloc[-1], *result.median().sel(variable="b").values])
    np.testing.assert_allclose(median.get_xdata(), 1997.25 + np.arange(5) / 4)
    [band] = ax.collections
    assert np.isin(result.quantile([0.25, 0.75]).sel(variable="b"), band.get_paths()[0].vertices[:, 1]).all()
    assert {"b", "50% band", "1996Q1"} <= set(texts(figure))


def test_a_response_grid_has_variables_in_rows_and_dates_overlaid():
    result = example("drifting").irf(5, at=["1992Q1", "1996Q1"], cumulate=["b"])
    figure = result.plot(shocks=["c", "a"])
    assert len(figure.axes) == 6 and {"1992Q1", "1996Q1", "c shock", "b, cumulated"} <= set(texts(figure))
    drawn = [line.get_ydata() for line in figure.axes[3].lines[1:]]
    np.testing.assert_allclose(drawn, result.median().sel(variable="b", shock="a"))


def test_a_large_panel_shows_a_few_series_and_says_so():
    fit = example("panel", 4, width=100)
    figure = fit.irf(3, shocks="c").plot()
    assert len(figure.axes) == 20 and "20 of 100" in figure.get_suptitle() and figure.axes[-1].get_title() == "c"
    assert not fit.volatility().plot(variables=["s7", "s70"]).get_suptitle()


def test_decompositions_are_stacked_means():
    fit = example()
    result = fit.historical_decomposition()
    [ax] = result.plot(variables="a").axes
    gap = fit.data["a"].iloc[2:] - result.mean().sel(variable="a", shock="baseline").values
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), gap)
    assert len(ax.collections) == 6
    assert [len(ax.collections) for ax in fit.fevd(5).plot().axes] == [3, 3, 3]


def test_indicators_are_shown_as_probabilities():
    rng = np.random.default_rng(0)
    inclusion, breaks = rng.random((10, 7, 3)) < 0.5, (rng.random((10, 7)) < 0.3).astype(float)
    fit = small(simulated(9)[0], inclusion=(("regressor", "equation"), inclusion), breaks=(("time",), breaks))
    figure = fit.draws("inclusion").plot()
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), inclusion.mean(axis=0))
    assert {"b.l2", "inclusion probability"} <= set(texts(figure))
    np.testing.assert_allclose(fit.draws("breaks").plot().axes[0].lines[0].get_ydata(), breaks.mean(axis=0))


def test_a_path_that_is_the_same_in_every_draw_has_no_bands_in_its_legend():
    paths = np.random.default_rng(0).normal(size=(10, 7))
    fit = small(simulated(9)[0], drawn=(("time",), paths), known=(("time",), paths[[0] * 10]))
    assert "68% band" in texts(fit.draws("drawn").plot())
    assert "68% band" not in texts(fit.draws("known").plot())


def test_an_axis_has_at_least_three_ticks():
    [ax] = example().forecast(4).plot(variables="b").axes
    ax.set_ylim(4.1, 9.9)
    assert np.sum(np.abs(ax.get_yticks() - 7) < 2.9) >= 3


def test_numbers_and_vectors_show_their_medians():
    result = example().long_run_mean()
    np.testing.assert_allclose(result.plot().axes[0].lines[0].get_xdata(), result.median())
    assert result.sel(variable="b").plot().axes[0].lines[0].get_xdata()[0] == np.median(pooled(result)[:, 1])


def test_every_result_of_a_drifting_fit_has_a_figure():
    fit = example("drifting", 4, exog=True)
    shares, one = fit.fevd(3, at="all"), {"variables": "a"}
    cases = [
        (fit.persistence(6), one, 1),
        (fit.multipliers(3), one, 1),
        (fit.irf(0), one, 3),
        (fit.irf(2, at="all"), {"horizon": 2, "shocks": "b"}, 3),
        (shares, one, 1),
        (shares, {"shocks": "b", "time": "1992Q1", **one}, 1),
        (fit.connectedness(), {}, 2),
        (fit.connectedness(measure="total"), {}, 1),
        (fit.draws("coefs"), {"regressor": "z", **one}, 1),
        (fit.shocks(), {"shocks": "a"}, 1),
        (fit.historical_decomposition(at="1995Q1"), {}, 2),
        (example().persistence(), one, 1),
    ]
    assert [len(result.plot(**options).axes) for result, options, _ in cases] == [count for *_, count in cases]


@pytest.mark.parametrize("freq", ["Y", "M", "W", "D"])
def test_dates_of_any_frequency_are_on_the_axis(freq):
    data = simulated(20)[0].set_axis(pd.period_range("2001-03-05", periods=20, freq=freq))
    figure = small(data).forecast(2).plot(variables="a")
    figure.draw_without_rendering()
    assert any("200" in text for text in texts(figure))


def test_names_stay_literal_text():
    names = ["$x_1$", r"$\bad{$", "_hidden"]
    fit = small(simulated(9)[0].set_axis(names, axis=1))
    for figure in (fit.irf(2).plot(shocks=names[1]), fit.fevd(2).plot(variables=names[0]), fit.connectedness().plot()):
        figure.draw_without_rendering()
        assert set(names) <= set(texts(figure))
        assert not any(text.get_parse_math() for text in figure.findobj(Text) if "$" in text.get_text())


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_figures_stay_out_of_pyplot_until_shown():
    settings, before, result = dict(matplotlib.rcParams), pyplot.get_fignums(), example().forecast(2)
    dropped = weakref.ref(result.plot(variables="a"))
    gc.collect()
    assert dropped() is None and pyplot.get_fignums() == before and dict(matplotlib.rcParams) == settings
    figure = result.plot(variables="a")
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


@pytest.mark.parametrize("options", [{"bands": [68]}, {"ncols": 0}, {"variables": "d"}, {"colour": "red"}])
def test_bad_options_are_named(options):
    with pytest.raises(bv.ModelError, match=next(iter(options)).rstrip("s")):
        example().forecast(2).plot(**options)


def test_scenarios_are_laid_over_the_baseline():
    fit = example()
    baseline, low, high = (fit.forecast(4, conditions=given) for given in (None, {"c": -5.0}, {"c": bv.Between(5)}))
    figure = baseline.plot(variables="a", scenarios={"low": low, "high": high})
    assert {"baseline", "low", "high"} <= set(texts(figure))
    alone = low.sel(variable="a").plot()
    for ax, results in (figure.axes[0], (baseline, low, high)), (alone.axes[0], (baseline, low)):
        medians = [result.median().sel(variable="a") for result in results]
        np.testing.assert_allclose([line.get_ydata()[1:] for line in ax.lines[1:]], medians)
    assert len(low.plot(scenarios={}).axes[0].lines) == 2
    with pytest.raises(bv.ModelError, match="'low' has no time 1998Q3"):
        fit.forecast(5).plot(scenarios={"low": low})
    with pytest.raises(bv.ModelError, match="over a forecast"):
        fit.irf(2).plot(scenarios={"low": low})
