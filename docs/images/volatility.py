"""Draw the README's picture: python docs/images/volatility.py"""

from pathlib import Path

import bvarjax as bv

data = bv.datasets.us_macro()[["inflation", "unemployment", "tbill"]]
fit = bv.fit(bv.TVPVAR(lags=2), data)
title = "Standard deviation of US shocks in a TVP-VAR: median, 68% and 90% bands"
figure = fit.volatility().plot(ncols=3, figsize=(9, 2.6), title=title)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
