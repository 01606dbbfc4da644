"""`[evidence]` in a config writes each model's value, and compares the models that explain the same data."""

from pathlib import Path

import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.cli.main import main

CONFIG = """
[data]
dataset = "us_macro"
columns = ["inflation", "tbill"]
[fit]
num_samples = 20
[models.a]
type = "BVAR"
lags = 1
prior = { type = "Conjugate", lag_var = { type = "Optimize", start = 0.1, exact = true } }
[evidence]
[models.b]
type = "BVAR"
lags = 1
prior = { type = "Conjugate", lag_var = { type = "Optimize", start = 0.2 } }
"""


@pytest.mark.parametrize(
    ("extra", "expected"), [("", "== comparison =="), ('data = { start = "1980Q1" }', "same dates")]
)
def test_models_are_compared_or_the_reason_is_given(tmp_path, monkeypatch, extra, expected):
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text(CONFIG + extra)
    assert main(["run", "c.toml", "--out", "out"]) == 0
    assert expected in Path("out/summary.txt").read_text("utf-8")
    written = pd.read_csv("out/a/evidence.csv", index_col=0)["estimate"]["log marginal likelihood"]
    assert written == pytest.approx(bv.load("out/a/fit.nc").log_marginal_likelihood)
