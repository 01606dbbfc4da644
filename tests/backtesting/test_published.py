from pathlib import Path

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.cli.check import check
from bvarjax.cli.config import read_config
from bvarjax.core import program
from tests.batch.samples import simulated

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.slow
@pytest.mark.study
def test_chan_jacobi_and_zhus_table_3_from_one_compilation(shared):
    config = read_config(CONFIGS / "chan_jacobi_zhu_forecasts.toml", shared / "data" / "us_eighteen_variables.csv")
    four = ["GDPC1", "PCECTPI", "FEDFUNDS", "UNRATE"]
    arguments = config.backtest.arguments | {"horizons": 1, "variables": four, "num_samples": 1, "num_chains": 1}
    bv.backtest(**arguments | {"start": "2018Q4"})
    compilations = program.programs_built
    result = bv.backtest(**arguments)
    assert program.programs_built == compilations
    assert (result.scores["count"] == 136).all()
    # Calculated separately on this file; the paper prints two digits.
    expected = [[0.969, 0.985, 0.892, 0.925], [0.954, 0.982, 0.856, 0.905]]
    np.testing.assert_allclose(result.table("rmsfe", "baseline").loc[["three", "five"]], expected, atol=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(("paper", "models"), [("korobilis", 9), ("petrova", 9)])
@pytest.mark.study
def test_the_configs_for_fred_qd_suit_its_series_and_dates(tmp_path, paper, models):
    levels = 100 * np.exp(0.01 * simulated(0, 230, ["GDPC1", "GDPCTPI", "TB3MS", "UNRATE"]).cumsum())
    levels.shift(-164, freq="Q").rename_axis("date").to_csv(tmp_path / "data.csv")
    config = read_config(CONFIGS / f"{paper}_forecasts.toml", tmp_path / "data.csv")
    check(config)
    assert len(config.backtest.arguments["models"]) == models
