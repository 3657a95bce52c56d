"""The default model's part of a pure fit: its estimator before the sampler, and its corrections after."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqsim_jax.approximate import mixture
from bqsim_jax.approximate.mixture import Mixture, Resolution
from bqsim_jax.calibrate.corrections import corrected
from bqsim_jax.calibrate.estimator import Shift, fit_traced
from bqsim_jax.calibrate.observed import Observed, observe
from bqsim_jax.calibrate.structure import Structure
from bqsim_jax.calibrate.units import limits_of_masses
from bqsim_jax.data.scaling import ResponseScale
from bqsim_jax.fitting.answer import derived_sigma, judge_answer
from bqsim_jax.fitting.padding import Dataset, posterior_of
from bqsim_jax.fitting.sampled import Sampled
from bqsim_jax.model.curves import warped_curves
from bqsim_jax.model.link import mirrored
from bqsim_jax.model.spec import Model
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers.modes import signs
from bqsim_jax.samplers.plans import Problem

MEAN_DRAWS = 32  # at which the mean curve is read


def approximate(
    data: Dataset, scale: ResponseScale, model: Model, resolution: Resolution
) -> tuple[Mixture, Shift, Observed]:
    """The calibrated posterior with its mixture, the shift of its draws, and its rows."""
    limits = limits_of_masses(data.y, data.weights > 0, scale)
    options = {"sigma_scale": model.b_sigma, "largest_basis": resolution.terms, "adaptive": True}
    order, observed = observe(
        data.table, data.x.shape[1], data.y, data.weights, data.groups, limits, structure=Structure(), **options
    )
    fit, shift, starts = fit_traced(posterior_of(model, data).take(order), data.tau, observed)
    return mixture.around(fit, starts, resolution), shift, observed


def _towards_components(mixture: Mixture, values: Named) -> Named:
    """Each draw on the side of its own component. The GP's mean is mirrored with its link."""
    axes = mixture.components.direction[values["node"], values["mode"]] @ mixture.posterior.index.gram
    sign = jax.vmap(signs)(values["beta"], axes)
    return mirrored(values, sign) | {"mean": values["mean"] * sign[:, None] ** np.arange(values["mean"].shape[1])}


def _sigma(key: Array, shape: tuple[int, ...], *of_residuals: Array, model: Model) -> Array:
    """By Wilson and Hilferty's cube root, which needs no loop."""
    law = derived_sigma(model, *of_residuals)
    root = 1 - 1 / (9 * law.shape) + jax.random.truncated_normal(key, -5, 5, shape) / (3 * law.shape**0.5)
    return law.scale / (law.shape * root**3)


def finish(
    key: Array,
    sampled: Sampled,
    mixture: Mixture,
    shift: Shift,
    observed: Observed,
    data: Dataset,
    scale: ResponseScale,
    model: Model,
) -> Sampled:
    """Correct the draws, move them to the response's quantile, and check the answer."""
    posterior, (normal_key, sigma_key) = mixture.posterior, jax.random.split(key)
    shape = sampled.values["norm"].shape
    values = {name: part.reshape(np.prod(shape), *part.shape[2:]) for name, part in sampled.values.items()}
    modes = [values["mode"] == mode for mode in range(mixture.log_weights.shape[1])]
    assert shift.borrowed is not None
    values = _towards_components(mixture, values)
    values = corrected(posterior, values, modes, shift.borrowed, observed.groups, observed.weights)
    of_level, values["deviate"] = jax.random.normal(normal_key, (2, len(values["norm"])))
    values["level"] = shift.mean + shift.sd * of_level

    curves = partial(warped_curves, posterior.index)
    some = {name: part[:: -(-len(part) // MEAN_DRAWS)] for name, part in values.items()}
    mean_curve = curves(some | {"level": jnp.full_like(some["level"], shift.mean)}).at(data.x, data.z).mean(axis=0)
    y, fitted = scale.restore(data.y), scale.restore(mean_curve)
    values["sigma"] = _sigma(
        sigma_key, values["norm"].shape, (y - fitted) / scale.sd, data.weights, data.tau, model=model
    )
    is_wrong = ~judge_answer(y, fitted, data.weights, data.tau).passes
    return sampled._replace(
        values={name: part.reshape(*shape, *part.shape[1:]) for name, part in values.items()},
        curves=curves,
        problems=sampled.problems | Problem.WRONG_ANSWER.where(is_wrong),
    )
