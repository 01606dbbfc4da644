"""Reading, checking and transforming data."""
