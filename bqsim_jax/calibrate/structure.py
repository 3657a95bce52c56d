"""Terms beyond one index: which are wanted, and projection pursuit (Friedman and Stuetzle, 1981) for more indices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import domain, warps
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import best_distinct, in_suitable_bases
from bqsim_jax.approximate.rearrange import refined, spliced
from bqsim_jax.approximate.search import SAME_COSINE, promising
from bqsim_jax.calibrate import smoothness
from bqsim_jax.calibrate.clusters import design_effects, left_out_fit
from bqsim_jax.calibrate.ranks import search_by_ranks
from bqsim_jax.calibrate.residuals import residuals
from bqsim_jax.data.extras import Curve
from bqsim_jax.data.ordering import canonical_order, subsample
from bqsim_jax.model import constants as c
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Rows

CANDIDATES = 2
ROOM = 1.15  # in a new index's interval, for its direction to move


class Structure(NamedTuple):
    """What the quantile is to be a sum of."""

    indices: range = range(1, 2)  # the numbers allowed
    smooth: tuple[Curve, ...] = ()  # the curves that are asked for
    find_smooths: bool = False  # whether other columns may get one

    @property
    def may_grow(self) -> bool:
        """Whether it is anything but one index."""
        return self != Structure()

    def curved(self, x: np.ndarray, y: np.ndarray) -> list[Curve]:
        """The curves that are tried. Among very many columns, those that track the response's ranks best."""
        if not self.find_smooths or len(x) < c.CURVE_ROWS or x.shape[1] == 1:
            return list(self.smooth)
        some = canonical_order(x, y, np.ones(len(y)))[subsample(len(y), warps.MOST_ROWS)]
        x, y = x[some], y[some]
        ranks = np.argsort(np.argsort(y)) / len(y) - 0.5
        order = np.argsort(-np.hypot(ranks @ x, ranks @ np.minimum(x**2, 9)), kind="stable")
        sought = [Curve(int(j)) for j in order if len(np.unique(x[:, j])) > 2][: c.MOST_CURVES]
        return sorted({*self.smooth, *sought})


def left_out_loss(fit: Approximation, groups: np.ndarray | None) -> float:
    """Minus the log likelihood of each row, or cluster, had it been left out."""
    posterior, best = fit.posterior, fit.gaussians[0]
    if groups is None:
        fitted = posterior.loss.y - residuals(posterior, best).left_out
    else:
        fitted = left_out_fit(posterior, best, groups)
    return float(posterior.loss.value(fitted) @ posterior.loss.weight / best.sigma)


def _with_index(fit: Approximation, start: np.ndarray, largest_basis: int) -> Approximation:
    """With one more index, after Newton steps on all terms from this direction for it."""
    number = len(fit.posterior.indices)
    term = fit.posterior.index.further(number)
    alone = replace(fit.posterior, terms=(replace(term, basis=Basis(start, 0.0, 0, rough=np.False_)),))
    alone = alone.with_index(basis=warps.of_rows(alone, start))
    basis = domain.cover(alone, start[None], min(domain.SIZES[0], largest_basis), False)
    term = replace(term, basis=replace(basis, half_width=ROOM * basis.half_width))
    return refined(refined(spliced(fit, slice(number + 1, number + 1), [term], np.r_[start, np.zeros(basis.size)])))


def _distinct(fit: Approximation) -> bool:
    posterior, gram = fit.posterior, fit.posterior.index.gram
    named = posterior.named(coefficients=fit.gaussians[0].mean)
    directions = normalise(np.array([named[k]["direction"] for k, _ in posterior.indices]), gram)
    return bool(np.abs(np.triu(directions @ gram @ directions.T, 1)).max() < SAME_COSINE)


def add_index(fit: Approximation, allowed: range, groups: np.ndarray | None, largest: int) -> Approximation | None:
    """With an index for the residuals, if one is required or it lowers the left-out loss clearly and by much."""
    fit = Approximation(fit.posterior, fit.gaussians[:1])
    posterior, count, p = fit.posterior, len(fit.posterior.indices), len(fit.posterior.index.inputs)
    if count >= min(allowed[-1], p):
        return None
    loss, residual = posterior.loss, residuals(posterior, fit.gaussians[0]).in_sample
    x, gram = posterior.x, posterior.index.gram
    directions = promising(search_by_ranks(x, x[:, :0], residual, loss.weight, 0.5, gram, count=CANDIDATES), gram)
    tried = [_with_index(fit, start, largest) for start in directions]
    repeats, after, best = min((not _distinct(each), left_out_loss(each, groups), k) for k, each in enumerate(tried))
    before = left_out_loss(fit, groups)
    least_gain = max(c.INDEX_GAIN + c.INDEX_GAIN_EACH * p, c.INDEX_SHARE * before)
    if count >= allowed[0] and (repeats or before - after < least_gain):
        return None
    return in_suitable_bases(tried[best], largest)  # the directions have moved


def with_asked_curves(posterior: Posterior, structure: Structure) -> Posterior:
    """With the broadest shapes of the smooth terms that the user has named."""
    if not structure.smooth:
        return posterior
    curves = smoothness.first_guess(smoothness.whole(posterior, structure.smooth))
    return replace(posterior, terms=(*posterior.terms, curves))


def _design_effects(fit: Approximation, columns: list[int], groups: Rows | None) -> np.ndarray:
    """How many times the loss overstates what is known of each column's curve. Its rate suits the least affected."""
    if groups is None:
        return np.ones(len(columns))
    posterior, loss = fit.posterior, fit.posterior.loss
    score = loss.score(left_out_fit(posterior, fit.gaussians[0], groups), 0.0)
    effects = design_effects(groups, posterior.counted, posterior.table.T * loss.weight, score)
    return effects[columns] / effects.min()


def _with_curves(
    fit: Approximation, structure: Structure, groups: Rows | None, earlier: dict[Curve, float]
) -> Approximation:
    """With each curve's variance chosen afresh."""
    curves = structure.curved(fit.posterior.x, fit.posterior.loss.y)
    if not curves:
        return fit
    full = smoothness.whole(fit.posterior, curves)
    effects = _design_effects(fit, [curve.column for curve in curves], groups)
    return best_distinct(*smoothness.relearn(fit, full, structure.smooth, earlier, effects))


def grown(fit: Approximation, structure: Structure, groups: Rows | None, largest: int) -> tuple[Approximation, bool]:
    """With new variances for its curves, or else one more index; and whether that has gained much."""
    curved = _with_curves(fit, structure, groups, {})
    if curved is not fit and left_out_loss(fit, groups) - left_out_loss(curved, groups) >= c.LARGE_GAIN:
        return curved, True
    larger = add_index(curved, structure.indices, groups, largest)
    return larger or curved, larger is not None


def adapted(fit: Approximation, structure: Structure, groups: Rows | None, largest: int) -> tuple[Approximation, bool]:
    """The same for the centre's terms at another tau. The curves' variances may drift from the centre's."""
    smooths = fit.posterior.smooths
    earlier = dict(zip(smooths.curves, smooths.variances, strict=True)) if smooths else {}
    curved = _with_curves(fit, structure, groups, earlier)
    larger = add_index(curved, structure.indices, groups, largest)
    return larger or curved, larger is not None
