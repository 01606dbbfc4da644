"""Bayesian vector autoregressions on JAX, with hyperparameters chosen by the data."""

import sys as _sys

from bvarjax import datasets, drift, identify, priors, statespace, tails, volatility
from bvarjax.backtesting.benchmarks import OLS, NoChange
from bvarjax.backtesting.result import Backtest
from bvarjax.backtesting.run import backtest
from bvarjax.batch.many import BatchError, fit_many
from bvarjax.core.errors import ConvergenceWarning, DataError, DataWarning, ModelError
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.released import Aliases as _Aliases
from bvarjax.core.runtime import request_fused_loops as _request_fused_loops
from bvarjax.data.combine import combine
from bvarjax.data.reading import read
from bvarjax.data.transforms import transform
from bvarjax.data.vintages import read_vintages
from bvarjax.models.bvar.model import BVAR
from bvarjax.models.factor.dfm import DFM
from bvarjax.models.factor.favar import FAVAR
from bvarjax.models.kernel.model import KernelVAR
from bvarjax.models.tvp.model import TVPVAR
from bvarjax.results.conditions import Between
from bvarjax.results.draws import Draws
from bvarjax.results.fit import Fit, load
from bvarjax.verbs.comparison import compare
from bvarjax.verbs.fitting import fit, log_marginal_likelihood
from bvarjax.verbs.lag_choice import select_lags

__version__ = "0.1.0"

__all__ = [
    "BVAR",
    "DFM",
    "FAVAR",
    "OLS",
    "TVPVAR",
    "Backtest",
    "BatchError",
    "Between",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Draws",
    "Fit",
    "KernelVAR",
    "ModelError",
    "NoChange",
    "Optimize",
    "Sample",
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
    "priors",
    "read",
    "read_vintages",
    "select_lags",
    "statespace",
    "tails",
    "transform",
    "volatility",
]

_sys.meta_path.append(_Aliases())
_request_fused_loops()  # Nothing above starts a JAX back end, so the option is still in time.
