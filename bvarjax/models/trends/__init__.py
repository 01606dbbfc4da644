"""Random-walk trends in the mean slot: the series move about them as a VAR without intercept."""
