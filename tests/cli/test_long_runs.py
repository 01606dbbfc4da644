"""The arguments of long runs in a config."""

import pytest

import bvarjax as bv
from bvarjax.cli.main import main

CONFIG = """
[data]
dataset = "us_macro"
columns = ["inflation", "tbill"]
[fit]
num_samples = 20
min_ess = 100
max_seconds = 600
checkpoint = "saved"
monitor = "forecast"
device = "cpu"
[models.a]
type = "BVAR"
lags = 1
prior = { type = "Diffuse" }
[models.b]
type = "BVAR"
lags = 1
prior = { type = "Diffuse" }
fit = { min_ess = 300 }
[forecast]
horizon = 2
plot = false
[backtest]
start = "2009Q3"
warm_start = true
plot = false
"""


@pytest.mark.slow
def test_each_model_runs_to_its_goal_and_has_a_checkpoint_beside_the_config(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG)
    for _ in range(2):
        assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out"), "--overwrite"]) == 0
    assert [bv.load(tmp_path / "out" / name / "fit.nc").posterior.sizes["draw"] for name in "ab"] == [50, 150]
    assert {path.parent.name for path in tmp_path.glob("saved/*/*")} == {"a", "b", "backtest"}
