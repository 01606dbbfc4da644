"""The model families. Each is a specification, and a sampler that is a list of blocks."""
