"""A joint-distribution test (Geweke 2004) for any sampler of the paper's model.

Many independent chains start from exact draws of the prior. Each round simulates y given the parameters, then moves
the parameters with the sampler. A correct sampler leaves the joint law unchanged, so no statistic drifts. Since the
chains are independent, the Monte Carlo error of a drift is exact, however slowly they mix.

The simulation here uses NumPy and SciPy alone, and none of the package's formulas.
"""

from collections import namedtuple
from dataclasses import dataclass, field
from unittest.mock import patch

import jax
import numpy as np
from scipy import stats

from bqsim_jax.model import priors
from bqsim_jax.model.spec import Model, build
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.programs import CPU_OPTIONS, for_one_chain

# The suite looks at about a thousand z-scores. A correct sampler puts one of them past this for under 1% of seeds.
BOUND = 4.5

# Proper, tight hyperpriors, all different so that a swapped one shows. sigma is near 0.4, far from its square.
HYPER = {"a_sigma": 6.0, "b_sigma": 2.0, "a_gamma": 5.0, "b_gamma": 4.0, "linear_sd": 0.7}
EVERYTHING = {"q": 2, "weighted": True, "linear_mean": True}
RATE = {"a_lam": 8.0, "b_lam": 7.0}
PRIORS = {
    "lasso": priors.Lasso(**RATE),
    "ridge": priors.Ridge(**RATE),
    "g": priors.GPrior(**RATE, ridge=0.2),
    "elastic_net": priors.ElasticNet(**RATE, l1=0.7, l2=1.3),
    "normal_gamma": priors.NormalGamma(**RATE, shape=0.8),
    "horseshoe": priors.Horseshoe(scale=0.3),
}


Data = namedtuple("Data", "x y z weight tau")


@dataclass(frozen=True)
class Problem:
    """A small design, with a model. `data.y` is a placeholder."""

    data: Data
    model: Model

    def posterior(self, y=None):
        """Its form for the samplers."""
        x, placeholder, z, weight, tau = self.data
        return build(self.model, np.c_[x, z], x.shape[1], placeholder if y is None else y, weight, tau)


def problem(prior="lasso", *, n=6, p=2, q=0, tau=0.3, weighted=False, linear_mean=False):
    rng = np.random.default_rng(0)
    x = stats.zscore(rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1)), ddof=1)
    z = rng.normal(size=(n, q))
    weight = np.geomspace(0.4, 2.0, n) if weighted else np.ones(n)
    data = Data(x, np.zeros(n), z, weight, np.float64(tau))
    return Problem(data, Model(PRIORS[prior], calibrated=False, linear_mean=linear_mean, **HYPER))


def draw_index_prior(prior, gram, size, rng):
    """lam, the local variances and xi."""
    shape = (size, len(gram))
    lam, local = rng.gamma(prior.a_lam, 1 / prior.b_lam, size), np.ones(shape)
    if isinstance(prior, priors.Lasso):
        return lam, local, rng.laplace(size=shape)
    if isinstance(prior, priors.GPrior):
        covariance = np.linalg.inv(gram + prior.ridge * np.eye(len(gram)))
        return lam, local, rng.multivariate_normal(np.zeros(len(gram)), covariance, size)
    if isinstance(prior, priors.ElasticNet):
        sd = prior.l2**-0.5
        sizes = stats.truncnorm(prior.l1 * sd, np.inf, -prior.l1 * sd**2, sd).rvs(shape, random_state=rng)
        return lam, local, sizes * rng.choice([-1, 1], shape)
    if isinstance(prior, priors.NormalGamma):
        local = rng.gamma(prior.shape, 1 / prior.shape, shape)
    if isinstance(prior, priors.Horseshoe):
        lam, local = 1 / np.abs(prior.scale * rng.standard_cauchy(size)), rng.standard_cauchy(shape) ** 2
    return lam, local, np.sqrt(local) * rng.normal(size=shape)


def draw_prior(problem, size, rng, nugget=0.0, largest_spread=np.inf):
    """`size` exact draws of every parameter, given that the sd of x'beta is under `largest_spread`."""
    model, x = problem.model, problem.data.x
    many = 20 * size
    sigma = model.b_sigma / rng.gamma(model.a_sigma, size=many)
    lam, local, xi = draw_index_prior(model.prior, np.atleast_2d(np.corrcoef(x.T)), many, rng)
    beta = (sigma / lam)[:, None] * xi
    draws = {"beta": beta, "sigma": sigma, "lam": lam, "local": local}
    spread = np.std(beta @ x.T, axis=1, ddof=1)
    kept = spread < largest_spread
    assert kept.sum() >= size
    draws = {name: value[kept][:size] for name, value in draws.items()}

    gamma, index = model.b_gamma / rng.gamma(model.a_gamma, size=size), draws["beta"] @ x.T
    values, vectors = np.linalg.eigh(np.exp(-((index[:, :, None] - index[:, None]) ** 2)))
    sds = np.sqrt(gamma[:, None] * np.maximum(values, 0) + nugget)
    eta = np.einsum("cij,cj->ci", vectors, sds * rng.normal(size=index.shape))
    eta += model.linear_mean * model.linear_sd * rng.normal(size=(size, 1)) * stats.zscore(index, axis=1, ddof=1)
    theta = model.linear_sd * rng.normal(size=(size, problem.data.z.shape[1]))
    return draws | {"gamma": gamma, "eta": eta, "theta": theta}


def draw_response(problem, draws, rng):
    """y given the parameters."""
    _, _, z, weight, tau = problem.data
    scale = draws["sigma"][:, None] / weight
    errors = scale * (rng.exponential(size=scale.shape) / tau - rng.exponential(size=scale.shape) / (1 - tau))
    return draws["eta"] + draws["theta"] @ z.T + errors


def statistics(problem, draws, y):
    """Functions of parameters and data with light tails, one value a chain."""
    x, _, z, weight, tau = problem.data
    beta, eta, sigma, theta = draws["beta"], draws["eta"], draws["sigma"], draws["theta"]
    norm, index = np.linalg.norm(beta, axis=1), beta @ x.T
    scaled = (y - eta - theta @ z.T) * weight / sigma[:, None]
    logs = {"norm": np.log(norm), "gamma": np.log(draws["gamma"]), "sigma": np.log(sigma), "lam": np.log(draws["lam"])}
    # A step in the link over its prior sd ties the link to beta and gamma.
    step_variance = -2 * draws["gamma"][:, None] * np.expm1(-(np.diff(index) ** 2)) + 1e-4
    found = {f"log {name}": value for name, value in logs.items()}
    found |= {f"log {name} squared": value**2 for name, value in logs.items()}
    found |= {
        "log xi": np.log(np.abs(beta) * (draws["lam"] / sigma)[:, None]).mean(1),
        "log local": np.log(draws["local"]).mean(1),
        "xi over local": np.tanh(np.abs(beta) * (draws["lam"] / sigma)[:, None] / np.sqrt(draws["local"])).mean(1),
        "direction": beta[:, 0] / norm,
        "direction squared": (beta[:, 0] / norm) ** 2,
        "direction product": beta[:, 0] * beta[:, -1] / norm**2,
        "link level": eta.mean(1),
        "link level squared": np.log1p(eta.mean(1) ** 2),
        "link size": np.log((eta**2).mean(1) / draws["gamma"]),
        "link steps": np.log1p(np.diff(eta) ** 2 / step_variance).mean(1),
        "link trend": np.abs((eta * stats.zscore(index, axis=1)).mean(1)),
        "theta": theta.sum(1),
        "theta squared": (theta**2).sum(1),
        "loss": (scaled * (tau - (scaled < 0))).mean(1),
        "loss of the heaviest row": scaled[:, -1] * (tau - (scaled[:, -1] < 0)),
        "near the kink": np.exp(-np.abs(scaled)).mean(1),
        "share below": (scaled < 0).mean(1),
    }
    return found


@dataclass
class Outcome:
    """The z-score of each statistic's drift, and the share of chains in which each parameter moved."""

    z: dict = field(default_factory=dict)
    moved: dict = field(default_factory=dict)

    @property
    def worst(self):
        return max(abs(z) for z in self.z.values())

    def check(self, *moving):
        """No drift, and not because the sampler stood still."""
        print(
            f"largest |z| {self.worst:.2f} of {len(self.z)}; moved",
            {name: round(self.moved[name], 2) for name in moving},
        )
        assert {name: round(z, 1) for name, z in self.z.items() if not abs(z) < BOUND} == {}
        assert {name: self.moved[name] for name in moving if self.moved[name] < 0.5} == {}

    def check_caught(self, name):
        """A drift far past the bound."""
        print(f"z of {name} {self.z[name]:.1f}")
        assert abs(self.z[name]) > 2 * BOUND


def misprinted_lam(key, beta, sigma, model):
    """A draw from lambda's conditional as the paper prints it."""
    return jax.random.gamma(key, model.a_gamma + beta.size) / (model.b_gamma + abs(beta).sum() / sigma**2)


def batched(function):
    """Map a function over chains, and compile it as the runtime would."""

    def mapped(*arguments):
        return jax.lax.map(lambda one: function(*one), arguments)

    def call(*arguments):
        with patch.dict(CPU_OPTIONS, xla_backend_optimization_level=1):  # compilation is most of a test's time
            return for_one_chain(Program(mapped), *arguments)(*arguments)

    return call


def run(problem, start, step, view, *, chains=2000, rounds=12, seed=0, **prior_options):
    """Test a sampler, given three functions of one chain.

    `start(key, draw)` turns a prior draw into a state, `step(key, state, y)` moves it, and `view(state)` turns it back.
    """
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        keys = rng.integers(2**32, size=(rounds + 1, chains, 2), dtype=np.uint32)
        begin, advance, look = map(batched, (start, step, view))
        exact = draw_prior(problem, chains, rng, **prior_options)
        state = begin(keys[-1], exact)
        first = draws = jax.device_get(look(state))
        history = []
        for number in range(rounds):
            y = draw_response(problem, draws, rng)
            if not history:
                history.append(statistics(problem, draws, y))
            state = advance(keys[number], state, y)
            draws = jax.device_get(look(state))
            assert all(np.isfinite(value).all() for value in draws.values())
            history.append(statistics(problem, draws, y))

    drifts = {name: np.mean([after[name] for after in history[1:]], 0) - value for name, value in history[0].items()}
    # A sampler may draw the link afresh in its own basis at the start. That must not change its law either.
    ours, theirs = (statistics(problem, d, draw_response(problem, d, np.random.default_rng(1))) for d in (exact, first))
    drifts |= {f"{name} at the start": theirs[name] - value for name, value in ours.items()}
    # A statistic that is left alone differs by rounding only.
    outcome = Outcome({name: float(d.mean() / stats.sem(d)) for name, d in drifts.items() if d.std() > 1e-7})
    for name, before in first.items():
        outcome.moved[name] = np.mean(
            ~np.isclose(draws[name], before, rtol=1e-7, atol=0).reshape(chains, before[0].size).all(1)
        )
    return outcome
