"""Many estimations at once: their jobs, runners and checkpoint."""
