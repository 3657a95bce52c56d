"""What a user chooses about the model, and the posterior that follows from the choice."""

from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bqsim_jax.data.scaling import TRANSFORMS
from bqsim_jax.errors import InputError
from bqsim_jax.model.index import Index
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import NAMED, InverseGamma, Prior, require_positive
from bqsim_jax.model.terms import Linear
from bqsim_jax.numerics.arrays import Array

SWITCHES = ("find_smooths", "monotone", "shared_index")
PRESETS: dict[str, dict[str, Any]] = {
    "calibrated": {},
    "paper": {"calibrated": False},
    "flexible": {"indices": "auto", "find_smooths": True},
}


@dataclass(frozen=True)
class Model:
    """A model for `fit` and `study`. Scales refer to standardised data.

    Attributes:
        prior: Prior on the index: a `priors.Prior`, or "lasso", "ridge", "g", "elastic_net", "normal_gamma",
            "horseshoe".
        calibrated: Use the default model's estimator, whose intervals are calibrated. False gives the paper's model.
        linear_mean: Give the link a linear mean, so that it extrapolates along a line. The default model always does.
        a_sigma, b_sigma, a_gamma, b_gamma: Shapes and scales of the inverse gamma priors on sigma and gamma. The
            default model learns the link's variances, and so has no use for the last two.
        linear_sd: Prior sd of each linear term's coefficient, and of the slope of the linear mean.
        roughness: Under the default model, how readily curves bend. Lower values ask for more evidence of a bend.
        transform: The scale on which the response is modelled: None, "sqrt", "log", "logit", or "auto" to let the data
            choose. "auto" means "log" for survival times; and None with linear terms, an offset or random effects, and
            under the paper's model. Results are in the response's own units.
        indices: How many indices the quantile has, each with its own link; or "auto" to let the data choose.
        find_smooths: Give a smooth term to each predictor for which the data call for one.
        monotone: Make every draw of the link rise with the index.
        shared_index: Let all the taus of a call share one index, and give each its own link. Curves do not cross.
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
    transform: str | None = "auto"
    indices: int | str = 1
    find_smooths: bool = False
    monotone: bool = False
    shared_index: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.prior, str) and self.prior in NAMED:
            object.__setattr__(self, "prior", NAMED[self.prior]())
        if not isinstance(self.prior, Prior):
            raise InputError(f"Unknown prior {self.prior!r}. Use one of {', '.join(NAMED)}, or a priors.Prior.")
        if not isinstance(self.transform, str | None) or self.transform not in ("auto", *TRANSFORMS):
            raise InputError(f'Unknown transform {self.transform!r}. Use "auto", None, "sqrt", "log" or "logit".')
        for name in ("a_sigma", "b_sigma", "a_gamma", "b_gamma", "linear_sd", "roughness"):
            require_positive(name, getattr(self, name))
        if isinstance(self.indices, Integral) and not isinstance(self.indices, bool) and self.indices > 0:
            object.__setattr__(self, "indices", int(self.indices))
        elif not isinstance(self.indices, str) or self.indices != "auto":
            raise InputError(f'indices must be a positive whole number or "auto", not {self.indices!r}.')
        for name in SWITCHES:
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        if self.indices != 1 and (self.monotone or self.shared_index):
            raise InputError(
                f"{'monotone' if self.monotone else 'shared_index'}=True needs a single index: links that are added up "
                "can trade a trend between them. Use indices=1, with smooth terms for what one index misses."
            )
        if not self.calibrated and extensions(self):
            raise InputError(f"The paper's model has no {extensions(self)[0]}= option. Leave calibrated at True.")

    @property
    def fixed_transform(self) -> str | None:
        """The response's scale, unless the data choose another."""
        return None if self.transform == "auto" else self.transform


def extensions(model: Model) -> list[str]:
    """The options in use that go beyond one free link at each tau."""
    return ["indices"] * (model.indices != 1) + [name for name in SWITCHES if getattr(model, name)]


def resolve(model: Model | str) -> Model:
    """Turn a user's `model=` into a Model."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in PRESETS:
        return Model(**PRESETS[model])
    raise InputError(f'Unknown model {model!r}. Use "calibrated", "flexible", "paper" or a Model.')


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


def in_words(description: dict[str, Any]) -> tuple[str, str]:
    """A described model's name, and what a reader of its results must know."""
    prior = f"{description['prior']['name']} prior"
    if description["calibrated"]:
        flexible = PRESETS["flexible"].items() <= description.items()
        prior += ", monotone link" * description.get("monotone", 0) + ", shared index" * description.get(
            "shared_index", 0
        )
        return f"{'Flexible' if flexible else 'Calibrated'} model, {prior}", ""
    return f"Paper model, {prior}", "This is the paper's model, whose intervals are too narrow away from the median."


def build(model: Model, table: Array, predictors: int, y: Array, weights: Array, tau: Array) -> Posterior:
    """The paper's terms and priors with the asymmetric Laplace likelihood. The link has no basis yet.

    The table's first `predictors` columns enter the index, and the rest are linear terms.
    Rows of weight 0 are padding, and are all 0.
    """
    weights = np.ones(len(y)) if weights is None else weights
    x, counted = table[:, :predictors], weights > 0
    index = Index(
        inputs=range(predictors),
        prior=prior_of(model),
        gamma_prior=InverseGamma(model.a_gamma, model.b_gamma),
        slope_sd=float(model.linear_sd * model.linear_mean),
        gram=x.T @ x / (counted.sum() - 1),
        basis=None,  # type: ignore[arg-type]
        stiffness=float(predictors),
    )
    linear = Linear(range(predictors, table.shape[1]), model.linear_sd)
    loss = CheckLoss(y, weights, tau)
    return Posterior(index, linear, table, loss, InverseGamma(model.a_sigma, model.b_sigma))
