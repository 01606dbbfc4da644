"""What users do with one model and one data set."""
