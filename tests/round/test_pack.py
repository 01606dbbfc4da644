"""The workbook, the page, the plots' options, and a round from a config."""

import html.parser

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.cli.main import main
from tests.analysis.fits import example, made
from tests.round.cases import CODES, estimated, levels

ODD = {"a": "=1+1", "b": "<b>2020-01</b>", "c": "007"}


@pytest.fixture(scope="module")
def forecasts():
    codes = {ODD[name]: code for name, code in CODES.items()}
    fit = bv.fit(estimated("1998Q2").model, levels()[:"1998Q2"].rename(columns=ODD), transform=codes, num_samples=1000)
    base = fit.forecast(6, conditions=[bv.Condition("007", {"1998Q3": bv.Around(1.0, 0.5)})])
    base = base.to(units={"=1+1": "yoy_pct"})
    return {"base": base, "@risk": base.shocked({"007": [2]}), "tilted": base.tilt([bv.Condition("007", [1.2])])}


def test_the_workbook_holds_the_forecasts_numbers_and_only_text_besides(forecasts, tmp_path):
    bv.report(forecasts, tmp_path / "pack.xlsx")
    book = openpyxl.load_workbook(tmp_path / "pack.xlsx")
    assert book.sheetnames == [
        *("Annual", "Quarterly", "Annual differences", "Quarterly differences", "Charts", "Conditions", "Model")
    ]
    assert {cell.data_type for sheet in book for row in sheet.iter_rows() for cell in row} == {"s", "n"}
    assert len(book["Charts"]._images) == 4

    def value(sheet, forecast, statistic, period):
        head, *rows = book[sheet].values
        found = [row for row in rows if (row[0], *row[2:4]) == ("=1+1", forecast, statistic)]
        return found[0][head.index(period)] if found else None

    years = {name: each.to("Y").sel(variable="=1+1", time="1999") for name, each in forecasts.items()}
    assert value("Annual", "@risk", "95%", "1999") == pytest.approx(float(years["@risk"].quantile(0.95)))
    assert value("Quarterly", "base", "median", "1998Q2") == pytest.approx(forecasts["base"].history["=1+1"].iloc[-1])
    gap = (years["@risk"] - years["base"]).quantile(0.05)
    assert value("Annual differences", "@risk", "5%", "1999") == pytest.approx(float(gap))
    shift = years["tilted"].median() - years["base"].median()
    assert value("Annual differences", "tilted", "median", "1999") == pytest.approx(float(shift))
    assert value("Annual differences", "tilted", "5%", "1999") is None
    conditions = list(book["Conditions"].values)
    assert conditions[1][:5] == ("base", "condition", "007", "1998Q3", "around 1, with standard deviation 0.5")
    assert ("base", "model", repr(forecasts["base"].fit.model)) in book["Model"].values


def test_the_page_needs_nothing_else_and_shows_names_as_text(forecasts, tmp_path):
    bv.report({"base": forecasts["base"]}, tmp_path / "pack.html", title="<script>x</script>", names={"007": "A & B"})
    parser, tags, texts = html.parser.HTMLParser(), [], []
    parser.handle_starttag, parser.handle_data = lambda tag, own: tags.append((tag, dict(own))), texts.append
    parser.feed((tmp_path / "pack.html").read_text("utf-8"))
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert {own[key][:1] for _, own in tags for key in ("src", "href") if key in own} == {"d", "#"}
    assert {"<b>2020-01</b>", "<script>x</script>", "A & B", "1999Q1", "1999"} <= set(texts)
    assert f"{float(forecasts['base'].to('Y').median()[1, 2]):.2f}" in texts


def test_a_bad_pack_is_refused_and_leaves_the_old_one(forecasts, tmp_path):
    (path := tmp_path / "pack.html").write_text("old")
    bad = {"xlsx": ({"x": forecasts["base"]}, "pack.pdf", {}), "must be a Forecast": ({"x": 1}, path, {})}
    bad |= {"names names 'gdp'": (forecasts, path, {"names": {"gdp": "GDP"}})}
    bad |= {"limits must be": (forecasts, path, {"limits": {"007": (2, 1)}})}
    for message, (given, where, options) in bad.items():
        with pytest.raises(bv.ModelError, match=message):
            bv.report(given, where, **options)
    assert path.read_text() == "old"


def test_plots_take_names_limits_and_a_target():
    fit = example()
    options = {"names": {"a": "Output"}, "limits": {"a": (-1, 9)}, "target": {"b": 20.0}}
    for result in fit.forecast(4, conditions={"c": [1.0]}), fit.irf(4, shocks="c"), fit.fitted():
        first, second, _ = result.plot(**options).axes
        assert first.get_title() == "Output" and first.get_ylim() == (-1, 9) and second.get_ylim()[1] > 20
        assert any(list(line.get_ydata()) == [20, 20] for line in second.lines)
    for bad in {"names": {"aa": "x"}}, {"limits": 3}, {"target": "2"}, {"names": {"a": "b"}}:
        with pytest.raises(bv.ModelError):
            fit.forecast(4).plot(**bad)


def test_an_extreme_quarter_does_not_flatten_a_fan():
    last, data = example()._reduced.at(-1), example().data
    data.iloc[[-12, -11], 0] = -33.0, 35.0
    wild, usual = made(last.coefs, last.cov, data).forecast(4).plot().axes[0], example().forecast(4).plot().axes[0]
    assert np.ptp(wild.get_ylim()) < 1.5 * np.ptp(usual.get_ylim())
    assert {text.get_text() for text in wild.texts} == {"-33", "35"} and not usual.texts


CONFIG = """
[data]
path = "levels.csv"
[fit]
transform = { a = "annualized_growth", b = "annualized_growth" }
num_samples = 1000
[models.var]
type = "BVAR"
lags = 2
prior = { type = "Conjugate", lag_var = 0.05, lag_decay = 2.0, const_var = 100.0 }
data.end = "1998Q2"
[round.base]
model = "var"
horizon = 6
conditions = [{ type = "Condition", variable = "c", values.1999 = { type = "Around", mean = 1.0, sd = 0.5 } }]
assign.gap = { a = 1, b = -1 }
[round.tight]
from = "base"
shocked.c = [1]
frequency = "Y"
[[revision]]
old = "base"
new = "tight"
variable = "gap"
date = 1999
"""


def test_a_round_runs_from_a_config(tmp_path, capsys):
    levels().to_csv(tmp_path / "levels.csv")
    prior = bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0)
    arguments = ", ".join(f"{name} = {value}" for name, value in list(vars(prior).items())[:5])
    text = CONFIG.replace("lag_var = 0.05, lag_decay = 2.0, const_var = 100.0", arguments)
    for old, new, message in ('from = "base"', 'from = "bass"', "'base'"), ("shocked.c", "shocked.d", "names 'd'"):
        (tmp_path / "run.toml").write_text(text.replace(old, new))
        assert main(["run", str(tmp_path / "run.toml"), "--out", str(tmp_path / "out")])
        assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
    (tmp_path / "run.toml").write_text(text)
    assert main(["run", str(tmp_path / "run.toml"), "--out", str(tmp_path / "out")]) == 0
    base, tight = (bv.load(tmp_path / f"out/round/{name}.nc").to("Y") for name in ("base", "tight"))
    assert float(base.sel(variable="c", time="1999").std()) == pytest.approx(0.5)
    impact = pd.read_csv(tmp_path / "out/round/revision_gap_1999.csv", index_col=0)["impact"]
    assert impact["c shock"] == pytest.approx(float((tight - base).sel(variable="gap", time="1999").mean()))
