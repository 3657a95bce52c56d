import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from tests.beyond.fits import fitted, table
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
MONOTONE = bq.Model(monotone=True)


def test_every_draw_rises_within_the_data_and_far_beyond():
    along = np.sinh(np.linspace(-6, 6, 1000))
    new = pd.DataFrame({"a": along, "b": along, "c": 0.0})
    for tau in (0.5, 0.8):  # each alone, since tying several taus' draws together mixes them
        draws = quiet_fit("one ~ a + b + c", table(), tau, model=MONOTONE).predict_draws(new)
        assert draws.diff("row").min() > -1e-12
    assert (fitted("monotone").pointwise_effects().query("term == 'a'")["lower"] > -1e-9).all()


def test_a_falling_response_turns_the_index_and_the_link_goes_on():
    fit = quiet_fit("I(-one) ~ a + b", table(), model=MONOTONE)
    near, far = fit.predict(pd.DataFrame({"a": [10.0, 20.0], "b": [10.0, 20.0]}))[0.5]
    assert (fit.index_interval()["upper"] < 0).all()
    assert not fit.warnings
    assert far < near - 1


def test_an_arch_is_said_to_contradict_it():
    fit = quiet_fit("two ~ c + d", table(), model=MONOTONE)
    assert "contradict a monotone link" in " ".join(fit.warnings)


def test_a_link_that_clearly_rises_is_left_as_it_is():
    rows = table().assign(y=lambda rows: rows["one"] + rows["a"] + rows["b"])
    free, monotone = (quiet_fit("y ~ a + b", rows, model=model).predict_interval() for model in (None, MONOTONE))
    sd = (free["upper"] - free["lower"]) / 3.92
    assert (abs(monotone["estimate"] - free["estimate"]) < 0.25 * sd).all()
