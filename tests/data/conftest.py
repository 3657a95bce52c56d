import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """60 rows labelled from 100: a response, three positive predictors and two crossed factors."""
    values = np.random.default_rng(0).uniform(1, 2, (60, 4))
    table = pd.DataFrame(values, columns=["y", "a", "b", "c"], index=range(100, 160))
    return table.assign(region=["north", "south", "east"] * 20, sex=["f", "m"] * 30)
