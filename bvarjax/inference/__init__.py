"""The optimiser loop, the chain runner and the batch runner."""
