"""What a user chooses about the model, and the prior densities that follow from the choice."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

from bqsim_jax.errors import InputError
from bqsim_jax.model.priors import NAMED, Prior, require_positive

# Prior sd of a constant added to the link under the calibrated model, in sds of the response.
LEVEL_SD = 2.0
# The calibrated model holds sigma here, and its row weights carry the learning rate. The value matters only as the
# unit of the prior on beta: it is small enough that this prior does not push the link towards roughness as p grows.
FIXED_SIGMA = 0.01


@dataclass(frozen=True)
class Model:
    """A model for `fit` and `study`. Scales refer to standardised data.

    Attributes:
        prior: Prior on the index: a `priors.Prior`, or "lasso", "ridge", "g", "elastic_net", "normal_gamma",
            "horseshoe".
        calibrated: Use the calibrated likelihood and roughness prior. False gives the paper's.
        linear_mean: Give the link a linear mean, so that it extrapolates along a line.
        a_sigma, b_sigma, a_gamma, b_gamma: Shapes and scales of the inverse gamma priors on sigma and gamma.
        linear_sd: Prior sd of each linear term's coefficient, and of the slope of the linear mean.
        roughness: Under the calibrated model, the sd of x'beta above which the prior falls quickly.
    """

    prior: Prior | str = "lasso"
    _: KW_ONLY
    calibrated: bool = True
    linear_mean: bool = False
    a_sigma: float = 0.5
    b_sigma: float = 0.5
    a_gamma: float = 0.5
    b_gamma: float = 0.5
    linear_sd: float = 3.0
    roughness: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.prior, str) and self.prior in NAMED:
            object.__setattr__(self, "prior", NAMED[self.prior]())
        if not isinstance(self.prior, Prior):
            raise InputError(f"Unknown prior {self.prior!r}. Use one of {', '.join(NAMED)}, or a priors.Prior.")
        for name in ("a_sigma", "b_sigma", "a_gamma", "b_gamma", "linear_sd", "roughness"):
            require_positive(name, getattr(self, name))


def resolve(model: Model | str) -> Model:
    """Turn a user's `model=` into a Model."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in ("calibrated", "paper"):
        return Model(calibrated=model == "calibrated")
    raise InputError(f'Unknown model {model!r}. Use "calibrated", "paper" or a Model.')


def prior_of(model: Model) -> Prior:
    """The model's prior on the index, which construction has turned into an object."""
    assert isinstance(model.prior, Prior)
    return model.prior


def describe(model: Model) -> dict[str, Any]:
    """The model as plain values, for files. A prior that the package does not ship goes by its class name."""
    kind = type(model.prior)
    name = next((name for name, known in NAMED.items() if known is kind), kind.__name__)
    return asdict(model) | {"prior": {"name": name, **asdict(prior_of(model))}}


def rebuild(description: dict[str, Any]) -> Model:
    """The inverse of `describe`."""
    settings = dict(description["prior"])
    name = settings.pop("name")
    if name not in NAMED:
        raise InputError(f"The prior {name} is not one of the package's. Call fit with your own Model instead.")
    return Model(NAMED[name](**settings), **{key: value for key, value in description.items() if key != "prior"})


def link_mean_variances(model: Model) -> tuple[float, float]:
    """Prior variances of a and b in the link's mean a + b * x'beta / sd(x'beta). Both are 0 in the paper's model."""
    return LEVEL_SD**2 * model.calibrated, model.linear_sd**2 * model.linear_mean


def log_gamma_density(model: Model, gamma: Any) -> Any:
    """Log prior of the link's variance, up to a constant, for a NumPy or JAX array."""
    return -(model.a_gamma + 1) * gamma.__array_namespace__().log(gamma) - model.b_gamma / gamma


def log_roughness_penalty(model: Model, spread: Any) -> Any:
    """Log of the factor by which the calibrated model multiplies the prior, given the sd of x'beta."""
    if not model.calibrated:
        return 0 * spread
    return -((spread / model.roughness) ** 2)
