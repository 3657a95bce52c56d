"""Bayesian quantile regression for single-index models, in JAX.

Public names load on first use, so that importing the package is quick and touches no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bqsim_jax.runtime import forks as _forks  # noqa: F401  it must see each fork
from bqsim_jax.version import __version__ as __version__

# Public name -> the module that defines it. A module stands for itself.
_PUBLIC = {
    "Fit": "results.fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "Model": "model.spec",
    "SingleIndexQuantileRegressor": "estimator",
    "collapsed_log_density": "interop.density",
    "datasets": "datasets",
    "fit": "api",
    "fit_many": "studies.many",
    "infer": "pure",
    "kernels": "kernels",
    "load": "api",
    "load_study": "studies.result",
    "log_density": "interop.density",
    "numpyro_model": "interop.numpyro_model",
    "priors": "priors",
    "qsim": "studies.qsim",
    "study": "studies.runner",
}
globals()["__all__"] = sorted(_PUBLIC)  # hidden from type checkers, which take the names from the imports below


def _load(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'bqsim_jax' has no attribute {name!r}")
    module = import_module(f"bqsim_jax.{_PUBLIC[name]}")
    return module if name == _PUBLIC[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(_PUBLIC)


if TYPE_CHECKING:
    from bqsim_jax import datasets as datasets
    from bqsim_jax import kernels as kernels
    from bqsim_jax import priors as priors
    from bqsim_jax.api import fit as fit
    from bqsim_jax.api import load as load
    from bqsim_jax.errors import FitWarning as FitWarning
    from bqsim_jax.errors import InputError as InputError
    from bqsim_jax.estimator import SingleIndexQuantileRegressor as SingleIndexQuantileRegressor
    from bqsim_jax.interop.density import collapsed_log_density as collapsed_log_density
    from bqsim_jax.interop.density import log_density as log_density
    from bqsim_jax.interop.numpyro_model import numpyro_model as numpyro_model
    from bqsim_jax.model.spec import Model as Model
    from bqsim_jax.pure import infer as infer
    from bqsim_jax.results.fit import Fit as Fit
    from bqsim_jax.studies.many import fit_many as fit_many
    from bqsim_jax.studies.qsim import qsim as qsim
    from bqsim_jax.studies.result import load_study as load_study
    from bqsim_jax.studies.runner import study as study
else:
    __getattr__ = _load
