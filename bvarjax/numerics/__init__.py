"""Array-in, array-out JAX: the algorithms that the models are built from."""
