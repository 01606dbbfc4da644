"""The marginal likelihood of any model that states its unknowns, by annealed importance sampling."""
