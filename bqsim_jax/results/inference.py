"""What `infer` returns."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.data.scaling import Units
from bqsim_jax.errors import InputError
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime.settings import pure_settings
from bqsim_jax.samplers.plans import Problem

EXPLANATIONS = {
    Problem.INPUT: (
        "The data cannot be fitted: a value is not finite or not allowed, a column is constant or collinear, too few "
        "rows have weight, or tau is not between 0 and 1. bq.fit on the same data names the cause."
    ),
    Problem.MIXING: (
        "The chains have not mixed, or the default model's steps have not settled. Raise effort, or for chains ask "
        "for more draws."
    ),
    Problem.ROUGH_LINK: "The link is too rough for this effort's basis. Raise effort to 2, or then to 4.",
    Problem.SHORT_INTERVAL: "The index is too uncertain for this effort's basis. Raise effort to 2, or then to 4.",
    Problem.COARSE_GRID: "The norm of beta is too well known for this effort's grid. Raise effort to 2, or then to 4.",
    Problem.RIVAL_MODE: "Another direction fits nearly as well, and was not explored. Raise effort to 2, or then to 4.",
    Problem.APPROXIMATION: 'The approximation fails its check against the posterior. Use sampler="auto".',
    Problem.WRONG_ANSWER: (
        "The curve cannot be right: it fits worse than a constant, or lies far outside the responses. Use a tau "
        "nearer 0.5, or take the log of a skewed response or predictor."
    ),
}
LAST_DIMENSIONS = {"index": "predictor", "linear": "term"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """The draws and diagnostics of one fit, as a pytree. Under `vmap` each array gains a leading axis.

    Attributes:
        index: (chains, draws, p). Of unit norm, with signs aligned, for the predictors in their own units. Of
            several indices it is the first.
        linear: (chains, draws, q). The coefficients of any linear terms, in the data's units.
        sigma: (chains, draws). The asymmetric Laplace scale, in the response's units; under the paper's model, on
            its modelled scale.
        converged: Whether the draws can be trusted.
        problems: 0 if so, and else a sum of flags, which `explain` puts into words.
        ess: The smallest effective sample size over the index.
        rhat: The largest R-hat over the index: under the paper's model, nested for the tuned sampler and NaN for the
            variational fit.
    """

    index: Array
    linear: Array
    sigma: Array
    converged: Array
    problems: Array
    ess: Array
    rhat: Array
    _hyperparameters: Named
    _stats: Named
    _curves: Any
    _units: Units

    def quantile(self, new: ArrayLike, linear: ArrayLike | None = None) -> Array:
        """Draws of the quantile at new rows, as (chains, draws, rows). It is pure.

        Args:
            new: Predictors as (rows, p). A batch takes the same rows for all its fits, or rows with its leading axes.
            linear: The linear terms at those rows, if the fit has any.
        """
        batch, p, q = self.converged.shape, self.index.shape[-1], self.linear.shape[-1]
        with pure_settings():
            x = jnp.asarray(new, self.index.dtype)
            x = x[:, None] if x.ndim == 1 and p == 1 else x
            if x.ndim < 2 or x.shape[-1] != p or x.shape[:-2] not in ((), batch):
                raise InputError(f"new must have shape (rows, {p}), perhaps after a batch's axes, not {x.shape}.")
            z = jnp.zeros((*x.shape[:-1], 0)) if linear is None else jnp.asarray(linear, x.dtype)
            z = z[..., None] if z.ndim < x.ndim else z
            if z.shape != (*x.shape[:-1], q):
                raise InputError(f"The fit has {q} linear terms, so linear must have shape {(*x.shape[:-1], q)}.")
            predict = Inference._predict
            for _ in batch:
                predict = jax.vmap(predict, (0, *[0 if x.ndim > 2 else None] * 2))
            return predict(self, x, z)

    @jax.jit
    def _predict(self, x: Array, z: Array) -> Array:
        table = self._units.standardise(jnp.hstack([x, z]))
        return self._units.response.restore(self._curves.at(*jnp.split(table, [x.shape[1]], axis=1)))

    def explain(self) -> list[str]:
        """In words, each reason why the fit, or some fit of a batch, has not converged. It runs on the host."""
        problems = np.asarray(self.problems)
        counts = {problem: np.count_nonzero(problems & int(problem)) for problem in Problem}
        return [
            (f"In {count:,} of {problems.size:,} fits: " if problems.ndim else "") + EXPLANATIONS[problem]
            for problem, count in counts.items()
            if count
        ]

    def to_arviz(self) -> Any:
        """The draws for ArviZ, on the host. A batch gains the dimension `replicate`, after chain and draw.

        Warns:
            FitWarning: If some fit has not converged.
        """
        import xarray as xr

        from bqsim_jax.results.inference_data import from_groups
        from bqsim_jax.results.notes import warn

        for message in self.explain():
            warn(message)
        batch = self.converged.shape
        replicates = ["replicate" + f"_{axis + 1}" * (axis > 0) for axis in range(len(batch))]

        def dataset(arrays: Named) -> xr.Dataset:
            dimensions = [*replicates, "chain", "draw"]
            found = xr.Dataset(
                {
                    name: ([*dimensions, LAST_DIMENSIONS.get(name)][: array.ndim], np.asarray(array))
                    for name, array in arrays.items()
                    if array.size
                }
            )
            return found.assign_coords({name: np.arange(size) for name, size in found.sizes.items()}).transpose(
                "chain", "draw", ...
            )

        estimates = {"index": self.index, "linear": self.linear, "sigma": self.sigma}
        posterior = dataset(estimates | self._hyperparameters)
        posterior = posterior.assign_coords(converged=(replicates, np.asarray(self.converged)))
        return from_groups({"posterior": posterior, "sample_stats": dataset(self._stats)})

    def __repr__(self) -> str:
        if not isinstance(self.converged, Array | np.ndarray | np.generic) or isinstance(
            self.converged, jax.core.Tracer
        ):
            return object.__repr__(self)
        converged, (chains, draws, p) = np.asarray(self.converged), self.index.shape[-3:]
        verdict = (
            f"{converged.sum():,} of {converged.size:,} fits converged" if converged.ndim else f"converged={converged}"
        )
        return "\n".join(
            [f"Inference of {p} predictors, {chains} chains of {draws:,} draws: {verdict}", *self.explain()]
        )
