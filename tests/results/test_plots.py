from io import BytesIO

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.text import Text

import bqsim_jax as bq
from bqsim_jax.results.plots import kinds, marks

# Invalid as mathematics, so drawing it as such would raise.
DOLLARS = r"$\bad{$ to $5"


def words(figure):
    figure.savefig(BytesIO(), format="png", dpi=30)
    return "\n".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [kind for kind in kinds.KINDS if kind not in ("smooths", "group_effects")])
def test_every_plot_draws_names_as_text_and_shows_doubt(two_mode_fit, altered, kind):
    before = dict(mpl.rcParams.items())
    fit = altered(two_mode_fit, {"predictors": (DOLLARS, "_b", "c" * 500), "response": DOLLARS})
    shown = words(fit.plot(kind))
    assert "heaviest of 2 modes" in shown
    assert kind in ("d", "share_below") or DOLLARS.replace("$", r"\$") in shown
    assert dict(mpl.rcParams.items()) == before


def test_the_link_plot_shows_the_link_table_over_a_sample_of_points(trial_fit, monkeypatch):
    monkeypatch.setattr(marks, "PLOTTED_POINTS", 40)
    figure, table = trial_fit.plot("link"), trial_fit.link()
    for axes, (tau, part) in zip(figure.axes, table.groupby("tau"), strict=True):
        assert axes.get_title("left") == f"τ = {tau}"
        np.testing.assert_array_equal(axes.lines[0].get_xydata(), part[["index", "estimate"]])
        assert len(axes.collections[0].get_offsets()) == 40
    assert "a random 40 of the 150 rows" in words(figure)


def test_the_overview_has_a_link_for_each_tau_and_shows_in_a_notebook(trial_fit):
    figure = trial_fit.plot()
    assert len(figure.axes) == 5
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_terms_can_be_chosen_and_omissions_are_said(trial_fit, monkeypatch):
    assert [axes.get_title("left") for axes in trial_fit.plot("effects", terms="rate").axes] == ["rate"]
    monkeypatch.setitem(kinds.KINDS, "index", kinds.KINDS["index"]._replace(most_terms=2))
    shown = words(trial_fit.plot("index"))
    assert "the 2 largest of 3 terms" in shown
    assert "log(noise)" not in shown


@pytest.mark.parametrize(
    ("kind", "terms", "message"),
    [("pie", None, "Use one of overview"), ("link", "dose", "no terms"), ("index", "site[north]", "among 'dose'")],
)
def test_bad_requests_are_refused(trial_fit, kind, terms, message):
    with pytest.raises(bq.InputError, match=message):
        trial_fit.plot(kind, terms=terms)
