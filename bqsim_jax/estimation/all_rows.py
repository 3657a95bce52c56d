"""A large table's fit: settled on a subsample, it is finished in a few passes over all the rows, a chunk at a time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.censoring import completed
from bqsim_jax.estimation.gaussian import Gaussian, level_error, with_start
from bqsim_jax.estimation.location import Location
from bqsim_jax.estimation.loss import Loss
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import excess, needs_sandwich
from bqsim_jax.estimation.shrinkage import Variances
from bqsim_jax.estimation.spread import spread_columns
from bqsim_jax.estimation.step import covariance_root, information
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.tail import Calibration, Start, Tail
from bqsim_jax.numerics.arrays import Array, Matrix, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.control import repeat, when
from bqsim_jax.runtime.pools import on_threads

CHUNK = 2048  # rows, whose columns then stay in the processor's cache
PASSES = 3
UPDATES = 4  # of the prior's variances in each pass. They need no rows


def _over_chunks(work: Callable[[slice], tuple[Array, ...]], data: Observed) -> list[tuple[Array, ...]]:
    """For each part of the work's result, that of every chunk. A device takes all rows as one."""
    if namespace(data.y) is not np:
        return [(part,) for part in work(slice(None))]
    chunks = (slice(first, first + CHUNK) for first in range(0, len(data.y), CHUNK))
    return list(zip(*on_threads(work, chunks), strict=True))


def _at(location: Location, coefficients: Vector, data: Observed, rows: slice) -> tuple[Rows, Array]:
    return location.model.linearise(coefficients, location.model.features(data.table[rows]))


def _centre_and_spread(location: Location, data: Observed) -> tuple[Rows, Rows]:
    """At all the rows."""

    def of_chunk(rows: slice) -> tuple[Rows, Rows]:
        fitted, columns = _at(location, location.coefficients, data, rows)
        return fitted, location.spread_fit.at(spread_columns(location.model, columns, data.table[rows]))

    centre, spread = map(namespace(data.y).concatenate, _over_chunks(of_chunk, data))
    return centre, spread


def _fitted(location: Location, coefficients: Vector, data: Observed) -> Rows:
    (parts,) = _over_chunks(lambda rows: _at(location, coefficients, data, rows)[:1], data)
    return namespace(data.y).concatenate(parts)


class Pass(NamedTuple):
    """The fit after some passes."""

    coefficients: Vector
    variances: Variances  # of the last step's prior
    curvature: Matrix  # of the rows
    root: Matrix
    unrest: Scalar


def _one_pass(start: Start, location: Location, data: Observed, y: Rows, loss: Loss, _: Scalar, last: Pass) -> Pass:
    """One step, under the variances that suit the quadratic which the rows give."""
    coefficients, model = last.coefficients, location.model
    offsets, normals = coefficients - start.coefficients, model.normals(coefficients)

    def of_chunk(rows: slice) -> tuple[Matrix, Vector]:
        fitted, columns = _at(location, coefficients, data, rows)
        own = loss.take(rows)
        return information(columns, own.information), columns @ own.score(y[rows] - fitted)

    curvature, score = map(sum, _over_chunks(of_chunk, data))

    def solved(variances: Variances) -> tuple[Matrix, Vector]:
        root = covariance_root(curvature, variances.total, normals)
        return root, root @ (score - offsets / variances.total) @ root

    def updated(_: Scalar, variances: Variances) -> Variances:
        root, move = solved(variances)
        return location.departure_prior.updated(variances, offsets + move, (root**2).sum(axis=0))

    variances = repeat(namespace(y), updated, last.variances, UPDATES)
    root, move = solved(variances)
    unrest = (move @ curvature @ move / variances.degrees((root**2).sum(axis=0)).sum()) ** 0.5
    return Pass(model.moved(coefficients, move), variances, curvature, root, unrest)


def _on_all_rows(
    near: Gaussian, tail: Tail, start: Start, location: Location, about: tuple[Rows, Rows], data: Observed, effort: int
) -> Gaussian:
    """`near` is the subsample's answer, and `about` its `_centre_and_spread`."""
    xp, (centre, spread) = namespace(data.y), about
    y, fitted = completed(centre, spread, data), _fitted(location, near.mean, data)
    spread = xp.where(start.is_even, location.typical_spread, spread)
    calibration = Calibration.of(start.calibration.tau, y - fitted, spread, location.degrees.sum(), data)
    loss = calibration.loss(calibration.window, fitted, y - fitted, data)

    first = Pass(near.mean, tail.variances, xp.zeros_like(near.root), near.root, near.unrest)
    one_pass = partial(_one_pass, start, location, data, y, loss)
    mode, variances, curvature, root, unrest = repeat(xp, one_pass, first, PASSES * 2**effort)
    fitted = _fitted(location, mode, data)
    error = level_error(y - fitted, loss, calibration, data)

    def with_sandwich(covariance: Matrix) -> Matrix:
        (whitened,) = _over_chunks(lambda rows: (root @ _at(location, mode, data, rows)[1],), data)
        return covariance + excess(xp.concatenate(whitened, axis=1), y - fitted, loss, data)

    covariance = xp.eye(len(mode)) + location.departure_prior.uncertainty(variances, mode - start.coefficients, root)
    overlap = xp.minimum(len(near.y) / data.counted.sum(), 1)
    covariance = when(needs_sandwich(data), with_sandwich, covariance)
    deviations = with_start(covariance, root, curvature, start, calibration.level_variance, overlap)
    return near._replace(
        model=location.model.bounded(mode, deviations, data.table, data.counted, location.growth),
        mean=mode + error * start.raising,
        deviations=deviations,
        mode=mode,
        root=root,
        prior_variances=variances.total,
        loss=loss,
        y=y,
        fitted=fitted + error * spread,
        unrest=unrest,
    )


def finished(
    answers: list[Gaussian],
    tails: list[Tail],
    starts: list[Start],
    location: Location,
    structure: Structure,
    data: Observed,
) -> list[Gaussian]:
    """Each tau's answer on all the rows, given its fit on the subsample."""
    about = _centre_and_spread(location, data)
    return [
        _on_all_rows(*each, location, about, data, structure.effort)
        for each in zip(answers, tails, starts, strict=True)
    ]
