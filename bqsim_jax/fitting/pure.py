"""A fit as one pure function of raw arrays: standardise, approximate, sample, and judge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.approximate.mixture import Mixture, approximate
from bqsim_jax.data.scaling import Units
from bqsim_jax.fitting import calibrated
from bqsim_jax.fitting.arrays import standardise
from bqsim_jax.fitting.padding import Dataset, posterior_of
from bqsim_jax.fitting.sampled import Sampled, sample
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers.plans import Lengths, Plan, Problem
from bqsim_jax.samplers.settings import DENSE


class PureFit(NamedTuple):
    """Draws on the standardised scale, led by (chain, draw), with what they came from."""

    sampled: Sampled
    mixture: Mixture
    units: Units


def fit(key: Array, raw: Dataset, model: Model, plan: Plan, lengths: Lengths) -> PureFit:
    """Fit one data set."""
    data, units, is_usable = standardise(raw, model, every_row=plan.sampler in DENSE)
    if model.calibrated:
        sample_key, finish_key = jax.random.split(key)
        mixture, shift, observed = calibrated.approximate(data, units.response, model, plan.resolution)
        sampled = sample(sample_key, mixture, plan, lengths)
        sampled = calibrated.finish(finish_key, sampled, mixture, shift, observed, data, units.response, model)
    else:
        mixture = approximate(posterior_of(model, data), plan.resolution)
        sampled = sample(key, mixture, plan, lengths)
    problems = jnp.where(is_usable, sampled.problems, int(Problem.INPUT))
    return PureFit(sampled._replace(problems=problems), mixture, units)
