"""The members of `bv.volatility`, one to a file."""
