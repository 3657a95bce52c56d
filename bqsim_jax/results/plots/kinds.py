"""The kinds of plot by name, and the choice of the terms that each shows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from bqsim_jax.errors import InputError
from bqsim_jax.results import contrasts, dependence
from bqsim_jax.results.effects import require_terms, term_positions
from bqsim_jax.results.index import largest, require_index
from bqsim_jax.results.plots import centiles, curves, effects, groups, index, no_index, style
from bqsim_jax.results.record import Record


class Kind(NamedTuple):
    draw: Callable[..., Figure]
    most_terms: int = 0  # how many fit on a page; 0 if the plot shows no terms
    linear: bool = False  # whether it shows linear terms too
    variables: bool = False  # whether it shows variables, unless it is asked for terms
    of_index: bool = False  # whether it needs an index


KINDS = {
    "overview": Kind(curves.overview, 12),
    "centiles": Kind(centiles.centiles),
    "link": Kind(curves.link, of_index=True),
    "smooths": Kind(curves.smooths),
    "index": Kind(index.index, 25, of_index=True),
    "index_by_tau": Kind(index.index_by_tau, 12, of_index=True),
    "modes": Kind(index.modes, 12, of_index=True),
    "d": Kind(index.d, of_index=True),
    "importance": Kind(index.importance, 25, linear=True),
    "effects": Kind(effects.effects, 12, linear=True, variables=True),
    "pointwise_effects": Kind(effects.pointwise_effects, 12, linear=True),
    "partial_dependence": Kind(effects.partial_dependence, 12, linear=True, variables=True),
    "group_effects": Kind(groups.group_effects),
    "share_below": Kind(curves.share_below),
    "trace": Kind(index.trace, 4),
}
# These kinds show something else of a fit that has no index.
WITHOUT_INDEX = {
    "overview": Kind(no_index.overview, 8, linear=True, variables=True),
    "trace": Kind(index.trace, 4, linear=True),
}


def _largest_variables(record: Record, most: int) -> tuple[list[str], str]:
    """Where an older file lacks a variable, its terms stand in."""
    lost_terms = [record.terms[j] for j in record.variables.terms(contrasts.lost(record))]
    ranked = list(dict.fromkeys([*contrasts.largest_variables(record), *lost_terms]))
    shown = [name for name in dependence.choices(record) if name in ranked[:most]]
    return shown, f"Shown: the {most} largest of {len(ranked)} variables." * (most < len(ranked))


def choose_terms(record: Record, kind: Kind, terms: str | Sequence[str] | None) -> tuple[list[str], str]:
    """The terms to show, and a remark if some had to be left out."""
    allowed = record.terms if kind.linear else record.design.predictors
    if terms is not None:
        choices = dependence.choices(record) if kind.variables else allowed
        return [choices[j] for j in term_positions(choices, terms)], ""
    if kind.variables:
        return _largest_variables(record, kind.most_terms)
    shown = largest(record, allowed, kind.most_terms)
    return shown, f"Shown: the {len(shown)} largest of {len(allowed)} terms." if len(shown) < len(allowed) else ""


def plot(record: Record, name: str, level: float, terms: Any = None, x: Any = None, by: Any = None) -> Figure:
    if not isinstance(name, str) or name not in KINDS:
        raise InputError(f"Unknown plot {name!r}. Use one of {', '.join(KINDS)}.")
    kind = (KINDS if record.design.predictors else KINDS | WITHOUT_INDEX)[name]
    if kind.of_index:
        require_index(record, f"{name} plot")
    is_of_terms = kind.most_terms and (name not in WITHOUT_INDEX or terms is not None)
    if is_of_terms and not (kind.variables and record.variables.names):
        require_terms(record, f"terms for the {name} plot")
    if terms is not None and not kind.most_terms:
        raise InputError(f"The {name} plot shows no terms. Leave terms out.")
    if name != "centiles" and (x is not None or by is not None):
        raise InputError(f'The {name} plot takes no x or by. Use plot("centiles", x=..., by=...).')
    with rc_context(style.settings()):
        if name == "centiles":
            return centiles.centiles(record.overview(), level, x, by)
        if name == "overview" and terms is None and (panels := centiles.overview_panels(record)) is not None:
            return centiles.centiles(record.overview(), level, None, *panels)
        return kind.draw(record.overview(), level, *(choose_terms(record, kind, terms) if kind.most_terms else ()))
