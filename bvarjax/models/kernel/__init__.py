"""The VAR that is estimated locally in time."""
