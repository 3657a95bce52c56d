"""The default model's pure fit."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.data.scaling import ResponseScale
from bqsim_jax.estimation.estimator import estimate
from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.observed import observe
from bqsim_jax.estimation.report import centred, parameters
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.estimation.units import growth_of, limits_of_masses
from bqsim_jax.fitting.answer import derived_sigma, judge_answer
from bqsim_jax.fitting.padding import Dataset
from bqsim_jax.fitting.sampled import Sampled
from bqsim_jax.model.spec import Model
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime.pytrees import Node, static
from bqsim_jax.samplers.convergence import SMALLEST_ESS
from bqsim_jax.samplers.diagnostics import split_rhat
from bqsim_jax.samplers.plans import Plan, Problem


def _normals(key_data: Array, count: int, size: int) -> Array:
    return centred(jax.random.normal(jax.random.wrap_key_data(key_data, impl="threefry2x32"), (count, size)))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearCurves(Node):
    """Draws of the quantile. Their normals are made again when they are needed, as they would fill a device."""

    model: Additive
    mean: Array
    deviations: Array
    key_data: Array
    count: int = static()  # of all the draws
    numbers: Array  # of these ones, in any shape

    def at(self, x: Array, z: Array) -> Array:
        """The quantile at each row, along a last axis."""
        fitted, columns = self.model.linearise(self.mean, self.model.features(jnp.hstack([x, z])))
        return fitted + _normals(self.key_data, self.count, len(self.mean))[self.numbers] @ (self.deviations @ columns)


def _sigma(key: Array, count: int, *of_residuals: Array, model: Model) -> Array:
    """By Wilson and Hilferty's cube root, which needs no loop."""
    law = derived_sigma(model, *of_residuals)
    root = 1 - 1 / (9 * law.shape) + jax.random.truncated_normal(key, -5, 5, (count,)) / (3 * law.shape**0.5)
    return law.scale / (law.shape * root**3)


def _curves(gaussian: Gaussian, key_data: Array, count: int, values: Named) -> LinearCurves:
    parts = {name: getattr(gaussian, name) for name in ("model", "mean", "deviations")}
    return LinearCurves(**parts, key_data=key_data, count=count, numbers=values["number"])


def fit(key: Array, data: Dataset, scale: ResponseScale, model: Model, plan: Plan) -> tuple[Sampled, Array]:
    """Draws led by (chain, draw), and the Gaussian's `signal`. The data are standardised."""
    counted, count = data.weights > 0, plan.chains * plan.draws
    order, rows = observe(data.table, data.y, data.weights, data.groups, limits_of_masses(data.y, counted, scale))
    structure = Structure(model, data.x.shape[1], effort=plan.effort)
    (gaussian,) = estimate([data.tau], rows, structure, growth_of(scale, data.y))

    normal_key, sigma_key = jax.random.split(key)
    key_data = jax.random.bits(normal_key, (2,), jnp.uint32)
    y, fitted = scale.restore(data.y[order]), scale.restore(gaussian.fitted)
    sigma = _sigma(sigma_key, count, (y - fitted) / scale.sd, rows.weights, data.tau, model=model)
    deviations = _normals(key_data, count, len(gaussian.mean)) @ gaussian.deviations
    (leading, *_), theta = parameters(gaussian.model, gaussian.mean, deviations, sigma)
    values = leading | {"theta": theta, "sigma": sigma, "number": jnp.arange(count)}
    values = {name: part.reshape(plan.chains, plan.draws, *part.shape[1:]) for name, part in values.items()}

    is_wrong = ~judge_answer(y, fitted, rows.weights, data.tau).passes
    rhat = split_rhat(jnp.dstack([values["beta"] / values["norm"][..., None], values["theta"]]))
    return Sampled(
        values=values,
        stats={"diverging": jnp.zeros((plan.chains, plan.draws), bool)},
        curves=partial(_curves, gaussian, key_data, count),
        problems=Problem.MIXING.where(~gaussian.has_settled | (count < SMALLEST_ESS))
        | Problem.WRONG_ANSWER.where(is_wrong),
        ess=jnp.full(len(rhat), 1.0 * count),  # the draws are independent
        rhat=rhat,
    ), gaussian.signal
