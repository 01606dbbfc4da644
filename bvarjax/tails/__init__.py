"""Scales on the errors, for each date and series."""
