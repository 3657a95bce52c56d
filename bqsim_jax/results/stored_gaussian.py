"""The default model's Gaussian to and from what a file holds of it: arrays named by their path, and plain values."""

from dataclasses import fields
from typing import Any

import numpy as np

from bqsim_jax.estimation.extension import Extension
from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.ladder import Ladder
from bqsim_jax.estimation.link import Link
from bqsim_jax.estimation.loss import Loss
from bqsim_jax.estimation.smooth import Smooth
from bqsim_jax.estimation.terms import Additive, Level, Linear, Term
from bqsim_jax.numerics.arrays import Named

KINDS: dict[str, type[Term]] = {"level": Level, "link": Link, "linear": Linear, "smooth": Smooth}
RECORDS: dict[str, Any] = {
    "extension": Extension,
    "ladder": Ladder,
    "loss": Loss,
}  # the fields that hold several arrays


def _arrays(prefix: str, parts: dict[str, Any]) -> Named:
    arrays: Named = {}
    for name, part in parts.items():
        arrays |= _arrays(f"{prefix}{name}/", part._asdict()) if name in RECORDS else {prefix + name: np.asarray(part)}
    return arrays


def _parts(prefix: str, arrays: Named) -> dict[str, Any]:
    own = {name.removeprefix(prefix): array[()] for name, array in arrays.items() if name.startswith(prefix)}
    records = {
        name: kind(**_parts(f"{name}/", own)) for name, kind in RECORDS.items() if f"{name}/{kind._fields[0]}" in own
    }
    return records | {name: array for name, array in own.items() if "/" not in name}


def flatten(gaussian: Gaussian) -> tuple[Named, list[dict[str, Any]]]:
    """The arrays, and each term's kind with its settings."""
    arrays, terms = _arrays("", {name: part for name, part in gaussian._asdict().items() if name != "model"}), []
    for number, term in enumerate(gaussian.model.terms):
        settings = {field.name: getattr(term, field.name) for field in fields(term) if "static" in field.metadata}
        arrays |= _arrays(
            f"{number}/",
            {field.name: getattr(term, field.name) for field in fields(term) if field.name not in settings},
        )
        terms.append({"kind": next(name for name, kind in KINDS.items() if kind is type(term))} | settings)
    return arrays, terms


def restore(arrays: Named, described: list[dict[str, Any]]) -> Gaussian:
    """The inverse of `flatten`."""
    terms = []
    for number, settings in enumerate(described):
        fixed: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in settings.items()
        }
        terms.append(KINDS[fixed.pop("kind")](**fixed, **_parts(f"{number}/", arrays)))
    return Gaussian(Additive(tuple(terms)), **_parts("", arrays))
