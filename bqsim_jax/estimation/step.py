"""The one step: Fisher scoring under a normal prior, with a line search."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.loss import Loss
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.numerics.arrays import Features, Matrix, Rows, Scalar, Vector, namespace, rounding
from bqsim_jax.numerics.linalg import inverse_cholesky

STEP_SIZES = (0.0, 0.1, 0.3, 0.6, 1.0, 1.5, 3.0)
STIFFNESS = 1e5  # the precision with which a step is held to its tangent plane
MOST_LEVERAGE = 0.9
FURTHEST_RESIDUAL = 1e3  # in bandwidths. The loss is linear there, so more would change only its rounding error


class Step(NamedTuple):
    """A move of the coefficients, and the Gaussian that it leads to."""

    move: Vector
    root: Matrix  # root.T @ root is the covariance
    residual: Rows  # after the move
    pull: Rows  # how far each row has drawn its fitted value towards itself
    leverage: Rows
    unrest: Scalar  # the root mean square of the fitted values' moves, in their posterior sds

    @property
    def variances(self) -> Vector:
        """Of the coefficients."""
        return (self.root**2).sum(axis=0)

    @property
    def studentised(self) -> Rows:
        """Fitting shrinks residuals and leaving out inflates them. Halfway between, they have the noise's spread."""
        return self.residual + self.pull / 2

    @classmethod
    def before_any(cls, size: int, residual: Rows) -> "Step":
        """What a loop starts from."""
        xp, zeros = namespace(residual), 0 * residual
        return cls(xp.zeros(size), xp.eye(size), residual, zeros, zeros, xp.zeros(()))


def information(columns: Features, curvature: Rows) -> Matrix:
    """The curvature of the summed loss in the coefficients."""
    rooted = columns * curvature**0.5
    return rooted @ rooted.T


def covariance_root(of_rows: Matrix, variances: Vector, normals: Matrix) -> Matrix:
    """The inverse Cholesky factor of the posterior's precision, given the rows' information."""
    xp = namespace(of_rows)
    precision = of_rows + STIFFNESS * normals.T @ normals
    diagonal = (1 + 3 * rounding(precision)) * (precision.diagonal() + 1 / variances)
    scales = diagonal**-0.5
    correlations = xp.where(np.eye(len(scales), dtype=bool), 1, precision * scales * scales[:, None])
    return inverse_cholesky(correlations) * scales


def newton_step(
    columns: Features,
    residual: Rows,
    loss: Loss,
    offsets: Vector,
    variances: Vector,
    at: tuple[Additive, Vector] | None = None,
) -> Step:
    """From coefficients that lie at `offsets` from their prior mean. `at` has their model, if it is not linear."""
    xp = namespace(columns)
    normals = np.zeros((0, len(columns))) if at is None else at[0].normals(at[1])
    root = covariance_root(information(columns, loss.information), variances, normals)
    move = root @ (columns @ loss.score(residual) - offsets / variances) @ root
    change = move @ columns

    sizes = xp.minimum(np.array(STEP_SIZES), np.inf if at is None else at[0].longest_share(move))[:, None]
    reach = FURTHEST_RESIDUAL * loss.bandwidth + STEP_SIZES[-1] * abs(change)
    of_rows = loss.value(xp.clip(residual, -reach, reach) - sizes * change).sum(axis=1)
    size = sizes[xp.argmin(of_rows + 0.5 * (offsets + sizes * move) ** 2 @ (1 / variances)), 0]

    residual = residual - size * change
    whitened = root @ columns
    fitted_variance = xp.einsum("kr,kr->r", whitened, whitened)
    leverage = fitted_variance * loss.information
    pull = loss.score(residual) * fitted_variance / (1 - xp.minimum(leverage, MOST_LEVERAGE))
    unrest = size * xp.sqrt(change**2 @ loss.information / (leverage.sum() + 1))
    return Step(size * move, root, residual, pull, leverage, unrest)
