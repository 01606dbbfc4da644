"""Bayesian vector autoregressions on JAX, with hyperparameters chosen by the data."""

import functools as _functools
import importlib as _importlib
import sys as _sys
import typing as _typing

from bvarjax.core import flags as _flags
from bvarjax.core import forks as _forks
from bvarjax.core.errors import ConvergenceWarning, DataError, DataWarning, ModelError
from bvarjax.core.released import Aliases as _Aliases

if _typing.TYPE_CHECKING:
    from bvarjax import datasets, drift, identify, parts, priors, pure, statespace, tails, volatility
    from bvarjax.backtesting.benchmarks import OLS, NoChange
    from bvarjax.backtesting.outside import Outside
    from bvarjax.backtesting.result import Backtest
    from bvarjax.backtesting.run import backtest
    from bvarjax.batch.many import BatchError, fit_many
    from bvarjax.core.hyper import Optimize, Sample
    from bvarjax.data.combine import combine
    from bvarjax.data.reading import read
    from bvarjax.data.transforms import transform
    from bvarjax.data.vintages import read_vintages
    from bvarjax.models.bvar.model import BVAR
    from bvarjax.models.factor.dfm import DFM
    from bvarjax.models.factor.favar import FAVAR
    from bvarjax.models.kernel.model import KernelVAR
    from bvarjax.models.panel.model import PanelVAR
    from bvarjax.models.regimes.model import RegimeVAR
    from bvarjax.models.trends.trends import Trends
    from bvarjax.models.tvp.model import TVPVAR
    from bvarjax.results.conditions import Around, Between, Condition
    from bvarjax.results.draws import Draws
    from bvarjax.results.fit import Fit, load
    from bvarjax.results.forecasts import Forecast
    from bvarjax.verbs.comparison import compare
    from bvarjax.verbs.fitting import fit, log_marginal_likelihood
    from bvarjax.verbs.lag_choice import select_lags
    from bvarjax.verbs.pooling import pool
    from bvarjax.verbs.reporting import report
    from bvarjax.verbs.revision import revision

__version__ = "0.3.0"

__all__ = [
    "BVAR",
    "DFM",
    "FAVAR",
    "OLS",
    "TVPVAR",
    "Around",
    "Backtest",
    "BatchError",
    "Between",
    "Condition",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Draws",
    "Fit",
    "Forecast",
    "KernelVAR",
    "ModelError",
    "NoChange",
    "Optimize",
    "Outside",
    "PanelVAR",
    "RegimeVAR",
    "Sample",
    "Trends",
    "backtest",
    "combine",
    "compare",
    "datasets",
    "drift",
    "fit",
    "fit_many",
    "identify",
    "load",
    "log_marginal_likelihood",
    "parts",
    "pool",
    "priors",
    "pure",
    "read",
    "read_vintages",
    "report",
    "revision",
    "select_lags",
    "statespace",
    "tails",
    "transform",
    "volatility",
]

# Each name is imported when it is first used, and these need no JAX.
_FOR_DATA = {
    "combine": "data.combine",
    "datasets": "datasets",
    "read": "data.reading",
    "read_vintages": "data.vintages",
    "transform": "data.transforms",
}
_FOR_MODELS = {
    "drift": "drift",
    "identify": "identify",
    "parts": "parts",
    "priors": "priors",
    "pure": "pure",
    "statespace": "statespace",
    "tails": "tails",
    "volatility": "volatility",
    "OLS": "backtesting.benchmarks",
    "NoChange": "backtesting.benchmarks",
    "Backtest": "backtesting.result",
    "backtest": "backtesting.run",
    "BatchError": "batch.many",
    "fit_many": "batch.many",
    "Optimize": "core.hyper",
    "Sample": "core.hyper",
    "BVAR": "models.bvar.model",
    "DFM": "models.factor.dfm",
    "FAVAR": "models.factor.favar",
    "KernelVAR": "models.kernel.model",
    "TVPVAR": "models.tvp.model",
    "RegimeVAR": "models.regimes.model",
    "Trends": "models.trends.trends",
    "Condition": "results.conditions",
    "Around": "results.conditions",
    "Forecast": "results.forecasts",
    "revision": "verbs.revision",
    "pool": "verbs.pooling",
    "report": "verbs.reporting",
    "Outside": "backtesting.outside",
    "PanelVAR": "models.panel.model",
    "Between": "results.conditions",
    "Draws": "results.draws",
    "Fit": "results.fit",
    "load": "results.fit",
    "compare": "verbs.comparison",
    "fit": "verbs.fitting",
    "log_marginal_likelihood": "verbs.fitting",
    "select_lags": "verbs.lag_choice",
}


def _imported(name: str, home: str) -> _typing.Any:
    module = _importlib.import_module(f"bvarjax.{home}")
    return module if home == name else getattr(module, name)


@_functools.cache
def _import_models() -> None:
    """The models come all together, since saved fits and error messages list them."""
    globals().update({name: _imported(name, home) for name, home in _FOR_MODELS.items()})


def __getattr__(name: str) -> _typing.Any:
    if name in _FOR_DATA:
        globals()[name] = _imported(name, _FOR_DATA[name])
    elif not name.startswith("_"):
        _import_models()
    if name not in globals():
        raise AttributeError(f"module 'bvarjax' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_sys.meta_path.append(_Aliases())
_flags.adopt_generator_switch()
_flags.request_fused_loops()
_forks.watch()
