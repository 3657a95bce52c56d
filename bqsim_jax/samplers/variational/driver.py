"""A variational fit: improve each mode's Gaussian, weigh the modes, draw from their mixture, and check it."""

import numpy as np

from bqsim_jax.approximate import direction, domain
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import best_distinct
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers.modes import align
from bqsim_jax.samplers.settings import Output, Settings
from bqsim_jax.samplers.variational import psis
from bqsim_jax.samplers.variational.check import LIMITS, Check, check
from bqsim_jax.samplers.variational.draws import draw
from bqsim_jax.samplers.variational.steps import improve


def _mixture(
    approximation: Approximation, count: int, rng: np.random.Generator
) -> tuple[Approximation, Named, np.ndarray, np.ndarray]:
    """The variational Gaussians; at least `count` draws of their mixture, with labels; and the first draws' ratios."""
    posterior, fits = (
        approximation.posterior,
        [improve(approximation.posterior, each) for each in approximation.gaussians],
    )
    approximation = best_distinct(posterior, [each.gaussian for each in fits])
    values, ratios = zip(
        *(draw(posterior, each_fit, count, rng) for each_fit in fits if each_fit.gaussian in approximation.gaussians),
        strict=True,
    )
    evidence = np.array([direction.log_sum_exp(psis.smooth(each)[0]) for each in ratios])
    weights, drawn = np.exp(evidence - evidence.max()), np.arange(len(values[0]["sigma"]))
    labels = rng.choice(len(weights), len(drawn), p=weights / weights.sum())
    mixed = {name: np.array([each[name] for each in values])[labels, drawn] for name in values[0]}
    checked = drawn[: len(ratios[0])]
    return approximation, mixed, labels, (np.array(ratios) - evidence[:, None])[labels[checked], checked]


def run(approximation: Approximation, settings: Settings, rng: np.random.Generator) -> Output:
    """As many draws as the chains would keep, in one chain."""
    count = settings.chains * settings.kept_draws(len(approximation.posterior.table))
    direction.require_independent_components(approximation.posterior.index)
    for bases in range(1, domain.MOST_BASES + 1):
        approximation, values, labels, log_ratios = _mixture(approximation, count, rng)
        if (
            bases == domain.MOST_BASES
            or (larger := domain.enlarged(approximation, values, settings.largest_basis)) is None
        ):
            break
        approximation = larger
    measures = Check(*map(float, check(values["beta"][: len(log_ratios)], log_ratios)))
    passed = bool(measures.passed)
    message = (
        f"The variational approximation fails its check against the posterior: Pareto k is {measures.pareto_k:.2f}, "
        f"the KL divergence {measures.kl_divergence:.2f} and the index's shift {measures.index_shift:.2f} sd, where at "
        f"most {', '.join(map(str, LIMITS))} are wanted. Its intervals and index may be off. "
        'Use sampler="auto".'
    )
    kept = {name: part[None, :count] for name, part in values.items()}
    values, mode = align(kept, approximation.posterior.index.gram, labels[None, :count])
    info = measures._asdict() | {"converged": passed, "modes_mixed": passed or not mode.any()}
    info["basis_suffices"] = domain.suffices(approximation, values)
    stats = {"mode": mode, "kernel_error": domain.kernel_error(approximation, values)}
    return Output(approximation.posterior, values, stats, info, [] if passed else [("approximation", message)])
