"""A VAR for each unit of a panel, under a prior that they share."""
