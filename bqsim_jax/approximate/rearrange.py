"""The same approximation with its terms in another order, or with some of them replaced."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian, Quadratic
from bqsim_jax.approximate.laplace import refine
from bqsim_jax.model.terms import Term


def led_by(fit: Approximation, k: int) -> Approximation:
    """With terms 0 and k swapped, so that what is written for the leading index serves index k. It undoes itself."""
    if k == 0:
        return fit
    posterior, order = fit.posterior, [k, *range(1, k), 0, *range(k + 1, len(fit.posterior.terms))]

    def positions(group: str) -> np.ndarray:
        return np.hstack([np.r_[posterior.span(group, each)] for each in order])

    entries, hyper = positions("coefficients"), positions("hyper")

    def swapped(old: Gaussian) -> Gaussian:
        likelihood = Quadratic(old.likelihood.precision[np.ix_(entries, entries)], old.likelihood.potential[entries])
        hypers = old.hyper_mean[hyper], old.hyper_covariance[np.ix_(hyper, hyper)]
        return Gaussian(
            old.mean[entries], old.covariance[np.ix_(entries, entries)], *hypers, likelihood, old.sigma, old.evidence
        )

    terms = tuple(posterior.terms[each] for each in order)
    return Approximation(replace(posterior, terms=terms), [swapped(each) for each in fit.gaussians])


def each_index(fit: Approximation, change: Callable[[Approximation], Approximation]) -> Approximation:
    """Let each index in turn lead and be changed. If none is, the result is the very same fit."""
    for k, _ in fit.posterior.indices:
        led = led_by(fit, k)
        if (changed := change(led)) is not led:
            fit = led_by(changed, k)
    return fit


def spliced(fit: Approximation, place: slice, terms: Sequence[Term], mean: np.ndarray | None = None) -> Approximation:
    """With these terms in place of some, at this mean or 0, as a start for `refined`. A new `hyper` comes last."""
    old = fit.posterior
    new = replace(old, terms=(*old.terms[: place.start], *terms, *old.terms[place.stop :]))
    first, last = (old.span("coefficients", k - 1).stop for k in (place.start, place.stop))
    eye, stop = np.eye(old.blocks["coefficients"].size), new.span("coefficients", place.start + len(terms) - 1).stop
    change = np.concatenate([eye[:first], np.zeros((stop - first, len(eye))), eye[last:]])
    gaussians = []
    for each in fit.gaussians:
        moved, hyper = change @ each.mean, np.zeros(new.blocks["hyper"].size)
        moved[first:stop], hyper[: len(each.hyper_mean)] = 0 if mean is None else mean, each.hyper_mean
        gaussians.append(replace(each, mean=moved, covariance=change @ each.covariance @ change.T, hyper_mean=hyper))
    return Approximation(new, gaussians)


def refined(fit: Approximation) -> Approximation:
    """After Newton steps from each Gaussian."""
    posterior, gaussians = fit
    return Approximation(posterior, [refine(posterior, each) for each in gaussians])
