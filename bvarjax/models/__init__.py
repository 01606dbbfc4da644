"""Models, priors, volatilities and drifts: each supplies a marginal likelihood or Gibbs blocks."""
