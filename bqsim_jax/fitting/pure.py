"""A fit as one pure function of raw arrays: standardise, approximate, sample, and judge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bqsim_jax.approximate.mixture import approximate, largest_norm
from bqsim_jax.data.scaling import Units
from bqsim_jax.estimation.structure import gram_of
from bqsim_jax.fitting import calibrated
from bqsim_jax.fitting.answer import gain_over_flat
from bqsim_jax.fitting.arrays import standardise
from bqsim_jax.fitting.padding import Dataset, posterior_of
from bqsim_jax.fitting.sampled import Sampled, sample
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers.plans import Lengths, Plan, Problem
from bqsim_jax.samplers.settings import DENSE

GAIN_DRAWS, GAIN_ROWS = 32, 4000


class PureFit(NamedTuple):
    """Draws on the standardised scale, led by (chain, draw), with what a summary needs to know of their fit."""

    sampled: Sampled
    units: Units
    gram: Array  # the predictors' covariance
    gain: Array  # in log likelihood, of the link over a flat one
    largest_norm: Array  # that the paper's model's grid reaches


def _gain(posterior: Posterior, sampled: Sampled) -> Array:
    values = {name: part.reshape(sampled.values["norm"].size, *part.shape[2:]) for name, part in sampled.values.items()}
    draws, some = (
        {name: part[:: -(-len(part) // GAIN_DRAWS)] for name, part in values.items()},
        posterior.some(GAIN_ROWS),
    )
    links = sampled.curves(draws).at(some.x, 0 * some.z)
    return gain_over_flat(posterior, some, links, some.z @ values["theta"].mean(axis=0))


def fit(key: Array, raw: Dataset, model: Model, plan: Plan, lengths: Lengths) -> PureFit:
    """Fit one data set."""
    data, units, is_usable = standardise(raw, model, every_row=plan.sampler in DENSE)
    if model.calibrated:
        sampled, gain = calibrated.fit(key, data, units.response, model, plan)
        gram, norm = gram_of(data.x, data.weights > 0), jnp.asarray(jnp.inf)
    else:
        mixture = approximate(posterior_of(model, data), plan.resolution)
        sampled = sample(key, mixture, plan, lengths)
        gram, gain, norm = (
            mixture.posterior.index.gram,
            _gain(mixture.posterior, sampled),
            largest_norm(mixture, plan.resolution),
        )
    problems = jnp.where(is_usable, sampled.problems, int(Problem.INPUT))
    return PureFit(sampled._replace(problems=problems), units, gram, gain, norm)
