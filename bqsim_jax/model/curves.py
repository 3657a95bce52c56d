"""Draws of the quantile function in fixed shapes, for any row, however far it lies from the data.

A link's series is continued as a draw from the GP's conditional, out to where the GP has forgotten the data. Its
distribution no longer changes beyond that, so there it is held constant.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.index import Index
from bqsim_jax.numerics.arrays import Array, Named, namespace

REACH = 3.5  # beyond the data, in kernel units. The GP's correlation over this distance is 5e-6
TERMS_A_UNIT = 7.5  # of a continued series, which then errs by under 1e-4 of the GP's sd
SECANT = 0.02  # a rough link's slope is taken over this much of [-1, 1], as its series wiggles at the very end
FORGOTTEN = 20.0  # at this distance, in kernel units, even a rough GP has forgotten the data


class Curves(NamedTuple):
    """One draw of the quantile on the standardised scale, or draws along leading axes."""

    beta: Array
    series: Array  # the Chebyshev coefficients of the GP, as a function of x'beta on [-reach, reach]
    reach: Array
    slope: Array  # of the link's linear mean
    theta: Array

    def at(self, x: Array, z: Array) -> Array:
        """The quantile at each row, along a last axis."""
        xp, index = namespace(self.beta, x), self.beta @ x.T
        link = chebyshev.evaluate(self.series[..., None, :], xp.clip(index / self.reach[..., None], -1, 1))
        return link + self.slope[..., None] * index + self.theta @ z.T


@cache
def continuation(half_widths: tuple[float, ...], size: int) -> np.ndarray:
    """At each half-width, the matrix that takes standard normals to the GP's series out to REACH beyond it.

    The first `size` normals are the white noise behind the series on the interval itself, as `chebyshev.table` has it.
    The GP is a sum of waves with independent amplitudes, and those normals are a rotation of the amplitudes.
    """
    widest = max(half_widths) + REACH
    terms = chebyshev.GROUP * int(np.ceil(TERMS_A_UNIT * widest / chebyshev.GROUP))
    frequency, amplitude = chebyshev.spectrum(int(np.ceil(chebyshev.HIGHEST_FREQUENCY * (widest + REACH) / np.pi)))

    def series(half_width: float, size: int) -> np.ndarray:
        nodes, project = chebyshev.projection(size)
        phase = half_width * np.outer(frequency, nodes)
        return np.tile(amplitude, 2)[:, None] * np.vstack([np.cos(phase), np.sin(phase)]) @ project.T

    def matrix(half_width: float) -> np.ndarray:
        rotation, upper = np.linalg.qr(series(half_width, size), mode="complete")
        rotation[:, :size] *= np.where(upper.diagonal() < 0, -1, 1)
        return rotation.T @ series(half_width + REACH, terms)

    return np.array([matrix(half_width) for half_width in half_widths])


class WarpedCurves(NamedTuple):
    """The same under the default model, whose link may be warped or rough.

    Beyond its interval a link follows the GP given its value and derivatives at that end: two of them under the
    smooth kernel, and under the rough one the slope, which is all that it remembers.
    """

    basis: Basis  # which all draws share
    direction: Array
    link: Array  # its Chebyshev coefficients
    at_ends: Array  # (2, 3): the value and the outward derivatives of the link's GP at each end, in kernel units
    half_width: Array  # in kernel units
    trend: Array  # the slope of the link's mean on [-1, 1]
    innovation: Array  # a normal variate of the GP's variance
    level: Array
    theta: Array

    def _beyond(self, places: Array) -> Array:
        """What the GP adds to its value at the nearer end."""
        xp, rough = namespace(places), self.basis.rough
        ends = self.at_ends[..., None]
        value, slope, curvature = xp.moveaxis(
            xp.where(places[..., None, :] < 0, ends[..., 0, :, :], ends[..., 1, :, :]), -2, 0
        )
        distance = xp.minimum(xp.maximum(abs(places) - 1, 0) * self.half_width[..., None], FORGOTTEN)
        decay = xp.where(rough, 2**0.5 * distance, distance**2)
        polynomial = value * (1 + decay) + slope * distance + xp.where(rough, 0, curvature * distance**2 / 2)
        variance = 1 - xp.exp(-2 * decay) * (1 + 2 * decay + 2 * decay**2)
        return xp.exp(-decay) * polynomial - value + self.innovation[..., None] * xp.sqrt(xp.maximum(variance, 0))

    def at(self, x: Array, z: Array) -> Array:
        """The quantile at each row, along a last axis."""
        places = self.basis.place(self.direction @ self.basis.features(x))
        inside = places.clip(-1, 1)
        link = chebyshev.evaluate(self.link[..., None, :], inside) + self.trend[..., None] * (places - inside)
        return self.level[..., None] + link + self._beyond(places) + self.theta @ z.T


def warped_curves(term: Index, values: Named) -> WarpedCurves:
    """Of the default model's corrected draws, with any leading axes."""
    xp, basis = namespace(values["link"]), term.basis
    mean = values["mean"] * np.array(term.mean_sds[: values["mean"].shape[-1]])
    trend = mean[..., 1:].sum(axis=-1) * basis.half_width
    line = mean[..., :1] * np.eye(basis.size)[0] + trend[..., None] * np.eye(basis.size)[1]
    of_gp = values["link"] - values["link_correction"] - line

    ends, orders = np.array([-1.0, 1.0]), np.arange(3)
    derivatives = [np.linalg.matrix_power(chebyshev.derivative(basis.size).T, order) for order in orders]
    to_ends = np.stack([each @ chebyshev.basis(ends, basis.size) for each in derivatives], axis=-1)
    to_ends *= ends[:, None] ** orders
    to_secants = (chebyshev.basis(ends, basis.size) - chebyshev.basis(ends * (1 - SECANT), basis.size)) / SECANT
    to_ends = xp.where(basis.rough & (orders == 1), to_secants[..., None], to_ends)
    half_width = values["link_half_width"]
    at_ends = xp.tensordot(of_gp, to_ends, 1) / half_width[..., None, None] ** orders
    direction, innovation = values["beta"] / values["norm"][..., None], values["deviate"] * values["gamma"] ** 0.5
    return WarpedCurves(
        basis, direction, values["link"], at_ends, half_width, trend, innovation, values["level"], values["theta"]
    )
