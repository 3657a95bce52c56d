"""The paper's parameters, as what they measure in draws of the default model."""

from bqsim_jax.estimation.link import links_of
from bqsim_jax.estimation.terms import Additive, Linear
from bqsim_jax.numerics.arrays import Array, Named, Scalar, Vector, namespace

LEAST_SIGNAL = 3.0  # the data fix a direction only if a Gaussian's `signal` is above this


def centred(normals: Array) -> Array:
    """Standard normals along the first axis, made to have mean 0, so that no estimate has any Monte Carlo error."""
    count = len(normals)
    return (normals - normals.mean(axis=0)) * (count / max(count - 1, 1)) ** 0.5


def largest_positive(direction: Vector) -> Scalar:
    """The sign that makes a direction's largest component positive."""
    return namespace(direction).sign(direction[abs(direction).argmax()])


def parameters(
    model: Additive, mean: Vector, deviations: Array, sigma: Array, is_shared: bool = False
) -> tuple[list[Named], Array]:
    """For each link `beta`, `norm`, `gamma` and `lam`; and the linear terms' coefficients."""
    of_links, theta = [], deviations[..., :0]
    for link, own in links_of(model):
        named = link.measures(mean[own], deviations[..., own], is_shared)
        named["beta"] *= largest_positive(link.loadings @ link.direction(mean[own]))
        named["lam"] = sigma / abs(named["beta"]).mean(axis=-1)  # the rate of the Laplace prior that suits beta best
        of_links.append(named)
    for term, own in zip(model.terms, model.places, strict=True):
        if isinstance(term, Linear):
            theta = mean[own] + deviations[..., own]
    return of_links, theta
