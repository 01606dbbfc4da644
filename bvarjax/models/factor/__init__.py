"""Factor models: a large panel that loads on a small VAR."""
