"""The members of `bv.drift`, one to a file."""
