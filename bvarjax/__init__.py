"""Bayesian vector autoregressions on JAX."""
