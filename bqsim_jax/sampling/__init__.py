"""Markov moves and the sweeps made of them, in pure JAX."""
