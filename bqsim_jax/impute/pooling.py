"""Pools a fit over the imputations, as Rubin's rules do, without fitting each.

One typical imputation is fitted in full. For each of the others, a few steps of Fisher scoring say how far the
coefficients would have moved. Each draw is then moved as one of the imputations moves it.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from bqsim_jax.calibrate.corrections import coefficients_of, moved
from bqsim_jax.impute.groups import Grouping
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.losses import SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Named

STEPS = 4
UNPOOLED_ROWS = 48
BATCH_CELLS = 1_000_000  # imputations times rows


class Departures(NamedTuple):
    """How each imputation differs from the one that is fitted. Arrays are led by the imputation."""

    censored_rows: np.ndarray
    censored: np.ndarray  # the change in those responses
    gap_rows: np.ndarray
    tables: np.ndarray  # those rows themselves
    groupings: tuple[Grouping, ...]
    effects: list[np.ndarray]  # the change in each term's

    def of_groups(self, some: slice, rows: int) -> np.ndarray:
        """The change in the responses, once the groups' effects are taken off: (imputations, rows)."""
        parts = (grouping.part(each[some]) for grouping, each in zip(self.groupings, self.effects, strict=True))
        return -sum(parts, np.zeros((len(self.censored[some]), rows)))


def imputation_of_draws(draws: int, imputations: int) -> np.ndarray:
    """Which one goes with each draw. It is the same at every tau, so that the taus share its errors."""
    return np.random.default_rng(0).permutation(np.arange(draws) * imputations // draws)


def moves(posterior: Posterior, mean: np.ndarray, hyper: np.ndarray, departures: Departures) -> np.ndarray:
    """Of the coefficients from their posterior mean, under each imputation: (imputations, coefficients)."""
    loss, factor, gaps = cast(SmoothedCheckLoss, posterior.loss), posterior.factor(hyper), departures.gap_rows
    rate, bandwidth = loss.weight / FIXED_SIGMA, loss.bandwidth
    fitted, gradients = posterior.linearise(mean)
    features = gradients.T @ factor  # of coefficients that are standard normal beforehand

    # The expected curvature: the same share of every row's window holds its response.
    curvature = loss.expected_derivatives(fitted, bandwidth**2 / 3)[1]
    weights = rate / bandwidth * np.average(curvature * bandwidth, weights=rate * bandwidth)
    covariance = np.linalg.inv((features.T * weights) @ features + np.eye(features.shape[1]))
    at_fit = rate * loss.score(fitted, 0.0) @ features

    def of_some(some: slice) -> np.ndarray:
        of_groups = departures.of_groups(some, len(fitted))
        y, centres = loss.y + of_groups, np.tile(fitted, (len(of_groups), 1))
        y[:, departures.censored_rows] += departures.censored[some]
        changes = np.zeros((len(y), len(gaps), features.shape[1]))  # of the features, in the rows with gaps
        if len(gaps):
            table = departures.tables[some].reshape(len(y) * len(gaps), -1)
            of_gaps, gradients = replace(posterior, table=table).linearise(mean)
            centres[:, gaps] = of_gaps.reshape(len(y), -1)
            changes = (gradients.T @ factor).reshape(changes.shape) - features[gaps]
        latent = weights * of_groups @ features @ covariance  # they may move the curve far beyond its window
        for _ in range(STEPS):
            curves = centres + latent @ features.T
            curves[:, gaps] += np.einsum("mgk,mk->mg", changes, latent)
            scores = rate * replace(loss, y=y).score(curves, 0.0)
            gradient = scores @ features + np.einsum("mg,mgk->mk", scores[:, gaps], changes) - at_fit - latent
            latent = latent + gradient @ covariance
        return latent @ factor.T

    step = max(1, BATCH_CELLS // (len(fitted) + len(gaps) * features.shape[1]))
    return np.vstack([of_some(slice(first, first + step)) for first in range(0, len(departures.censored), step)])


def pooled(posterior: Posterior, values: Named, modes: list[np.ndarray], departures: Departures) -> Named:
    """Reported draws, end to end, each moved by its imputation. Each of `modes` marks the draws of one.

    `unpooled` keeps some fitted values as they were, since only that part of a draw is independent between taus.
    """
    named = [values for _ in posterior.terms]
    for k, term in posterior.indices:
        named[k] = {f"log_{name}": np.log(term.own(values)[name]) for name in ("norm", "gamma")}
    coefficients = coefficients_of(posterior, values)
    hyper = np.column_stack(
        [at[name] for term, at in zip(posterior.terms, named, strict=True) for name in term.sizes().get("hyper", ())]
    )
    which, of_draws = imputation_of_draws(len(hyper), len(departures.censored)), np.zeros(coefficients.shape)
    for members in modes:
        of_mode = moves(posterior, coefficients[members].mean(axis=0), hyper[members].mean(axis=0), departures)
        imputations = which[members]
        of_draws[members] = of_mode[imputations]
    unpooled = posterior.reported_quantile(values, posterior.some(UNPOOLED_ROWS).table)
    return moved(posterior, values, of_draws) | {"unpooled": unpooled}
