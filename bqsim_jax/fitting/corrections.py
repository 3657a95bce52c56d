"""The default model's two corrections of sampled draws: the sandwich, and what a tail borrows from the centre."""

from dataclasses import replace

import numpy as np

from bqsim_jax.calibrate import sandwich
from bqsim_jax.calibrate.borrowing import Curve
from bqsim_jax.fitting.task import Task
from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Named
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.index import Index
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.samplers.settings import Output

FEWEST_DRAWS = 10  # of a mode, for their covariance
SLOPE_ROWS, MOST_GAIN = 50, 3.0


def _in_basis(posterior: Posterior, values: Named, basis: Basis) -> tuple[Posterior, Named]:
    """A dense sampler's draws, which each have an interval of their own, as series on the basis' interval."""
    size = values["link"].shape[-1]
    nodes, project = chebyshev.projection(size)
    interval = {"link_centre": values["beta"] @ basis.shift, "link_half_width": values["norm"] * basis.half_width}
    at_nodes = interval["link_centre"][:, None] + interval["link_half_width"][:, None] * nodes
    link = posterior.index.links(values | {"deviate": 0 * values["norm"]}).at(at_nodes) @ project.T
    return posterior.with_index(basis=replace(basis, size=size)), values | interval | {"link": link}


def _coefficients(posterior: Posterior, values: Named) -> np.ndarray:
    """The inverse of `Posterior.report`, as (draws, coefficients)."""
    named = [values for _ in posterior.terms]
    for k, term in posterior.indices:
        own = term.own(values)
        named[k] = {"direction": own["beta"] / own["norm"][:, None], "link": own["link"]}
    return posterior.joined("coefficients", named)


def _moved_index(term: Index, table: np.ndarray, values: Named, moves: Named) -> Named:
    """A fit is the link's slope times the direction's move. That product is kept to what the move was meant to be."""
    own = term.own(values)
    link, direction = own["link"] + moves["link"], own["beta"] / own["norm"][:, None]
    places = term.place({"direction": direction[0]}, term.features(table))[0]
    to_slopes = chebyshev.derivative(term.basis.size).T @ chebyshev.basis(places, term.basis.size)
    before, after = own["link"] @ to_slopes, link @ to_slopes
    gain = np.sum(before * after, axis=1) / (np.sum(after**2, axis=1) + 1e-300)
    beta = own["norm"][:, None] * (direction + np.clip(gain, 0, MOST_GAIN)[:, None] * moves["direction"])
    of_direction = {"beta": beta, "norm": np.sum(beta @ term.gram * beta, axis=1) ** 0.5}
    of_link = {"link": link, "link_correction": moves["link"], "link_centre": beta @ term.basis.shift}
    return term.tagged(of_direction | of_link)


def _moved(posterior: Posterior, values: Named, moves: np.ndarray) -> Named:
    """Reported draws, with these added to their coefficients."""
    moved = dict(values)
    for term, own in zip(posterior.terms, posterior.named(coefficients=moves), strict=True):
        if isinstance(term, Index):
            moved |= _moved_index(term, posterior.some(SLOPE_ROWS).table, values, own)
        else:
            moved |= {name: values[name] + move for name, move in own.items()}
    return moved


def corrected(task: Task, output: Output, basis: Basis, borrowed: Curve | None) -> Output:
    """The output with each mode's draws corrected. A dense sampler's are put on the interval of `basis`."""
    posterior, mode = output.posterior, output.stats["mode"]
    needs_sandwich = posterior.sigma_prior is None and not (task.groups is None and task.weights is None)
    if not needs_sandwich and borrowed is None:
        return output
    values = {name: part.reshape(mode.size, *part.shape[2:]) for name, part in output.values.items()}
    if posterior.index.basis is None:
        posterior, values = _in_basis(posterior, values, basis)

    draws = _coefficients(posterior, values)
    moves, link = np.zeros(draws.shape), posterior.blocks["coefficients"][0, "link"]
    for members in (mode.ravel() == label for label in np.unique(mode)):
        if needs_sandwich and members.sum() >= FEWEST_DRAWS:
            moves[members] = sandwich.stretch(posterior, draws[members], task.groups, task.row_weights)
        if borrowed is not None:
            direction = posterior.direction(draws[members].mean(axis=0))
            moves[members, link] += borrowed.as_series(posterior.index, direction)
    moved = _moved(posterior, values, moves)
    return output._replace(values={name: part.reshape(*mode.shape, *part.shape[1:]) for name, part in moved.items()})
