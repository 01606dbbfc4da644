"""Bayesian vector autoregressions on JAX, with hyperparameters chosen by the data."""

from bvarjax import runtime as _runtime

_runtime.request_fused_loops()

import importlib  # noqa: E402

from bvarjax import datasets, drift, priors, volatility  # noqa: E402, F401
from bvarjax.errors import ConvergenceWarning, DataError, DataWarning, ModelError  # noqa: E402, F401
from bvarjax.hyper import Optimize, Sample  # noqa: E402, F401
from bvarjax.models.bvar import BVAR  # noqa: E402, F401
from bvarjax.models.tvpvar import TVPVAR  # noqa: E402, F401
from bvarjax.results.draws import Draws  # noqa: E402, F401
from bvarjax.results.fit import Fit  # noqa: E402, F401
from bvarjax.verbs import fit, log_marginal_likelihood  # noqa: E402, F401

for _module, _names in {
    "data.reading": "read",
    "data.transforms": "transform",
    "statespace": "",
    "identify": "",
    "models.kernelvar": "KernelVAR",
    "models.factor.favar": "FAVAR",
    "models.factor.dfm": "DFM",
    "results.storage": "load",
    "batch": "fit_many BatchError",
    "evaluation": "backtest Backtest OLS NoChange",
    "lag_choice": "select_lags",
}.items():
    try:
        _loaded = importlib.import_module(f"bvarjax.{_module}")
    except ModuleNotFoundError as _error:
        if not f"bvarjax.{_module}".startswith(str(_error.name)):
            raise
    else:
        globals().update({_name: getattr(_loaded, _name) for _name in _names.split()})
