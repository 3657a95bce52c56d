"""A Gaussian approximation to the posterior near one direction, found without sampling."""

from dataclasses import dataclass, replace

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.spec import FIXED_SIGMA, prior_of
from bqsim_jax.tuning import standin as standins
from bqsim_jax.tuning.layout import Layout, unit
from bqsim_jax.tuning.standin import Problem, Standin

# Newton steps at most, and those before which the norm and gamma are chosen again.
MOST_STEPS = 14
HYPER_STEPS = (0, 4)
# Steps end once the next would gain less log density than this.
SMALL_GAIN = 0.15
# The first steps smooth the loss over a good part of the residuals' spread; this factor then takes that away.
COOLING = 0.55
START_TERMS = 10


@dataclass(frozen=True)
class Peak:
    """The posterior near one mode, from the Newton steps here or from warm-up draws."""

    position: np.ndarray
    covariance: np.ndarray
    hyper_mean: np.ndarray
    hyper_covariance: np.ndarray
    standin: Standin  # the likelihood alone
    sigma: float
    evidence: float = 0.0  # log posterior mass, up to a constant that all peaks of a problem share

    def direction(self, gram: np.ndarray) -> np.ndarray:
        """The unit direction."""
        return unit(self.position[: len(gram)], gram)

    def directions(self, gram: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Unit directions at these standard normal deviates, one a row."""
        p = len(gram)
        variances, vectors = np.linalg.eigh(self.covariance[:p, :p])
        return unit(self.position[:p] + normal * np.sqrt(np.maximum(variances, 0)) @ vectors.T, gram)

    def moved(self, gram: np.ndarray, old: Layout, new: Layout) -> "Peak":
        """The peak's position and covariance in another layout, as a start for `climb`."""
        p, direction = len(gram), self.direction(gram)
        nodes, project = chebyshev.projection(new.size)
        s = (nodes * new.reach + (new.shift - old.shift) @ direction) / old.reach
        terms = len(self.position) - p - old.size
        change = np.zeros((p + new.size + terms, len(self.position)))
        change[:p, :p], change[p + new.size :, p + old.size :] = np.eye(p), np.eye(terms)
        change[p : p + new.size, p : p + old.size] = project @ chebyshev.basis(np.clip(s, -1, 1), old.size).T
        return replace(self, position=change @ self.position, covariance=change @ self.covariance @ change.T)


def direction_prior(problem: Problem, v: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A diagonal precision for v that mimics the prior: even, or one for each predictor under a sparse prior."""
    squares = v**2 + variances
    return 1 / (
        squares + 1e-3 * squares.mean() if prior_of(problem.model).has_local else np.full(len(v), squares.mean())
    )


def stiffness(standin: Standin, gram: np.ndarray) -> float:
    """How firmly to hold the length of v: about as firmly as the data hold its direction."""
    p = len(gram)
    return p + np.trace(standin.precision[:p, :p]) / np.trace(gram) / 2


def _first_position(problem: Problem, layout: Layout, direction: np.ndarray) -> tuple[np.ndarray, float]:
    """A least squares polynomial along the direction, moved to the quantile; and the size of its residuals."""
    rows = slice(None, None, len(problem.y) // 5000 + 1)
    s = np.clip(layout.scaled_index(problem.x[rows], direction), -1, 1)
    terms = int(np.clip(len(s) // 10, 2, START_TERMS))
    design = np.concatenate([chebyshev.basis(s, terms), problem.z[rows].T])
    solved = np.linalg.solve(design @ design.T + 0.1 * np.eye(len(design)), design @ problem.y[rows])
    residual = problem.y[rows] - solved @ design
    solved[0] += np.quantile(residual, problem.tau)
    position = np.r_[direction, solved[:terms], np.zeros(layout.size - terms), solved[terms:]]
    return position, float(np.abs(residual - np.median(residual)).mean()) + 1e-6


def climb(problem: Problem, layout: Layout, direction: np.ndarray, near: Peak | None = None) -> Peak:
    """Damped Newton steps on the smoothed loss, from a direction or from a peak in the same layout."""
    p, n = len(direction), len(problem.y)
    position, spread = _first_position(problem, layout, direction)
    floor, covariance = spread / 2, np.zeros((len(position), len(position)))
    least = 0.1 * spread / np.sqrt(n)
    renewals: tuple[int, ...] = HYPER_STEPS
    if near is not None:
        position, covariance, floor, renewals = near.position, near.covariance, least, (0,)
    dual = np.zeros_like(position)  # the prior's pull on the coefficients, so that its energy is position @ dual / 2
    for step in range(MOST_STEPS):
        expansion = standins.expand(problem, layout, position, covariance, floor)
        sigma = problem.scale(expansion.loss)
        likelihood = standins.from_expansion(expansion, position, sigma)
        v = position[:p]
        prior = direction_prior(problem, v, np.diagonal(covariance)[:p] + (0.01 / p if step == 0 else 0))
        spring = stiffness(likelihood, problem.gram)
        held = standins.hold_direction(likelihood, problem.gram @ v, prior, spring)
        renewed = step in renewals
        if renewed:
            knee = (
                prior_of(problem.model).b_lam * (FIXED_SIGMA if problem.model.calibrated else sigma) / np.abs(v).sum()
            )
            hyper_mean, hyper_covariance, log_prior = standins.hyper_posterior(problem, layout, held, knee)
            matrix = standins.to_position(problem, layout, hyper_mean)
        root = np.linalg.cholesky(standins.latent_precision(held, matrix, p))
        axes = np.linalg.solve(root, matrix.T)
        aim = (axes @ held.pull) @ axes
        aim_dual = np.r_[np.zeros(p), (held.pull - held.precision @ aim)[p:]]
        gain = 0.5 * (aim - position) @ held.precision @ (aim - position)
        if renewed:  # the prior has changed, so its pull at the old position is known no better than this
            dual = aim_dual
        best = np.inf
        for length in (1.0, 0.5, 0.2, 0.05):
            trial, trial_dual = position + length * (aim - position), dual + length * (aim_dual - dual)
            trial[:p] = unit(trial[:p], problem.gram)
            residual = standins.residuals(problem, layout, trial)
            energy = problem.weight @ standins.smoothed_loss(residual, problem.tau, expansion.blur) / sigma
            energy += 0.5 * (trial @ trial_dual + prior @ trial[:p] ** 2)
            if energy >= best:
                break
            best, chosen = energy, (trial, trial_dual)
            if energy < expansion.loss / sigma + 0.5 * (position @ dual + prior @ v**2) - 0.2 * length * gain:
                break
        position, dual = chosen
        covariance = axes.T @ axes if step == 0 else (covariance + axes.T @ axes) / 2
        floor = max(COOLING * floor, least)
        if gain < SMALL_GAIN and step >= renewals[-1]:
            break
    fit = -n * np.log(sigma) if problem.free_scale else -expansion.loss / sigma
    # What the data determine costs half a unit each in the averaged loss, which the determinant counts already.
    determined = np.sum(axes.T @ axes * likelihood.precision)
    volume = (
        0.5 * np.log(spring * np.linalg.det(hyper_covariance))
        + 0.5 * np.log(prior).sum()
        - np.log(np.diagonal(root)).sum()
    )
    evidence = fit + 0.5 * (determined - position @ dual) + volume + log_prior
    return Peak(position, covariance, hyper_mean, hyper_covariance, likelihood, sigma, evidence)
