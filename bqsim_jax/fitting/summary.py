"""A pure fit reduced to a few numbers, so that no draw has to leave the device."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bqsim_jax.fitting.finish import FEWEST_MEAN_DRAWS, LEAST_AGREEMENT, LEAST_GAIN
from bqsim_jax.fitting.notes import RUNAWAY_NORM
from bqsim_jax.fitting.padding import Standardised, posterior_of
from bqsim_jax.model.arrays import Array, Named, namespace
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers import modes
from bqsim_jax.samplers.plans import Lengths, Plan

if TYPE_CHECKING:  # it imports JAX
    from bqsim_jax.fitting.pure import Sampled

CURVE_DRAWS, CURVE_CELLS = 256, 2**20  # the curve is read at this many draws, or at as many as make this many values


class Probe(NamedTuple):
    """What a fit is asked."""

    towards: Array  # (k, p) raw directions. The index is summarised once turned towards each; zeros leave it as it is
    x_sd: Array
    level: Array  # of the intervals
    points: Array  # standardised rows at which to read the curve ...
    truth: Array  # ... and a value to compare it with at each


class Request(NamedTuple):
    """All that a fit's summary depends on, but for its plan."""

    key: Array  # the data of a Threefry key
    data: Standardised
    probe: Probe

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Requests that have the same share a compiled program."""
        return tuple(part.shape for part in (*self.data, *self.probe))


class Summary(NamedTuple):
    """On the standardised scale, but for the index."""

    of_index: Named  # `mean`, `median`, `sd`, `lower`, `upper` and `mean_first_positive`, each (k, p)
    of_sigma: Named  # the same
    estimate: Array  # the unit mean of the index in the heaviest mode, ...
    estimate_std: Array  # ... and that for standardised predictors
    curve: Array  # the mean at each point
    share_under: Array  # the probability that the curve lies under the truth there
    problems: Array
    ess: Array  # the least over the index and the linear terms, ...
    index_ess: Array
    rhat: Array
    largest_norm: Array  # that the grid reaches
    runaway_share: Array
    divergent_share: Array
    several_modes: Array
    identified: Array


def _described(draws: Array, first_positive: Array, level: Array) -> Named:
    xp = namespace(draws)
    lower, median, upper = xp.quantile(draws, 0.5 + level * np.array([-0.5, 0, 0.5]), axis=0)
    found = {"mean": draws.mean(axis=0), "median": median, "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return found | {"mean_first_positive": first_positive.mean(axis=0)}


def _in_heaviest_mode(directions: Array, labels: Array, count: int, gram: Array) -> Array:
    """Which draws, of sd 1, have a label whose draws do not stand apart from those of the commonest label."""
    xp, members = namespace(directions), labels == np.arange(count)[:, None]
    sizes = members.sum(axis=1)
    axes = normalise(members @ directions + 1e-6, gram)
    misses = xp.arccos(xp.minimum(abs(axes @ gram @ directions.T), 1))
    sds = xp.sqrt((members * misses**2).sum(axis=1) / xp.maximum(sizes, 1) / max(len(gram) - 1, 1))
    gaps = xp.arccos(xp.minimum(abs(axes @ gram @ axes[sizes.argmax()]), 1))
    apart = (gaps > modes.MODE_GAP * (sds + sds[sizes.argmax()]) + 1e-2) & (sizes >= modes.SMALLEST_SHARE * len(labels))
    return ~apart[labels]


def _gain_over_flat(posterior: Posterior, values: Named) -> Array:
    """About the mean log likelihood of the draws, less that of the best flat link."""
    xp, loss = namespace(values["sigma"]), posterior.loss
    rest = posterior.z @ values["theta"].mean(axis=0)
    order = xp.argsort(loss.y - rest)
    flat = (loss.y - rest)[order][(loss.weight[order].cumsum() < loss.tau * posterior.rows).sum()]
    flat_sigma = posterior.typical_sigma(loss.value(flat + rest) @ loss.weight)
    return posterior.rows * xp.log(flat_sigma * (1 / values["sigma"]).mean())


def _of_index(index: Array, probe: Probe) -> Named:
    """Of draws of the raw index."""
    turned = index[:, None] * modes.signs(index, probe.towards.T)[..., None]
    first_positive = index * modes.signs(index, np.eye(index.shape[1])[0])[:, None]
    return _described(turned, namespace(index).broadcast_to(first_positive[:, None], turned.shape), probe.level)


def _curves_at_points(found: "Sampled", values: Named, probe: Probe) -> Array:
    """As (draws, points), for some of the draws."""
    count, p = values["beta"].shape
    wanted = int(np.clip(CURVE_CELLS // len(probe.points), FEWEST_MEAN_DRAWS, CURVE_DRAWS))
    some = {name: part[:: -(-count // wanted)] for name, part in values.items()}
    return found.curves(some).at(probe.points[:, :p], probe.points[:, p:])


def _summary(found: "Sampled", posterior: Posterior, probe: Probe, plan: Plan) -> Summary:
    xp, gram, count = namespace(posterior.table), posterior.index.gram, plan.chains * plan.draws
    values = {name: part.reshape(count, *part.shape[2:]) for name, part in found.values.items()}
    index_std = modes.aligned_index(values["beta"])
    index = modes.in_units(index_std, probe.x_sd)

    directions = values["beta"] / values["norm"][:, None]
    heaviest = _in_heaviest_mode(directions, values.get("mode", xp.zeros(count, int)), plan.resolution.modes, gram)
    estimate, estimate_std = (total / xp.linalg.norm(total) for total in (heaviest @ index, heaviest @ index_std))
    agreement = heaviest @ (directions @ gram @ normalise(estimate_std, gram)) ** 2 / heaviest.sum()
    identified = (agreement > LEAST_AGREEMENT) & (_gain_over_flat(posterior, values) > LEAST_GAIN)

    curves = _curves_at_points(found, values, probe)
    return Summary(
        of_index=_of_index(index, probe),
        of_sigma=_described(values["sigma"], values["sigma"], probe.level),
        estimate=estimate,
        estimate_std=estimate_std,
        curve=curves.mean(axis=0),
        share_under=((curves < probe.truth).sum(axis=0) + 0.5) / (len(curves) + 1),  # Weibull's rule
        problems=found.problems,
        ess=found.ess.min(),
        index_ess=found.ess[: len(gram)].min(),
        rhat=found.rhat.max(),
        largest_norm=found.largest_norm,
        runaway_share=(values["norm"] > RUNAWAY_NORM).mean(),
        divergent_share=xp.mean(found.stats.get("diverging", 0.0)),
        several_modes=~heaviest.all(),
        identified=identified | (len(gram) == 1),
    )


def summarise(lengths: Lengths, request: Request, model: Model, plan: Plan) -> Summary:
    """A program that fits a request's data, and answers its probe."""
    import jax

    from bqsim_jax.fitting import pure
    from bqsim_jax.runtime.settings import pure_settings

    with pure_settings():
        key = jax.random.wrap_key_data(request.key, impl="threefry2x32")
        found = pure.sample(key, request.data, model, plan, lengths)
        return _summary(found, posterior_of(model, request.data), request.probe, plan)
