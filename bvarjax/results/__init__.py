"""Fits, labelled draws, reports, storage and plots."""
