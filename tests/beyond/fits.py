"""One fit for each way of going beyond one free link."""

from functools import cache

import numpy as np
import pandas as pd

import bqsim_jax as bq
from tests.conftest import quiet_fit

FIRST, SECOND = np.array([1, 1, 0, 0]) / 2**0.5, np.array([0, 0, 1, -1]) / 2**0.5
NOISE = 0.25


def bump(c):
    return 1.5 * np.exp(-2 * c**2)


def table(n=300, seed=0):
    """Responses with one index, with a curve of c too, and with two indices."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(n, 4)), NOISE * rng.normal(size=n)
    frame = pd.DataFrame(x, columns=list("abcd")).assign(
        limit=rng.choice([-1.2, -0.5], n), link=1.5 * np.tanh(x @ FIRST)
    )
    one = frame["link"] + noise
    return frame.assign(one=one, curved=one + bump(frame["c"]), two=one + np.cos(1.5 * x @ SECOND))


OPTIONS = {
    "smooth": {"X": "curved ~ a + b + s(c) + s(d)"},
    "indices": {"X": "two ~ a + b + c + d", "model": bq.Model(indices=2)},
    "flexible": {"X": "I(two + (a > 0) * a) ~ a + b + c + d", "model": "flexible"},
    "monotone": {"X": "one ~ a + b + c", "model": bq.Model(monotone=True)},
    "censored": {"X": "one ~ a + b + c", "censored": ("limit", 1.4)},
    "shared": {"X": "curved ~ a + b + s(c)", "linear": "d", "model": bq.Model(shared_index=True, monotone=True)},
}


@cache
def fitted(name):
    return quiet_fit(y=table(), tau=[0.8, 0.5], **OPTIONS[name])
