"""Arithmetic that serves NumPy and JAX alike, and knows nothing of the model."""
