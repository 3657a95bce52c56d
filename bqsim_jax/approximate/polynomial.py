"""The rough model by which directions are compared: a polynomial of the index, beside the linear terms."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.numerics.arrays import Features, Matrix, Rows, Scalar, Table, Vector, fresh, namespace

# Few terms find broad shapes from afar, and many see a link that oscillates.
FEW_TERMS, MANY_TERMS = 4, 12
ROWS_A_TERM = 12
# The index is squashed smoothly into (-1, 1) with this scale in sds, so that far rows have no leverage.
SQUASH = 2.2


class Sample(NamedTuple):
    """The rows that a search reads."""

    table: Table  # the predictors, standardised
    linear: Table  # the terms beside the index
    loss: CheckLoss  # with a response of sd about 1, and weights of mean 1
    gram: Matrix  # the predictors' covariance
    roughness: Scalar = 1.0  # of the link's prior

    @property
    def rows(self) -> Scalar:
        """The number that have any weight."""
        return (self.loss.weight > 0).sum().astype(self.table.dtype)


def terms_borne(most: int, rows: Scalar, roughness: Scalar) -> Scalar:
    """Few rows call for a short polynomial, and so does a prior that allows the link few bends."""
    xp = namespace(rows, roughness)
    return xp.maximum(xp.minimum(xp.maximum(rows / ROWS_A_TERM, FEW_TERMS), most * roughness), 2)


def polynomials(index: Rows, terms: int) -> Features:
    """Chebyshev's, of the squashed index."""
    return chebyshev.basis(index / namespace(index).sqrt(SQUASH**2 + index**2), terms)


def slope(index: Rows, basis: Features, coefficients: Vector) -> Rows:
    """The derivative in the index of a sum of those."""
    stretch = SQUASH**2 / namespace(index).sqrt(SQUASH**2 + index**2) ** 3
    return fresh(chebyshev.derivative(len(basis))) @ coefficients @ basis * stretch


def roughness_penalty(degree: np.ndarray) -> np.ndarray:
    """For each row, a ridge just large enough to keep the coefficients finite."""
    return 1e-6 * (1 + degree**2)
