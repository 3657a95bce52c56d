"""The default model's two corrections of sampled draws: the sandwich, and what a tail borrows from the centre."""

from bqsim_jax.calibrate import sandwich
from bqsim_jax.calibrate.borrowing import Curve
from bqsim_jax.model import chebyshev
from bqsim_jax.model.index import Index
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import TINY, Array, Named, Rows, Vector, fresh, namespace, put
from bqsim_jax.numerics.control import branch
from bqsim_jax.numerics.robust import extremes

FEWEST_DRAWS = 10  # of a mode, for their covariance
SLOPE_ROWS, MOST_GAIN = 2000, 3.0


def coefficients_of(posterior: Posterior, values: Named) -> Array:
    """The inverse of `Posterior.report`, as (draws, coefficients)."""
    named = [values for _ in posterior.terms]
    for k, term in posterior.indices:
        of_term = term.own(values)
        named[k] = {"direction": of_term["beta"] / of_term["norm"][:, None], "link": of_term["link"]}
    return posterior.joined("coefficients", named)


def _moved_index(term: Index, posterior: Posterior, values: Named, moves: Named) -> Named:
    """A fit moves by the link's slope times the direction's move. That product is kept to what it was meant to be."""
    xp, of_term, some = namespace(moves["link"]), term.own(values), posterior.some(SLOPE_ROWS)
    earlier = values.get("link_correction" + term.tag, 0)
    link, direction = of_term["link"] + moves["link"], of_term["beta"] / of_term["norm"][:, None]
    places = term.place({"direction": direction[0]}, term.features(some.table))[0]
    to_slopes = fresh(chebyshev.derivative(term.basis.size)).T @ chebyshev.basis(places, term.basis.size) * some.counted
    after = link @ (to_slopes @ to_slopes.T)
    gain = xp.sum(after * of_term["link"], axis=1) / (xp.sum(after * link, axis=1) + TINY)

    beta = of_term["norm"][:, None] * (direction + gain.clip(0, MOST_GAIN)[:, None] * moves["direction"])
    of_direction = {"beta": beta, "norm": xp.sum(beta @ term.gram * beta, axis=1) ** 0.5}
    of_link = {"link": link, "link_correction": earlier + moves["link"], "link_centre": beta @ term.basis.shift}
    return term.tagged(of_direction | of_link)


def moved(posterior: Posterior, values: Named, moves: Array) -> Named:
    """Reported draws, with these added to their coefficients."""
    changed = dict(values)
    for term, of_term in zip(posterior.terms, posterior.named(coefficients=moves), strict=True):
        if isinstance(term, Index):
            changed |= _moved_index(term, posterior, values, of_term)
        else:
            changed |= {name: values[name] + move for name, move in of_term.items()}
    return changed


def needs_sandwich(groups: Rows | None, weights: Rows) -> Array:
    """Whether the rows are in clusters, or have unequal weights."""
    lightest, heaviest = extremes(weights, weights > 0)
    return (heaviest > lightest) | (groups is not None)


def corrected(
    posterior: Posterior, values: Named, modes: list[Vector], borrowed: Curve, groups: Rows | None, weights: Rows
) -> Named:
    """Reported draws, end to end and with their signs aligned. Each of `modes` marks the draws of one."""
    draws = coefficients_of(posterior, values)
    xp, link = namespace(draws), posterior.blocks["coefficients"][0, "link"]

    def moves_of(members: Vector) -> Array:
        shares = members / xp.maximum(members.sum(), 1)
        stretch = branch(
            needs_sandwich(groups, weights) & (members.sum() >= FEWEST_DRAWS),
            lambda: sandwich.stretch(posterior, draws, shares, groups, weights),
            lambda: xp.zeros(draws.shape),
        )
        shape = borrowed.as_series(posterior.index, posterior.direction(shares @ draws))
        return members[:, None] * (stretch + put(xp.zeros(draws.shape[1]), link, shape))

    return moved(posterior, values, sum(map(moves_of, modes)))
