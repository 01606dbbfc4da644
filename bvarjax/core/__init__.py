"""What every layer shares: specifications, hyperparameters, errors, the runtime and the protocols."""
