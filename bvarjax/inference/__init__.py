"""The chain runner, the Metropolis step, NUTS, the optimiser and diagnostics. They know no model."""
