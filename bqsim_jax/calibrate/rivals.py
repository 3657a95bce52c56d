"""A fit meets its rivals: other directions, more terms, other links. Each takes Newton steps, and the best is kept."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import best_distinct, in_suitable_bases
from bqsim_jax.approximate.rearrange import refined
from bqsim_jax.approximate.search import SAME_COSINE, promising
from bqsim_jax.calibrate import clumps, links, structure
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.calibrate.pilot import from_direction
from bqsim_jax.calibrate.round import Round
from bqsim_jax.model.constants import FOCUS_EVIDENCE, FOCUS_SCALES, LINK_EVIDENCE, ROUGH_SIZE, TAIL_LINK_EVIDENCE
from bqsim_jax.numerics.arrays import Scalar, Vector, namespace
from bqsim_jax.numerics.control import branch, iterate, repeat, select, switch


class Standing(NamedTuple):
    """The best fit so far."""

    fit: Approximation
    has_changed: Scalar  # so much that its loss must be made again
    has_just_won: Scalar  # whether it was the last rival


class Rules(NamedTuple):
    """How a rival is judged."""

    is_tried: Scalar
    margin: Scalar = -np.inf  # by which it must raise the log evidence
    second_pass_from: Scalar = np.inf  # the evidence that earns one. The first sets the hyperparameters before it moves
    is_change: Scalar = False
    is_mode: Scalar = False  # if so, it may stand beside the others


# A rival's rules, and what makes the start of its Newton steps.
Rival = tuple[Rules, Callable[[], Approximation]]


def _itself(this: Round, data: Observed, now: Standing) -> Rival:
    """The last fit, under the new loss."""
    rules = Rules(True, second_pass_from=select(this.is_pilot, -np.inf, np.inf))
    return rules, lambda: branch(this.is_pilot, lambda: now.fit, lambda: in_suitable_bases(now.fit, data.largest_basis))


def _other_direction(direction: Vector, this: Round, now: Standing) -> Rival:
    """One that the search has found at this tau. In a tail, it may move the spread alone."""
    posterior, gaussians = now.fit
    of_modes = namespace(direction).stack([posterior.direction(gaussian.mean) for gaussian in gaussians])
    is_new = abs(of_modes @ posterior.index.gram @ direction).max() < SAME_COSINE
    is_tried = this.is_first & is_new & (len(posterior.indices) == 1)
    return Rules(is_tried, second_pass_from=-np.inf, is_mode=True), partial(from_direction, posterior, direction)


def _more_terms(this: Round, data: Observed, now: Standing) -> Rival:
    """Their number decides shapes, so this alone cannot be traced."""
    if not this.may_change_terms:
        return Rules(False), lambda: now.fit
    grow = structure.grown if this.is_centre else structure.adapted
    fit, has_grown = grow(now.fit, data.structure, data.groups, data.largest_basis)
    return Rules(fit is not now.fit, is_change=has_grown), lambda: fit


def _link_rules(is_tried: Scalar, margin: Scalar, this: Round, data: Observed, now: Standing) -> Rules:
    """A link that was chosen for one of several modes would favour it. In a tail, only the rows near it count."""
    is_open = this.may_change_terms & (len(now.fit.gaussians) == 1)
    rows = data.distinct_rows * select(this.is_centre, 1.0, 1 - abs(2 * this.tau - 1))
    is_borne = rows >= data.predictors + ROUGH_SIZE  # or it could be steep at will between them
    return Rules(is_tried & is_open & is_borne, margin, second_pass_from=now.fit.evidence, is_change=True)


def _rough_link(k: int, this: Round, data: Observed, now: Standing) -> Rival:
    is_rough = dict(now.fit.posterior.indices)[k].basis.rough
    start = partial(links.roughened, links.mildly_warped, k, now.fit, data.largest_basis)
    margin = select(this.is_centre, LINK_EVIDENCE, TAIL_LINK_EVIDENCE)
    return _link_rules(~is_rough, margin, this, data, now), start


def _focused_link(scale: float, k: int, this: Round, data: Observed, now: Standing) -> Rival:
    """Only at the centre. A finer one is tried only if the one before it has won."""
    margin = select(dict(now.fit.posterior.indices)[k].basis.rough, FOCUS_EVIDENCE, LINK_EVIDENCE)
    start = partial(links.roughened, partial(links.focused, scale), k, now.fit, data.largest_basis)
    is_tried = this.is_centre & (now.has_just_won | (scale == FOCUS_SCALES[0]))
    return _link_rules(is_tried, margin, this, data, now), start


def _held_gaps(this: Round, data: Observed, now: Standing) -> Rival:
    """Later rounds and the tails keep them held, or the gaps would drift from one to the next."""
    is_in_clumps, held = clumps.with_gaps_held(now.fit)
    return Rules(is_in_clumps & ~this.is_pilot & (data.bending == 1)), lambda: held


def _rivals(fit: Approximation, this: Round, data: Observed) -> list[Callable[[Standing], Rival]]:
    """In the order in which they are tried."""
    posterior = fit.posterior
    rivals: list[Callable[[Standing], Rival]] = [partial(_itself, this, data)]
    if posterior.x.shape[1] > 1:
        rivals += [partial(_other_direction, each, this) for each in promising(this.starts, posterior.index.gram)]
    if data.structure.may_grow:
        rivals.append(partial(_more_terms, this, data))
    if data.adaptive:
        for k, term in posterior.indices:
            rivals.append(partial(_rough_link, k, this, data))
            rivals += [partial(_focused_link, scale, k, this, data) for scale in FOCUS_SCALES if term.may_warp]
        rivals.append(partial(_held_gaps, this, data))
    return rivals


def _entered(rival: Callable[[Standing], Rival], now: Standing) -> tuple[Rules, Approximation]:
    """Its rules as arrays, and its start if it is tried."""
    xp, (rules, start) = namespace(now.has_changed), rival(now)
    kinds = bool, float, float, bool, bool
    rules = Rules._make(map(xp.asarray, rules, kinds))
    return rules, branch(rules.is_tried, start, lambda: now.fit)


def _after_contest(rules: Rules, start: Approximation, now: Standing) -> Standing:
    def one_pass(_: Scalar, last: Approximation) -> tuple[Approximation, Scalar]:
        moved = best_distinct(*refined(last))
        return moved, moved.evidence < rules.second_pass_from

    alone = iterate(namespace(rules.is_tried), one_pass, start, 2 * rules.is_tried)
    rival = branch(
        rules.is_mode, lambda: best_distinct(alone.posterior, alone.gaussians + now.fit.gaussians), lambda: alone
    )
    has_won = rules.is_tried & (rival.evidence > now.fit.evidence + rules.margin)
    return Standing(select(has_won, rival, now.fit), now.has_changed | (has_won & rules.is_change), has_won)


def against_rivals(fit: Approximation, this: Round, data: Observed) -> tuple[Approximation, Scalar]:
    """The best fit under this loss, and whether it has changed so much that the loss must be made again."""
    xp, entries = namespace(data.y), [partial(_entered, each) for each in _rivals(fit, this, data)]
    first = Standing(fit, xp.asarray(False), xp.asarray(False))
    best = repeat(xp, lambda number, now: _after_contest(*switch(number, entries, now), now), first, len(entries))
    return best.fit, best.has_changed
