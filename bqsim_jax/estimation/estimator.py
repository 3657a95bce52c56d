"""The default model's estimator, from a standardised table to a Gaussian at each tau. docs/model.md has each step."""

from collections.abc import Sequence

from bqsim_jax.estimation.all_rows import centre_and_spread, on_all_rows
from bqsim_jax.estimation.centre import fit_centre
from bqsim_jax.estimation.extension import Growth
from bqsim_jax.estimation.gaussian import Gaussian, answer
from bqsim_jax.estimation.location import location_of
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.structure import Structure, terms_of
from bqsim_jax.estimation.tail import fit_tail, start_at
from bqsim_jax.numerics.arrays import Scalar

MOST_ROWS = 4000  # on which the rounds are taken


def estimate(taus: Sequence[Scalar], data: Observed, structure: Structure, growth: Growth) -> list[Gaussian]:
    """Every count and shape follows from the table's shape and the structure."""
    some = data if structure.model.shared_index else data.subsample(MOST_ROWS)  # 1
    model = terms_of(structure, some)  # 2
    centre = fit_centre(model, structure, some)  # 3
    location = location_of(centre, structure, some, growth)  # 4
    starts = [start_at(tau, location, structure, some) for tau in taus]  # 5
    tails = [fit_tail(start, location, structure, some) for start in starts]  # 6
    answers = [answer(tail, start, location, some) for tail, start in zip(tails, starts, strict=True)]  # 7
    if some is data:
        return answers
    about = centre_and_spread(location, data)
    return [
        on_all_rows(*each, location, about, data, structure.effort) for each in zip(answers, tails, starts, strict=True)
    ]  # 8
