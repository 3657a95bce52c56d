"""A whole run of the paper's samplers as a pure function, whose step sizes adapt within its loop."""

import jax
from jax import Array, lax

from bqsim_jax.model.constants import NUGGET
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.numerics.linalg import unbatched_on_cpu
from bqsim_jax.samplers.gibbs import chains
from bqsim_jax.samplers.gibbs.series import whole_link
from bqsim_jax.samplers.plans import Lengths, Plan
from bqsim_jax.samplers.trace import record


def run(key: Array, posterior: Posterior, starts: Array, plan: Plan, lengths: Lengths) -> tuple[Named, Named]:
    """The draws' values and the sampler's statistics, led by (chain, draw), from a starting beta for each chain."""
    collapsed = plan.sampler == "collapsed"
    # Plain lengths must stay plain, or the loop would no longer have a known count.
    traced = Lengths(*(length if isinstance(length, Array) else None for length in lengths))

    @unbatched_on_cpu
    def chain(key: Array, beta: Array, posterior: Posterior, traced: Lengths) -> Named:
        in_effect = Lengths(
            *(fixed if length is None else length for fixed, length in zip(lengths, traced, strict=True))
        )
        sweep_key, link_key = jax.random.split(key)

        def advance(number: Array, chain: chains.Chain) -> tuple[chains.Chain, Array]:
            key, adapting = jax.random.fold_in(sweep_key, number), number < in_effect.warmup
            return chains.advance(posterior, key, chain, adapting, collapsed)

        def extend(each: tuple[Array, Named]) -> Named:
            key, draw = each
            return whole_link(posterior, key, draw["beta"], draw["gamma"], draw["eta"], (not collapsed) * NUGGET)

        trace = record(advance, chains.first_chain(posterior, beta), plan.kept, in_effect)[1]
        draws = chains.columns(posterior).split(trace)
        return draws | lax.map(extend, (jax.random.split(link_key, plan.kept), draws))

    values = jax.vmap(chain, (0, 0, None, None))(jax.random.split(key, len(starts)), starts, posterior, traced)
    stats = {name: values.pop(name) for name in (*chains.STATS, "kernel_error")}
    return values | {"norm": (values["beta"] @ posterior.index.gram * values["beta"]).sum(-1) ** 0.5}, stats
