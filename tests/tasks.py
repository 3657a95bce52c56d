"""Standardised tasks for tests of the samplers."""

import numpy as np

from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.fitting.task import Task
from bqsim_jax.studies.designs import DESIGNS


def standardise(values):
    return (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)


def task_of(x, y, tau=0.5, seed=0, **more):
    return Task(standardise(x), standardise(y), tau, (seed,), **more)


def simulated(design="example1", n=100, tau=0.5, seed=0):
    sample = DESIGNS[design](np.random.default_rng(seed), n, tau)
    return task_of(sample.x, sample.y, tau, seed, groups=sample.groups)


def approximated(task, settings):
    """The Laplace approximations from which the long chains start."""
    return approximate(task.posterior(settings.model), settings.largest_basis)


def codes(draws):
    return {note["code"] for note in draws.info["notes"]}


def unit_index(draws):
    beta = draws.values["beta"]
    return beta / np.linalg.norm(beta, axis=-1, keepdims=True)
