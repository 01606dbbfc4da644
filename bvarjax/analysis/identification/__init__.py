"""Ways to turn reduced-form errors into structural shocks."""
