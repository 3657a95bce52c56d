"""The default model's estimator, from a standardised table to a Gaussian at each tau. docs/model.md has each step."""

from collections.abc import Sequence

from bqsim_jax.estimation.all_rows import finished
from bqsim_jax.estimation.extension import Growth
from bqsim_jax.estimation.gaussian import Gaussian, answer
from bqsim_jax.estimation.location import location_of
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.pursuit import fit_centre
from bqsim_jax.estimation.structure import Structure, terms_of
from bqsim_jax.estimation.tail import fit_tail, start_at
from bqsim_jax.numerics.arrays import Scalar

MOST_ROWS = 4000  # on which the rounds are taken


def estimate(taus: Sequence[Scalar], data: Observed, structure: Structure, growth: Growth) -> list[Gaussian]:
    """Every count and shape follows from the table's shape and the structure."""
    some = data if structure.model.shared_index else data.subsample(MOST_ROWS)  # 1. Subsample
    model = terms_of(structure, some)  # 2. Lay out the terms
    centre = fit_centre(model, structure, some)  # 3. Fit the centre
    location = location_of(centre, structure, some, growth)  # 4. Project the spread
    starts = [start_at(tau, location, structure, some) for tau in taus]  # 5. Start each tau
    tails = [fit_tail(start, location, structure, some) for start in starts]  # 6. Fit each tau
    answers = [answer(*each, location, some) for each in zip(tails, starts, strict=True)]  # 7. Give the answer
    return answers if some is data else finished(answers, tails, starts, location, structure, data)  # 8. Finish
