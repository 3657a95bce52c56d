"""The same approximation with its terms in another order, or with some of them replaced."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian, Quadratic
from bqsim_jax.approximate.laplace import refine
from bqsim_jax.model.terms import Term


def led_by(found: Approximation, k: int) -> Approximation:
    """With terms 0 and k swapped, so that what is written for the leading index serves index k. It undoes itself."""
    if k == 0:
        return found
    posterior, order = found.posterior, [k, *range(1, k), 0, *range(k + 1, len(found.posterior.terms))]
    own, hyper = (np.r_[*(posterior.span(group, each) for each in order)] for group in ("coefficients", "hyper"))

    def swapped(old: Gaussian) -> Gaussian:
        likelihood = Quadratic(old.likelihood.precision[np.ix_(own, own)], old.likelihood.pull[own])
        hypers = old.hyper_mean[hyper], old.hyper_covariance[np.ix_(hyper, hyper)]
        return Gaussian(old.mean[own], old.covariance[np.ix_(own, own)], *hypers, likelihood, old.sigma, old.evidence)

    terms = tuple(posterior.terms[each] for each in order)
    return Approximation(replace(posterior, terms=terms), [swapped(each) for each in found.gaussians])


def each_index(found: Approximation, change: Callable[[Approximation], Approximation | None]) -> Approximation | None:
    """Let each index in turn lead and be changed. None if none was."""
    given = found
    for k, _ in given.posterior.indices:
        if (new := change(led_by(found, k))) is not None:
            found = led_by(new, k)
    return None if found is given else found


def spliced(found: Approximation, place: slice, terms: Sequence[Term], mean: np.ndarray | None = None) -> Approximation:
    """With these terms in place of some, at this mean or 0, as a start for `refined`. A new `hyper` comes last."""
    old = found.posterior
    new = replace(old, terms=(*old.terms[: place.start], *terms, *old.terms[place.stop :]))
    first, last = (old.span("coefficients", k - 1).stop for k in (place.start, place.stop))
    eye, stop = np.eye(old.blocks["coefficients"].size), new.span("coefficients", place.start + len(terms) - 1).stop
    change = np.concatenate([eye[:first], np.zeros((stop - first, len(eye))), eye[last:]])
    gaussians = []
    for each in found.gaussians:
        moved, hyper = change @ each.mean, np.zeros(new.blocks["hyper"].size)
        moved[first:stop], hyper[: len(each.hyper_mean)] = 0 if mean is None else mean, each.hyper_mean
        gaussians.append(replace(each, mean=moved, covariance=change @ each.covariance @ change.T, hyper_mean=hyper))
    return Approximation(new, gaussians)


def refined(found: Approximation) -> Approximation:
    """After Newton steps from each Gaussian."""
    posterior, gaussians = found
    return Approximation(posterior, [refine(posterior, each) for each in gaussians])


def raised(found: Approximation, rise: float) -> Approximation:
    """With the leading link this much higher, as a start for `refined`."""
    blocks = found.posterior.blocks["coefficients"]
    step = rise * (np.arange(blocks.size) == blocks[0, "link"].start)
    return found._replace(gaussians=[replace(each, mean=each.mean + step) for each in found.gaussians])
