"""A pure fit reduced to a few numbers, so that no draw has to leave the device."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bqsim_jax.fitting.answer import LEAST_AGREEMENT, LEAST_GAIN
from bqsim_jax.fitting.finish import FEWEST_MEAN_DRAWS
from bqsim_jax.fitting.notes import RUNAWAY_NORM
from bqsim_jax.fitting.padding import Dataset
from bqsim_jax.model.index import normalise
from bqsim_jax.model.spec import Model
from bqsim_jax.numerics.arrays import Array, Matrix, Named, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.samplers import modes
from bqsim_jax.samplers.plans import Lengths, Plan

if TYPE_CHECKING:  # it imports JAX
    from bqsim_jax.fitting.pure import PureFit

CURVE_DRAWS, CURVE_CELLS = 256, 2**20  # the curve is read at this many draws, or at as many as make this many values


class Probe(NamedTuple):
    """What a fit is asked, in the units of its data."""

    towards: Array  # (k, p) directions. The index is summarised once turned towards each; zeros leave it as it is
    level: Scalar  # of the intervals
    points: Table  # rows at which to read the curve ...
    truth: Rows  # ... and a value to compare it with at each
    x_unit: Vector = 1.0  # the size of each predictor's unit, in those of the index


class Request(NamedTuple):
    """All that a fit's summary depends on, but for its plan."""

    key: Array  # the data of a Threefry key
    data: Dataset
    probe: Probe

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Requests that have the same share a compiled program."""
        return tuple(getattr(part, "shape", ()) for part in (*self.data, *self.probe))


class Summary(NamedTuple):
    """In the units of the data."""

    of_index: Named  # `mean`, `median`, `sd`, `lower`, `upper` and `mean_first_positive`, each (k, p)
    of_sigma: Named  # the same
    estimate: Vector  # the unit mean of the index in the heaviest mode, ...
    estimate_std: Vector  # ... and that for standardised predictors
    curve: Rows  # the mean at each point
    is_covered: Rows  # whether the band holds the truth there
    problems: Scalar
    ess: Scalar  # the least over the index and the linear terms, ...
    index_ess: Scalar
    rhat: Scalar
    largest_norm: Scalar  # that the grid reaches
    runaway_share: Scalar
    divergent_share: Scalar
    several_modes: Scalar
    identified: Scalar


def _described(draws: Array, first_positive: Array, level: Array) -> Named:
    xp = namespace(draws)
    lower, median, upper = xp.quantile(draws, 0.5 + level * np.array([-0.5, 0, 0.5]), axis=0)
    figures = {"mean": draws.mean(axis=0), "median": median, "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return figures | {"mean_first_positive": first_positive.mean(axis=0)}


def _in_heaviest_mode(directions: Array, labels: Array, count: int, gram: Matrix) -> Array:
    """Which draws, of sd 1, have a label whose draws do not stand apart from those of the commonest label."""
    xp, members = namespace(directions), labels == np.arange(count)[:, None]
    sizes = members.sum(axis=1)
    axes = normalise(members @ directions + 1e-6, gram)
    misses = xp.arccos(xp.minimum(abs(axes @ gram @ directions.T), 1))
    sds = xp.sqrt((members * misses**2).sum(axis=1) / xp.maximum(sizes, 1) / max(len(gram) - 1, 1))
    gaps = xp.arccos(xp.minimum(abs(axes @ gram @ axes[sizes.argmax()]), 1))
    apart = (gaps > modes.MODE_GAP * (sds + sds[sizes.argmax()]) + 1e-2) & (sizes >= modes.SMALLEST_SHARE * len(labels))
    return ~apart[labels]


def _thinned(values: Named, most: int) -> Named:
    return {name: part[:: -(-len(part) // most)] for name, part in values.items()}


def _of_index(index: Array, probe: Probe) -> Named:
    """Of draws of the raw index."""
    turned = index[:, None] * modes.signs(index, probe.towards.T)[..., None]
    first_positive = index * modes.signs(index, np.eye(index.shape[1])[0])[:, None]
    return _described(turned, namespace(index).broadcast_to(first_positive[:, None], turned.shape), probe.level)


def _at_points(fit: "PureFit", values: Named, probe: Probe) -> tuple[Rows, Rows]:
    """The mean curve, and whether the band holds the truth. Shares of the draws follow Weibull's rule."""
    p, table, scale = values["beta"].shape[1], fit.units.standardise(probe.points), fit.units.response
    draws = _thinned(values, int(np.clip(CURVE_CELLS // len(table), FEWEST_MEAN_DRAWS, CURVE_DRAWS)))
    standardised = fit.sampled.curves(draws).at(table[:, :p], table[:, p:])
    curves = scale.restore(standardised)
    on_one_side = namespace(curves).maximum((curves < probe.truth).sum(axis=0), (curves > probe.truth).sum(axis=0))
    return scale.restore(standardised.mean(axis=0)), (on_one_side + 0.5) / (len(curves) + 1) <= (1 + probe.level) / 2


def _summary(fit: "PureFit", probe: Probe, plan: Plan) -> Summary:
    sampled, gram, count = fit.sampled, fit.gram, plan.chains * plan.draws
    xp, values = namespace(gram), {name: part.reshape(count, *part.shape[2:]) for name, part in sampled.values.items()}
    index_std = modes.aligned_index(values["beta"])
    index = modes.in_units(index_std, probe.x_unit * fit.units.sd[: len(gram)])

    directions = values["beta"] / values["norm"][:, None]
    heaviest = _in_heaviest_mode(directions, values.get("mode", xp.zeros(count, int)), plan.resolution.modes, gram)
    estimate, estimate_std = (total / xp.linalg.norm(total) for total in (heaviest @ index, heaviest @ index_std))
    agreement = heaviest @ (directions @ gram @ normalise(estimate_std, gram)) ** 2 / heaviest.sum()
    identified = (agreement > LEAST_AGREEMENT) & (fit.gain > LEAST_GAIN)

    (curve, is_covered), sigma = _at_points(fit, values, probe), values["sigma"] * fit.units.response.sd
    return Summary(
        of_index=_of_index(index, probe),
        of_sigma=_described(sigma, sigma, probe.level),
        estimate=estimate,
        estimate_std=estimate_std,
        curve=curve,
        is_covered=is_covered,
        problems=sampled.problems,
        ess=sampled.ess.min(),
        index_ess=sampled.ess[: len(gram)].min(),
        rhat=sampled.rhat.max(),
        largest_norm=fit.largest_norm,
        runaway_share=(values["norm"] > RUNAWAY_NORM).mean(),
        divergent_share=xp.mean(sampled.stats.get("diverging", 0.0)),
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
        return _summary(pure.fit(key, request.data, model, plan, lengths), request.probe, plan)
