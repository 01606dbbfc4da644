"""The scales that priors read off the data, from their definition."""

import numpy as np


def residual_sd(series, lags):
    """The root mean squared residual of each series' autoregression."""

    def of(y):
        x = np.column_stack([np.ones(len(y) - lags), *(y[lags - lag : -lag] for lag in range(1, lags + 1))])
        return np.sqrt(np.linalg.lstsq(x, y[lags:])[1][0] / len(x))

    return np.array([of(y) for y in np.transpose(series)])
