"""Every config in the repository passes --check, and those on the shipped data run."""

import tomllib
from pathlib import Path

import pytest

from bvarjax.cli.main import main

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
ON_SHIPPED_DATA = [path for path in CONFIGS if "dataset" in tomllib.loads(path.read_text("utf-8")).get("data", {})]
DATA_FILES = {
    "chan_jacobi_zhu_forecasts": "us_eighteen_variables.csv",
    "fred_md_favar": "fred_md_2024.csv",
    "koop_korobilis_favar": "favar_panel.csv",
    "korobilis_forecasts": "fred_qd_2025.csv",
    "nowcast_fred": "fred_md_2024.csv fred_qd_2025.csv",
    "petrova_forecasts": "fred_qd_2025.csv",
}

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_config_passes_the_check(config, request):
    data = []
    if config not in ON_SHIPPED_DATA:
        folder = request.getfixturevalue("shared") / "data"
        data = [f"--data={folder / name}" for name in DATA_FILES[config.stem].split()]
    assert main(["run", str(config), "--check", *data]) == 0


@pytest.mark.parametrize("config", [c for c in ON_SHIPPED_DATA if c.stem != "quickstart"], ids=lambda path: path.stem)
def test_example_runs(config, tmp_path):
    """--check does not try the analyses. The quickstart runs at full length in test_run.py."""
    text = config.read_text("utf-8")
    short = tmp_path / config.name
    short.write_text(text if "[backtest]" in text else f"{text}\n[fit]\nnum_samples = 100\nnum_warmup = 100\n", "utf-8")
    assert main(["run", str(short), "--out", str(tmp_path / "out")]) == 0
    assert list(tmp_path.glob("out/*/*.png"))
