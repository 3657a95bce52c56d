"""The default model's estimator: one basis, one prior and one Newton step, for NumPy and JAX alike."""
