"""The quantiles of mfbvar's vignette, which come from 1,000 draws."""

import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from replications.nowcasts import vignette

LEVELS = np.array([0.1, 0.5, 0.9])


@pytest.mark.slow
@pytest.mark.study
def test_the_gdp_forecast_is_mfbvars(shared):
    ours = vignette(bv.read(shared / "data" / "mf_usa.csv"))
    reference = bv.read(shared / "reference" / "mf_usa_mfbvar_forecast.csv")
    theirs = reference.filter(like="gdp_growth").loc[["2018-12", "2019-03"]].to_numpy()
    per_draw = np.sqrt(LEVELS * (1 - LEVELS)) / stats.norm.pdf(stats.norm.ppf(LEVELS)) * ours.std().to_numpy()
    error = per_draw * np.sqrt(1 / 1000 + 1 / ours.draws[..., 0, 0].size)
    assert (np.abs(ours.quantile(LEVELS).to_numpy()[..., 0].T - theirs) < 3.5 * error).all()
