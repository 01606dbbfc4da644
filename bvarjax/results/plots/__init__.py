"""Figures. Importing anything here imports matplotlib, so the rest of the package does it only to draw."""
