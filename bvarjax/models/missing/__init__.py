"""Missing values and mixed frequencies: one block that completes the data, around any VAR's sampler."""
