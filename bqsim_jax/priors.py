"""Priors on the index coefficients, for `Model(prior=...)`."""

from bqsim_jax.model.priors import ElasticNet, GPrior, Horseshoe, Lasso, NormalGamma, Prior, Ridge

__all__ = ["ElasticNet", "GPrior", "Horseshoe", "Lasso", "NormalGamma", "Prior", "Ridge"]
