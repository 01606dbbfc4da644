"""The VAR with constant coefficients."""
