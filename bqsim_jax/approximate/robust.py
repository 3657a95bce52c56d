"""Fits that no far response can rule: median regression, ranks, and weighted quantiles."""

from bqsim_jax.model.arrays import Array, namespace, repeat

STEPS = 6
ROUNDED_SHARE = 0.2  # the absolute loss is rounded off within this share of the median absolute residual


def median_regression(design: Array, y: Array, weights: Array, ridge: Array = 0.0) -> Array:
    """Least absolute deviations by reweighted least squares. `design` is (features, rows), and y has median near 0."""
    xp = namespace(design, y)

    def step(_: Array, coefficients: Array) -> Array:
        size = abs(y - coefficients @ design)
        weighted = design * (weights / (size + ROUNDED_SHARE * xp.median(size) + 1e-9))
        normal = weighted @ design.T
        return xp.linalg.solve(normal + xp.diag(ridge + 1e-9 * normal.diagonal() + 1e-30), weighted @ y)

    return repeat(xp, step, xp.zeros(len(design)), STEPS)


def mid_ranks(values: Array, weights: Array) -> Array:
    """The share of the weight below each value, with half of that which ties with it."""
    xp = namespace(values)
    order = xp.argsort(values)
    below = xp.append(0, xp.cumsum(weights[order]))
    ends = (xp.searchsorted(values[order], values, side) for side in ("left", "right"))
    return sum(below[end] for end in ends) / (2 * below[-1])


def weighted_quantile(values: Array, tau: Array, weights: Array) -> Array:
    """The weighted quantile that a new value falls under with probability tau, or one for each of several."""
    xp = namespace(values)
    order = xp.argsort(values)
    cumulative = xp.cumsum(weights[order])
    typical = weights @ weights / cumulative[-1]
    positions = (cumulative - weights[order] / 2 + typical / 2) / (cumulative[-1] + typical)
    return xp.interp(xp.asarray(tau), positions, values[order])
