"""The model: likelihood, priors, link and log densities."""
