"""VARs whose parameters switch between regimes."""
