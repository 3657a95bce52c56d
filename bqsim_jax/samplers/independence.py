"""The independence sampler, for data so large that the likelihood is nearly its quadratic approximation.

Each proposal is picked afresh from a group of variational draws, by importance ratios that read no data. It is accepted
by its exact ratio, as in particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010). So a draw
costs one pass over the rows, and a chunk of rows serves a whole block of proposals while it is in the cache.
"""

from functools import partial

import numpy as np

from bqsim_jax.approximate import direction, domain, hyper
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime.jobs import Job, Program, Run
from bqsim_jax.samplers.convergence import judge
from bqsim_jax.samplers.modes import align
from bqsim_jax.samplers.settings import Output, Settings
from bqsim_jax.samplers.split_hmc.passes import block_of_losses
from bqsim_jax.samplers.split_hmc.setup import pack
from bqsim_jax.samplers.split_hmc.state import Setup
from bqsim_jax.samplers.variational import draws, psis
from bqsim_jax.samplers.variational.steps import Fitted, improve

FEWEST_ROWS = 5000
BLOCK, GROUP = 25, 4
FINENESS = 6  # of the grid of norms, which so many rows hold tightly
# A chain starts at a proposal, and at these rates of acceptance has forgotten it after a few.
WARMUP, LEAST_ACCEPTANCE = 25, 0.5
# The sampler would stick wherever the posterior's tail is the heavier. The ratios show that in their Pareto k, and in
# their largest, which may be this many times their mean whatever k is.
LARGEST_K, HARMLESS_RATIO = 0.7, 5.0
MOST_THIN = 4


def suits(fit: Approximation) -> bool:
    """Whether it is worth a try: many rows, one mode, and a prior whose density is known exactly."""
    posterior, gaussians = fit
    return len(posterior.table) > FEWEST_ROWS and len(gaussians) == 1 and not posterior.index.prior.has_local


def _picked(posterior: Posterior, fitted: Fitted, rng: np.random.Generator) -> draws.Proposal:
    """A block of proposals. Each one's density is multiplied by the chance with which it was picked."""
    group, (precision, potential) = (
        draws.propose(posterior, fitted, BLOCK * GROUP, 1, rng, False),
        fitted.gaussian.likelihood,
    )
    away = direction.normalised(posterior, group.coefficients) - fitted.gaussian.mean
    slope = potential - precision @ fitted.gaussian.mean
    rough = draws.log_prior_ratio(posterior, group) + np.sum((slope - away @ precision / 2) * away, axis=1)
    rough = np.maximum(rough, -1e300).reshape(BLOCK, GROUP)
    chosen = GROUP * np.arange(BLOCK) + np.argmax(rough + rng.gumbel(size=rough.shape), axis=1)
    picked = draws.Proposal(*(part[chosen] for part in group))
    return picked._replace(log_density=picked.log_density + rough.ravel()[chosen] - direction.log_sum_exp(rough))


def _proposals(
    posterior: Posterior, fitted: Fitted, packed: Setup, rngs: list[np.random.Generator], count: int
) -> Job[Named]:
    """Reported proposals, led by (chain, draw), each with its `log_ratio` and a `log_uniform` to decide on it."""
    blocks: list[list[draws.Proposal]] = [[] for _ in rngs]

    def coefficients(chain: int, block: int) -> np.ndarray:
        blocks[chain].append(_picked(posterior, fitted, rngs[chain]))
        return blocks[chain][block].coefficients

    states = [np.zeros(1)] * len(rngs)
    _, losses = yield Run(Program(block_of_losses), packed, states, coefficients, -(-count // BLOCK), BLOCK)
    by_chain = []
    for of_chain, loss, rng in zip(blocks, losses[..., 0], rngs, strict=True):
        proposal = draws.Proposal(*map(np.concatenate, zip(*of_chain, strict=True)))
        values, log_ratio = draws.weigh(posterior, proposal, loss, rng)
        by_chain.append(values | {"log_ratio": log_ratio, "log_uniform": -rng.standard_exponential(len(loss))})
    return {name: np.array([each[name][:count] for each in by_chain]) for name in by_chain[0]}


def _chains(proposals: Named) -> tuple[np.ndarray, np.ndarray]:
    """The proposal that each chain holds after each turn, and the turn's probability of acceptance."""
    ratios, chains = proposals["log_ratio"], np.arange(len(proposals["log_ratio"]))
    current, log_odds = np.zeros(ratios.shape, int), np.zeros(ratios.shape)
    for turn in range(1, ratios.shape[1]):
        log_odds[:, turn] = np.nan_to_num(ratios[:, turn] - ratios[chains, current[:, turn - 1]], nan=-np.inf)
        is_accepted = proposals["log_uniform"][:, turn] < log_odds[:, turn]
        current[:, turn] = np.where(is_accepted, turn, current[:, turn - 1])
    return current, np.exp(np.minimum(log_odds, 0))


def _heavy_tailed(log_ratios: np.ndarray) -> bool:
    return (
        np.mean(np.exp(log_ratios - log_ratios.max())) < 1 / HARMLESS_RATIO and psis.smooth(log_ratios)[1] > LARGEST_K
    )


def run(fit: Approximation, settings: Settings, rngs: list[np.random.Generator]) -> Job[Output | None]:
    """A chain for each random stream; or None, as soon as the proposals prove too poor."""
    posterior, fitted = fit.posterior, improve(fit.posterior, fit.gaussians[0])
    fitted = fitted._replace(grid=hyper.grid(posterior, fitted.penalised, fitted.gaussian, FINENESS))
    fit, count = Approximation(posterior, [fitted.gaussian]), settings.kept_draws(len(posterior.table))
    more = partial(_proposals, posterior, fitted, pack(posterior, settings.dtype), rngs)
    warmup, thin = max(WARMUP, settings.warmup or 0), 1
    proposals = yield from more(warmup)
    while _chains(proposals)[1].mean() > LEAST_ACCEPTANCE:
        new = yield from more(warmup + thin * count - proposals["log_ratio"].shape[1])
        proposals = {name: np.concatenate([part, new[name]], axis=1) for name, part in proposals.items()}
        current, acceptance = (part[:, warmup + thin - 1 :: thin] for part in _chains(proposals))
        chains = np.arange(len(rngs))[:, None]
        values = {name: part[chains, current] for name, part in proposals.items() if not name.startswith("log_")}
        if larger := domain.enlarged(fit, values, settings.largest_basis):
            return (yield from run(larger, settings, rngs))
        if _heavy_tailed(proposals["log_ratio"].ravel()):
            break
        values, mode = align(values, posterior.index.gram, 0 * current)
        if (verdict := judge(posterior, values, settings.brief)).ends(settings):
            stats = {"acceptance_rate": acceptance, "hyper_acceptance_rate": acceptance, "mode": mode}
            stats |= {"n_steps": 0 * current, "step_size": 0.0 * current, "diverging": current < 0}
            stats["kernel_error"], sweeps = domain.kernel_error(fit, values), warmup + thin * count
            return Output(posterior, values, stats, *verdict.record(stats, sweeps, thin, domain.suffices(fit, values)))
        if (thin := 2 * thin) > MOST_THIN:
            break
    return None
