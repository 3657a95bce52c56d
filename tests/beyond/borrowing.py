"""Fits whose draws are those of their target, to compare with another sampler's."""

from unittest.mock import patch

from bqsim_jax.calibrate.borrowing import borrowed


def without_borrowing():
    return patch("bqsim_jax.calibrate.estimator.borrowed", lambda *fits: borrowed(*fits).times(0.0))
