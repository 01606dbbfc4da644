"""The parts of `KernelVAR`: weights, local regressions, the predictive objective, samplers and draws."""
