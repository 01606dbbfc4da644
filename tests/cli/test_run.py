import csv
import functools
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.cli import output
from bvarjax.cli.config import read_config
from bvarjax.cli.main import main
from bvarjax.results import codec
from bvarjax.verbs import fitting

ROOT = Path(__file__).parents[2]
DATA = '[data]\ndataset = "us_macro"\ncolumns = ["inflation", "tbill"]\n'
MODEL = '[models.a]\ntype = "BVAR"\nlags = 1\nprior = { type = "Diffuse" }\n'
BASE = DATA + "[fit]\nnum_samples = 20\n" + MODEL
FORECAST = "[forecast]\nhorizon = 2\nplot = false\n"
NAMES = ["=SUM(A1)", "$x_1$", "<b>", "a/b", "Größe", r"$\bad{$"]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a config in an empty folder; gives the exit status and standard error, less progress bars."""
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        Path("c.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        status = main(["run", "c.toml", "--out", "out", *options])
        return status, re.sub(r"\r[^\r\n]*\n?", "", capsys.readouterr().err)

    return run


def written():
    return {path.relative_to("out").as_posix() for path in Path("out").rglob("*") if path.is_file()}


def test_results_are_those_of_the_api(run):
    second = MODEL.replace(".a]", ".b]") + 'fit = { seed = 5 }\ndata = { start = "1980Q1" }\n'
    steps = """
        [[irf]]
        horizon = 1
        models = ["b"]
        format = ["png", "pdf"]
        [[irf]]
        horizon = 2
        models = "b"
        identification = { type = "Generalized" }
        plot = false
        table = { quantiles = [0.25] }
        [mean]
        name = "cov"
        file = "covariance"
        [diagnostics]
    """
    assert run(BASE + second + FORECAST + steps) == (0, "")
    assert written() >= {"summary.txt", "a/fit.nc", "b/irf.png", "b/irf.pdf", "a/covariance.csv", "a/diagnostics.csv"}
    assert not written() & {"a/irf.csv", "b/irf-2.png"}
    data = bv.datasets.us_macro().loc["1980Q1":, ["inflation", "tbill"]]
    fit = bv.fit(bv.BVAR(1, bv.priors.Diffuse()), data, num_samples=20, seed=5)
    np.testing.assert_allclose(pd.read_csv("out/b/forecast.csv", index_col=[0, 1]), fit.forecast(2).to_frame())
    expected = fit.irf(2, bv.identify.Generalized()).to_frame([0.25])["25%"]
    np.testing.assert_allclose(pd.read_csv("out/b/irf-2.csv")["25%"], expected, atol=1e-14)
    assert repr(bv.load("out/b/fit.nc").summary()) in Path("out/summary.txt").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "future",
    [
        '{ type = "read", columns = ["tbill"] }',
        '{ type = "read", path = "mine.csv", columns = "tbill" }',
        '{ type = "DataFrame", data = { tbill = [4.92, 4.95] }, index = ["2006Q4", "2007Q1"] }',
    ],
)
def test_data_from_the_command_line_with_exogenous_columns(run, future):
    data = bv.datasets.us_macro()
    data.to_csv("mine.csv", sep=";", decimal=",", encoding="utf-16")
    config = (
        '[data]\ncolumns = ["inflation"]\nexog = ["tbill"]\nend = "2006Q3"\n' + MODEL + FORECAST + f"exog = {future}"
    )
    status, message = run(config)
    assert status == 1 and "--data FILE" in message
    assert run(config, "--data", "mine.csv") == (0, "")
    expected = bv.load("out/a/fit.nc").forecast(2, exog=data[["tbill"]]).to_frame()
    np.testing.assert_allclose(pd.read_csv("out/a/forecast.csv", index_col=[0, 1]), expected)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (BASE + "[forcast]", "Did you mean 'forecast'"),
        (BASE + "[forecast]\nhorizn = 1", "Did you mean 'horizon'"),
        (BASE + "[forecast]", "needs the key 'horizon'"),
        (BASE + FORECAST + 'models = ["aa"]', "Did you mean 'a'"),
        (BASE + FORECAST + 'format = "doc"', "forecast.format"),
        (BASE + FORECAST + 'drift = "false"', "without quotes"),
        (BASE + "[save]\npath = 'x'", "no key 'save'"),
        (BASE.replace("num_samples", "num_sample"), "Did you mean 'num_samples'"),
        (BASE.replace("20", "0"), "num_samples must be"),
        (BASE + "fit = { optimizer = 'adam' }", "optax.adam"),
        (BASE.replace("columns", "colums"), "Did you mean 'columns'"),
        (BASE.replace("tbill", "tbil"), "tbill"),
        (BASE.replace("us_macro", "macro"), "Did you mean 'us_macro'"),
        (BASE.replace("dataset", "path"), "us_macro"),
        (BASE + '[models.b]\ntype = "BVAR"\nlags = 300', "models.b: "),
        (BASE + '[models.b]\ntype = "Diffuse"', "bv.BVAR"),
        (BASE + "[models.b]\nlags = 1", "needs a type"),
        (DATA + '[models]\ntype = "BVAR"', "[models.baseline]"),
        (BASE + "[backtest]\nstrat = 1", "Did you mean 'start'"),
        (BASE + "[backtest]\nstart = '2030Q1'", "backtest: start='2030Q1' is outside"),
        (BASE + "[backtest]\nstart = '2009Q1'\nbenchmark = 'aa'", "Did you mean 'a'"),
        (BASE + "data = { end = 2000 }\n[backtest]\nstart = '1999Q1'", "only choose columns"),
        (DATA, "needs the key 'models'"),
        ("fit = false\n" + DATA + MODEL, "nothing to do"),
        (BASE + "intercept = True", "true, false"),
        (BASE.replace('"BVAR"', "“BVAR”"), "Retype"),
        (("# Größe\n" + BASE).encode("cp1252"), "line 1, is not UTF-8"),
    ],
)
def test_bad_configs_are_refused_before_any_sampling(run, monkeypatch, config, message):
    monkeypatch.setattr("bvarjax.inference.estimate.Chains", lambda *_: pytest.fail("sampled"))
    status, printed = run(config)
    assert status == 1 and message in printed and len(printed) < 600
    assert not Path("out").exists()


@pytest.mark.parametrize("step", ["[forecast]\nhorizon = -1", '[irf]\nhorizon = 1\nat = "1900Q1"'])
def test_bad_values_in_an_analysis_show_before_the_fits(run, step):
    status, printed = run(BASE + step)
    assert status == 1 and printed.startswith("bvarjax: models.a: ")
    assert not Path("out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_windows_saves_them(run, encoding):
    assert run(BASE.replace("\n", "\r\n").encode(encoding), "--check") == (0, "")
    assert not Path("out").exists()


def test_identifications_and_conditions_need_no_code_of_their_own(run):
    steps = """
        [[irf]]
        horizon = 1
        plot = false
        identification = { type = "Signs", restrictions = { policy = { tbill = "+", inflation = { 0-1 = "-" } } } }
        [[irf]]
        horizon = 1
        plot = false
        identification = { type = "Proxy", instrument = { type = "read", columns = "gdp_growth" }, variable = "tbill" }
    """
    assert run(BASE + FORECAST + "cumulate = 'inflation'\nconditions = { tbill = { 2009Q4 = 1.5 } }" + steps)[0] == 0
    fit = bv.load("out/a/fit.nc")
    signs = bv.identify.Signs({"policy": {"tbill": "+", "inflation": {"0-1": "-"}}})
    proxy = bv.identify.Proxy(bv.datasets.us_macro()["gdp_growth"], "tbill")
    assert codec.decode(codec.encode([signs, proxy])) == [signs, proxy]
    with warnings.catch_warnings(action="ignore", category=bv.ConvergenceWarning):  # of 40 draws
        for name, scheme in {"irf": signs, "irf-2": proxy}.items():
            np.testing.assert_allclose(pd.read_csv(f"out/a/{name}.csv")["mean"], fit.irf(1, scheme).to_frame()["mean"])
    assert pd.read_csv("out/a/forecast.csv", index_col=[0, 1]).loc[("2009Q4", "tbill"), "5%"] == pytest.approx(1.5)


def test_a_backtest_is_that_of_the_api(run):
    walk = '[models."=walk"]\ntype = "NoChange"\ndata = { columns = ["tbill"] }\n'
    table = "[backtest]\nstart = '2009Q1'\nbenchmark = '=walk'"
    assert run(BASE + "fit = { seed = 4 }\n" + walk + table) == (0, "")
    assert written() >= {"a/fit.nc", "backtest/cumulative.png", "backtest/pits.png", "backtest/forecasts.csv"}
    models, data = {"a": bv.BVAR(1, bv.priors.Diffuse()), "=walk": bv.NoChange()}, bv.datasets.us_macro()
    options = {"num_samples": 20, "seed": 4, "columns": {"=walk": ["tbill"]}}
    expected = bv.backtest(models, data[["inflation", "tbill"]], start="2009Q1", **options).table("crps", "=walk")
    relative = pd.read_csv("out/backtest/relative-crps.csv", index_col=[0, 1])
    np.testing.assert_allclose(relative, expected)
    assert list(relative.index) == [("a", 1), ("'=walk", 1)]


def test_results_are_replaced_only_on_request(run):
    assert run(BASE)[0] == 0
    before, other = Path("out/a/fit.nc").read_bytes(), BASE + "fit = { seed = 1 }"
    status, printed = run(other)
    assert status == 1 and "--overwrite" in printed and Path("out/a/fit.nc").read_bytes() == before
    assert run(other, "--overwrite")[0] == 0
    assert Path("out/a/fit.nc").read_bytes() != before


def test_a_failing_step_loses_nothing_else(run, monkeypatch):
    monkeypatch.setattr(output, "figure", lambda *_: 1 / 0)
    status, printed = run(BASE + MODEL.replace(".a]", ".b]") + '[irf]\nhorizon = 1\nmodels = "a"\n' + FORECAST)
    assert status == 1 and "failed: a/irf" in printed and "Traceback" not in printed
    assert written() >= {"a/fit.nc", "a/irf.csv", "a/forecast.csv", "b/fit.nc"}
    assert "ZeroDivisionError" in Path("out/summary.txt").read_text(encoding="utf-8")


def test_ctrl_c_keeps_finished_fits(run, monkeypatch):
    @functools.wraps(fitting.fit)
    def fit(model, data, **settings):
        if model.lags == 2:
            raise KeyboardInterrupt
        return bv.fit(model, data, **settings)

    monkeypatch.setattr(fitting, "fit", fit)
    status, printed = run(BASE + MODEL.replace(".a]", ".b]").replace("1", "2"))
    assert status == 130 and "stopped" in printed
    assert bv.load("out/a/fit.nc").model.lags == 1


def test_names_stay_text(run):
    values = np.random.default_rng(0).normal(size=(40, len(NAMES)))
    pd.DataFrame(values, pd.period_range("2000Q1", periods=40, freq="Q"), NAMES).to_csv("names.csv")
    model = MODEL.replace("models.a", 'models."../=a/b"')
    config = f"[data]\npath = 'names.csv'\n{model}[forecast]\nhorizon = 1\nfile = '../<b>'\nformat = 'svg'"
    assert run(config) == (0, "")
    assert {path.name for path in Path().iterdir()} == {"c.toml", "names.csv", "out"}

    fit = bv.load("out/_a_b/fit.nc")
    assert list(fit.data) == NAMES
    assert "<b>" not in fit.summary()._repr_html_() and "&lt;b&gt;" in fit.summary()._repr_html_()
    cells = set()
    for path in Path("out").rglob("*.csv"):
        cells |= {cell for row in csv.reader(path.read_text(encoding="utf-8-sig").splitlines()) for cell in row}
    assert cells >= {"'=SUM(A1)", "'=SUM(A1).l1", *NAMES[1:]}
    assert not any(cell.startswith("=") for cell in cells)
    figure = Path("out/_a_b/_b_.svg").read_text(encoding="utf-8")
    assert "$x_1$" in figure and "DejaVuSans-Oblique" not in figure  # the font of mathematics


def test_file_names_are_distinct_and_portable():
    names = output.FileNames("fit")
    given = ["Fit", "a/b", "A:b", "..", "NUL", "Größe", "", "x" * 300]
    assert [*map(names.claim, given)] == ["Fit-2", "a_b", "A_b-2", "_", "NUL_", "Größe", "_-2", "x" * 50]


def test_the_module_runs_and_gives_no_traceback():
    command = [sys.executable, "-m", "bvarjax", "run", "absent.toml"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "bvarjax: absent.toml: No such file or directory.\n")


def test_the_documented_config_is_valid(run):
    page = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    assert run(page.split("```toml")[1].split("```")[0], "--check") == (0, "")


def test_the_quickstart_names_both_models():
    jobs = read_config(ROOT / "configs/quickstart.toml").jobs
    assert [type(job.model) for job in jobs] == [bv.BVAR, bv.TVPVAR]


@pytest.mark.slow
def test_the_quickstart_runs_without_warnings(run):
    """As the README runs it: in a process of its own, with the compiler flags that users get."""
    command = [sys.executable, "-m", "bvarjax", "run", str(ROOT / "configs/quickstart.toml"), "--out", "out"]
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    beside_progress = [line for line in done.stderr.splitlines() if line and "sweeps" not in line]
    assert (done.returncode, beside_progress) == (0, [])
    assert written() >= {"bvar/forecast.png", "bvar/irf.csv", "tvp/irf.png", "tvp/volatility.png", "tvp/fit.nc"}
