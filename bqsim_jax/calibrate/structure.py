"""Terms beyond one index: which are wanted, and projection pursuit (Friedman and Stuetzle, 1981) for more indices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import domain, warps
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import settle
from bqsim_jax.approximate.rearrange import led_by, settled, spliced
from bqsim_jax.approximate.search import SAME_COSINE, search
from bqsim_jax.calibrate.residuals import residuals
from bqsim_jax.model import constants as c
from bqsim_jax.model.index import normalise

CANDIDATES = 2
ROOM = 1.15  # in a new index's interval, for its direction to move


class Structure(NamedTuple):
    """What the quantile is to be a sum of."""

    indices: range = range(1, 2)  # the numbers allowed
    smooth: tuple[int, ...] = ()  # the table's columns that are to have a curve
    find_smooths: bool = False  # whether others may get one

    def curved(self, x: np.ndarray, y: np.ndarray) -> list[int]:
        """The columns whose curves are tried. Among very many, those that track the response's ranks best."""
        if not self.find_smooths or len(x) < c.CURVE_ROWS or x.shape[1] == 1:
            return list(self.smooth)
        x, y = (each[:: -(-len(y) // warps.MOST_ROWS)] for each in (x, y))
        ranks = np.argsort(np.argsort(y)) / len(y) - 0.5
        order = np.argsort(-np.hypot(ranks @ x, ranks @ np.minimum(x**2, 9)), kind="stable")
        return sorted({*self.smooth, *[int(j) for j in order if len(np.unique(x[:, j])) > 2][: c.MOST_CURVES]})


def left_out_loss(found: Approximation, groups: np.ndarray | None) -> float:
    """Minus the log likelihood of each row, or cluster, had it been left out."""
    posterior, best = found.posterior, found.gaussians[0]
    fitted = posterior.loss.y - residuals(posterior, best, groups).left_out
    return float(posterior.loss.value(fitted) @ posterior.loss.weight / best.sigma)


def _with_index(found: Approximation, start: np.ndarray, largest_basis: int) -> Approximation:
    """With one more index, after Newton steps on all terms from this direction for it."""
    number = len(found.posterior.indices)
    term = found.posterior.index.further(number)
    alone = replace(found.posterior, terms=(term,))
    alone = alone.with_index(basis=warps.of_rows(alone, start))
    basis = domain.cover(alone, start[None], min(domain.SIZES[0], largest_basis), False)
    term = replace(term, basis=replace(basis, half_width=ROOM * basis.half_width))
    return settled(settled(spliced(found, slice(number + 1, number + 1), [term], np.r_[start, np.zeros(basis.size)])))


def _distinct(found: Approximation) -> bool:
    posterior, gram = found.posterior, found.posterior.index.gram
    named = posterior.named(coefficients=found.gaussians[0].mean)
    directions = normalise(np.array([named[k]["direction"] for k, _ in posterior.indices]), gram)
    return bool(np.abs(np.triu(directions @ gram @ directions.T, 1)).max() < SAME_COSINE)


def add_index(found: Approximation, allowed: range, groups: np.ndarray | None, largest: int) -> Approximation | None:
    """With an index for the residuals, if one is required or it lowers the left-out loss by more than chance would."""
    found = Approximation(found.posterior, found.gaussians[:1])
    posterior, count, p = found.posterior, len(found.posterior.indices), len(found.posterior.index.inputs)
    if count >= min(allowed[-1], p):
        return None
    loss, residual = posterior.loss, residuals(posterior, found.gaussians[0], None).own
    weight = loss.weight / loss.weight.mean()
    starts = search(posterior.x, residual / (residual.std() + 1e-300), posterior.z[:, :0], weight, loss.tau, False)
    directions = normalise(starts.directions[:CANDIDATES], posterior.index.gram)
    tried = [_with_index(found, start, largest) for start in directions]
    repeats, after, best = min((not _distinct(each), left_out_loss(each, groups), k) for k, each in enumerate(tried))
    gain = left_out_loss(found, groups) - after
    if count >= allowed[0] and (repeats or gain < c.INDEX_GAIN + c.INDEX_GAIN_EACH * p):
        return None
    found = tried[best]
    for k, _ in found.posterior.indices:  # their directions have moved
        found = led_by(settle(led_by(found, k), largest), k)
    return found
