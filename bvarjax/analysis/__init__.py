"""Forecasts, identification, responses, decompositions and scores, on NumPy arrays of VAR draws."""
