"""Out-of-sample evaluation: its runner, records, tables and plots."""
