"""The centre and the spread as every tau sees them: y = centre + spread * error, in the terms' own coefficients."""

from typing import NamedTuple

from bqsim_jax.estimation.centre import Centre, CentreProblem
from bqsim_jax.estimation.extension import Growth
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import widened_covariance
from bqsim_jax.estimation.shrinkage import Shrinkage
from bqsim_jax.estimation.spread import Spread, spread_columns
from bqsim_jax.estimation.step import covariance_root, information
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.model.spec import prior_of
from bqsim_jax.numerics.arrays import TINY, Features, Matrix, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.linalg import square_root
from bqsim_jax.numerics.robust import extremes

# The spread is projected on the terms as if each row had this precision, in a prior this much wider than a tau's first.
PROJECTION_PRECISION, PROJECTION_ROOM = 10.0, 10.0
REACH = 0.4  # a spread that few rows inform must not carry a start further beyond the responses than this many ranges


class Location(NamedTuple):
    """Of a matrix of `deviations`, deviations.T @ deviations is a covariance."""

    model: Additive
    features: tuple[Features, ...]
    coefficients: Vector
    deviations: Matrix
    degrees: Vector  # of freedom that each coefficient spends
    signal: Scalar  # see `signal_of`
    fitted: Rows
    y: Rows  # the centre plus the studentised residuals. Tails would look thin beside a curve fitted to these rows
    spread_fit: Spread
    spread: Rows
    typical_spread: Scalar
    projection: Features  # takes a change of the curve at each row to the nearest move of the coefficients
    growth: Growth
    reach: Vector  # the least and the greatest value that a start may take
    widening_deviations: Matrix  # of the move that adds one spread to the curve
    departure_prior: Shrinkage
    units: Vector  # of each coefficient's departure: the squared spread under its column, over the typical one


def signal_of(model: Additive, coefficients: Vector, columns: Features, curvature: Rows, degrees: Vector) -> Scalar:
    """By how much the links raise the log likelihood above flat ones, less their degrees of freedom (AIC)."""
    fitted, spent = 0 * curvature, 0.0
    for (term, own), place in zip(model.split(coefficients), model.places, strict=True):
        if len(term.normals(own)):  # a direction's columns are orthogonal to it, and add nothing
            fitted += own @ columns[place]
            spent += degrees[place].sum() - 1
    return (fitted - curvature @ fitted / curvature.sum()) ** 2 @ curvature / 2 - spent


def _reach(y: Rows, counted: Rows, growth: Growth) -> Vector:
    """A share of the responses' range beyond them, in their own units."""
    xp, (lowest, highest), curvature = namespace(y), extremes(y, counted), growth.rate + 1e-6
    above = xp.log1p(-REACH * xp.expm1(-curvature * (highest - lowest))) / curvature
    return xp.stack([lowest - REACH * (highest - lowest), highest + above])


def _departure_units(columns: Features, relative_spread: Rows, weights: Rows) -> Vector:
    """For each column, the geometric mean of the squared spread over the rows where the column is large."""
    xp, row_weights = namespace(columns), columns**2 * weights
    return xp.exp(2 * row_weights @ xp.log(relative_spread) / (row_weights.sum(axis=1) + TINY))


def _projection(columns: Features, row_precisions: Rows, prior_variances: Vector, normals: Matrix) -> Features:
    """The matrix of a weighted ridge regression on the columns."""
    root = covariance_root(information(columns, row_precisions), prior_variances, normals)
    return root.T @ (root @ (columns * row_precisions))


def location_of(centre: Centre, structure: Structure, data: Observed, growth: Growth) -> Location:
    """Once the centre is fitted."""
    xp, (model, coefficients, variances, step, loss, spread_fit, _) = namespace(data.y), centre
    problem = CentreProblem.of(model, structure, data)
    fitted, columns = model.linearise(coefficients, problem.features)
    covariance = widened_covariance(step.root @ columns, step.residual, loss, data)
    covariance += problem.prior.uncertainty(variances, coefficients, step.root)
    degrees = variances.degrees(step.variances)

    of_spread = spread_columns(model, columns, data.table)
    spread = spread_fit.at(of_spread)
    typical_spread = xp.exp(xp.log(spread) @ data.weights / data.weights.sum())
    blocks = [block for term in model.terms for block in term.departure_blocks(typical_spread**2)]
    departure_prior = Shrinkage(blocks, prior_of(structure.model))

    extra_variances = xp.where(problem.prior.is_index, 1, PROJECTION_ROOM * departure_prior.first.total)
    row_precisions = PROJECTION_PRECISION * data.weights / spread**2
    projection = _projection(columns, row_precisions, variances.total + extra_variances, model.normals(coefficients))
    return Location(
        model=model,
        features=problem.features,
        coefficients=coefficients,
        deviations=square_root(covariance) @ step.root,
        degrees=degrees,
        signal=signal_of(model, coefficients, columns, loss.information, degrees),
        fitted=fitted,
        y=fitted + step.studentised,
        spread_fit=spread_fit,
        spread=spread,
        typical_spread=typical_spread,
        projection=projection,
        growth=growth,
        reach=_reach(centre.y, data.counted, growth),
        widening_deviations=spread_fit.root @ ((of_spread * spread) @ projection.T),
        departure_prior=departure_prior,
        units=_departure_units(columns, spread / typical_spread, data.weights),
    )
