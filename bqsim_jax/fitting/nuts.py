"""BlackJAX's No-U-Turn sampler on the default model's posterior, in coordinates where it is nearly standard normal."""

from functools import partial

import blackjax
import jax
import numpy as np

from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.numerics.arrays import Array, Named
from bqsim_jax.runtime import pytrees
from bqsim_jax.runtime.machine import batch_devices, cpus
from bqsim_jax.runtime.settings import own_settings, pure_settings

ACCEPTANCE = 0.85
FIRST_SD = 1.5  # of the chains' starts, so that R-hat has something to see
FEWEST_WARMUP = 20  # that BlackJAX's adaptation can work with

pytrees.register()


@partial(jax.jit, static_argnames=("warmup", "draws"))
def _chain(key: Array, gaussian: Gaussian, features: tuple[Array, ...], warmup: int, draws: int) -> tuple[Array, Named]:
    start_key, warmup_key, draw_key = jax.random.split(key, 3)
    log_density = partial(gaussian.log_density, features=features)
    start = FIRST_SD * jax.random.normal(start_key, gaussian.mode.shape)
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=ACCEPTANCE)
    (state, tuning), _ = adaptation.run(warmup_key, start, warmup)
    kernel = blackjax.nuts(log_density, **tuning)

    def step(state: Array, key: Array) -> tuple[Array, tuple[Array, Named]]:
        state, info = kernel.step(key, state)
        stats = {"diverging": info.is_divergent, "energy": info.energy, "lp": state.logdensity}
        stats |= {"acceptance_rate": info.acceptance_rate, "n_steps": info.num_integration_steps}
        return state, (state.position, stats)

    return jax.lax.scan(step, state, jax.random.split(draw_key, draws))[1]


def sample(
    gaussian: Gaussian, table: np.ndarray, rngs: list[np.random.Generator], warmup: int, draws: int
) -> tuple[np.ndarray, Named]:
    """Positions and statistics, led by (chain, draw). Each chain has a random stream, and a core if there is one."""
    from bqsim_jax.runtime.mapping import on_cores

    device = (batch_devices(wide=False) or cpus())[0]
    features = gaussian.model.features(table)

    def chain(rng: np.random.Generator) -> tuple[Array, Named]:
        with own_settings(), pure_settings(), jax.default_device(device):
            key = jax.random.key(rng.integers(2**32))
            return jax.device_get(_chain(key, gaussian, features, max(warmup, FEWEST_WARMUP), draws))

    return jax.tree.map(lambda *parts: np.array(parts), *on_cores(chain, rngs))
