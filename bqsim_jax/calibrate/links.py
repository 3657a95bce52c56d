"""The rough links that may take the place of a smooth one."""

from collections.abc import Callable
from dataclasses import replace

from bqsim_jax.approximate import domain, warps
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.rearrange import led_by
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import ROUGH_SIZE
from bqsim_jax.numerics.arrays import namespace
from bqsim_jax.numerics.control import select


def mildly_warped(fit: Approximation) -> Basis:
    """A Chebyshev series has its least resolution in the middle, so a rough link gets this warp at the least."""
    posterior, basis = fit.posterior, fit.posterior.index.basis
    if not posterior.index.may_warp:
        return basis
    return select(basis.is_warped, basis, warps.around(posterior, posterior.direction(fit.mean), 0.0, 1.0))


def focused(scale: float, fit: Approximation) -> Basis:
    """With a warp of this scale about the sharpest bend."""
    posterior = fit.posterior
    return warps.around(posterior, posterior.direction(fit.mean), warps.sharpest(posterior, fit.mean), scale)


def roughened(warped: Callable[[Approximation], Basis], k: int, fit: Approximation, largest: int) -> Approximation:
    """The fit with a rough link for index term k, under this warp, as a start for Newton steps."""
    led = led_by(fit, k)
    posterior = led.posterior.with_index(basis=replace(warped(led), rough=namespace(fit.mean).asarray(True)[()]))
    size = min(max(posterior.index.basis.size, ROUGH_SIZE), largest)
    return led_by(domain.carried(led, domain.cover(posterior, posterior.direction(led.mean)[None], size)), k)
