"""The members of `bv.priors`, one to a file."""
