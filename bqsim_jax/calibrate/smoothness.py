"""Each smooth term's variance, by empirical Bayes under the pilot's quadratic likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bqsim_jax.approximate import direction, warps
from bqsim_jax.approximate.gaussian import Approximation, Quadratic, expand
from bqsim_jax.approximate.rearrange import refined, spliced
from bqsim_jax.data.extras import Curve
from bqsim_jax.model import constants as c
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.smooths import WIDTH, Smooths

SHAPES = WIDTH - 2
SWEEPS = 4
MOST_ROWS = 20_000
# Each size is one compiled program, so sizes come in these steps.
SIZE_STEP = 8
UNWARPED = 1e3  # the scale of a warp that does nothing


def whole(posterior: Posterior, curves: Sequence[Curve]) -> Smooths:
    """These curves with every shape, at variance 1.

    Each has mean 0 over the rows. Where its column stands in another term too, a plain one has no straight-line
    part either.
    """
    table, count, columns = posterior.table, len(curves), [curve.column for curve in curves]
    some, axes = posterior.some(MOST_ROWS).table, []
    for j in columns:
        is_skewed, *warp = warps.johnson(some[:, j], np.ones(len(some), bool))
        axes.append([table[:, j].min(), table[:, j].max(), *(warp if is_skewed else (0.0, UNWARPED))])
    loadings, ones = np.zeros((count, SHAPES, count, WIDTH)), np.ones(count)
    term = Smooths(
        range(table.shape[1]),
        columns=np.array(columns),
        axes=np.array(axes),
        loadings=None,
        variances=ones,
        degrees=ones,
        options=Smooths.options_of(curves, table.shape[1]),
        size=count * SHAPES,
    )
    for curve, j in enumerate(columns):
        is_plain = not (curves[curve].gate or curves[curve].period)
        taken = 1 + (is_plain and any(j in other.inputs for other in posterior.terms if not isinstance(other, Smooths)))
        gate = term.gate(curve, some)
        functions = (term.dictionary(curve, some[:, j]) * gate).T
        loadings[curve, :, curve, :taken] = -np.linalg.lstsq(functions[:, :taken], functions[:, 2:], rcond=None)[0].T
        loadings[curve, :, curve, 2:] = np.eye(SHAPES)
        loadings[curve] /= np.abs(gate).max() or 1  # the prior must not depend on the units of a number that gates it
    return replace(term, loadings=loadings.reshape(term.size, -1))


def first_guess(full: Smooths) -> Smooths:
    """The broadest few shapes of each curve, for the search and the first pilot."""
    kept = np.arange(full.size) % SHAPES < c.FIRST_SHAPES
    return replace(full, size=int(kept.sum()), loadings=full.loadings[kept])


def matched_variance(
    information: np.ndarray, potential: np.ndarray, variances: np.ndarray, log_prior: np.ndarray
) -> float:
    """The variance of independent normal weights that spends as many parameters as its posterior does on average.

    The likelihood is quadratic, with this diagonal precision and potential. `variances` increase.
    """
    gain = 1 + variances[:, None] * information
    log_mass = log_prior + 0.5 * np.sum(variances[:, None] * potential**2 / gain - np.log(gain), axis=1)
    degrees = np.sum(1 - 1 / gain, axis=1)
    return float(np.interp(np.average(degrees, weights=np.exp(log_mass - log_mass.max())), degrees, variances))


def _likelihood(fit: Approximation, full: Smooths) -> Quadratic:
    """Of the full curves' weights in place of the present ones, with the other terms integrated out."""
    old, end = fit.posterior, len(fit.posterior.terms)
    wide, (near,) = spliced(Approximation(old, fit.gaussians[:1]), slice(end, end), [full])
    likelihood = expand(wide, near.mean, near.covariance, 0.0).likelihood(near.sigma)
    ridge = direction.ridge(wide, near.mean, near.covariance.diagonal())
    precision, potential = direction.penalised(
        wide, likelihood, near.mean, ridge, direction.stiffness(wide, likelihood)
    )
    rest, block = wide.span("latent", end - bool(old.smooths)).start, wide.span("coefficients", end)
    others = wide.factor(near.hyper_mean)[:, :rest]
    cross = others.T @ precision
    absorbed = np.linalg.solve(cross @ others + np.diag(1.0 - wide.blocks["latent"].mask("direction")[:rest]), cross)
    return Quadratic(
        precision[block, block] - cross[:, block].T @ absorbed[:, block],
        potential[block] - potential @ others @ absorbed[:, block],
    )


def _log_prior(variances: np.ndarray, asked: bool, earlier: float) -> np.ndarray:
    """Over a grid that starts at 0: even in the log, or about an earlier estimate; with a spike at 0."""
    slab = (
        np.exp(-0.5 * (np.log(variances[1:] / earlier) / c.VARIANCE_DRIFT) ** 2) if earlier else variances[1:] * 0 + 1
    )
    spike = c.ASKED_SPIKE if asked or earlier else c.SOUGHT_SPIKE
    return np.log(np.r_[spike, (1 - spike) * slab / (slab.sum() + 1e-300)] + 1e-300)


def relearn(
    fit: Approximation, full: Smooths, asked: tuple[Curve, ...], earlier: dict[Curve, float], design_effects: np.ndarray
) -> Approximation:
    """New variances, a curve at a time as in Tipping and Faul (2003); and of each curve the shapes that the data see.

    A curve that was not `asked` for is left out unless it earns its place. `earlier` holds variances from another tau.
    """
    precision, potential = _likelihood(fit, full)
    count = len(full.columns)
    variances, degrees = np.zeros((2, count))
    signal_to_noise, means, rotation = np.zeros(full.size), np.zeros(full.size), np.zeros((full.size, full.size))
    for curve in np.tile(np.arange(count), SWEEPS):
        block, which = slice(curve * SHAPES, (curve + 1) * SHAPES), full.curves[curve]
        left, vectors = np.linalg.eigh(precision[block, block])
        left = np.maximum(left, 0) * (left > 1e-12 * left[-1])
        without = 1 / np.maximum(1 - variances[curve] * left, 1e-12)  # takes this curve's own prior out again
        information, aim = left * without, potential[block] @ vectors * without * (left > 0)
        grid = np.r_[0, np.geomspace(c.LEAST_SEEN / (information.max() + 1), c.LARGEST_VARIANCE, 40)]
        log_prior = _log_prior(grid, which in asked, earlier.get(which, 0.0))
        new = matched_variance(information / design_effects[curve], aim / design_effects[curve], grid, log_prior)
        spent = np.sum(new * information / (design_effects[curve] + new * information))
        new = max(new, grid[1]) if which in asked else new * (spent > c.LEAST_DEGREES)
        change, cross = new - variances[curve], precision[:, block] @ vectors
        moved = cross * change / (1 + change * left)
        precision, potential = precision - moved @ cross.T, potential - moved @ (potential[block] @ vectors)
        variances[curve], signal_to_noise[block], rotation[block, block] = new, new * information, new**0.5 * vectors.T
        degrees[curve], means[block] = (
            np.sum(signal_to_noise[block] / (1 + signal_to_noise[block])),
            new**0.5 * aim / (1 + signal_to_noise[block]),
        )

    order = np.argsort(-signal_to_noise, kind="stable")
    needed = max(int(np.sum(signal_to_noise > c.LEAST_SEEN)), 2 * len(asked))
    kept = order[: SIZE_STEP * -(-needed // SIZE_STEP)]
    term = replace(full, size=len(kept), loadings=rotation[kept] @ full.loadings, variances=variances, degrees=degrees)
    end = len(fit.posterior.terms)
    if not len(kept) and not fit.posterior.smooths:
        return fit
    return refined(spliced(fit, slice(end - bool(fit.posterior.smooths), end), [term][: len(kept)], means[kept]))
