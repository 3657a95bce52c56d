"""What users of R write."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import bqsim_jax as bq
from bqsim_jax.data.files.for_model import read_new, read_training
from bqsim_jax.data.files.options import Options
from bqsim_jax.data.prepare import prepare
from tests.conftest import quiet_fit

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(1, 3, (150, 3)), columns=["a", "b", "z"])
FRAME = FRAME.assign(g=RNG.choice(list("pqrs"), 150), k=RNG.choice([4, 6, 8], 150))
FRAME["y"] = np.sin(FRAME["a"] + FRAME["b"]) + 10 * FRAME["z"] + 0.05 * RNG.normal(size=150)


@pytest.mark.parametrize(
    "term, column",
    [
        ("as.factor(k)", FRAME["k"] == 8),
        ("b %in% z", FRAME["b"] * FRAME["z"]),
        ("I(g %in% c('p', 'q'))", FRAME["g"].isin(["p", "q"])),
        ('(g %in% c("p", "q"))', FRAME["g"].isin(["p", "q"])),
        ("I(k %in% c(4, 8.0))", FRAME["k"] != 6),
        ('I(b * (g == "p"))', FRAME["b"] * (FRAME["g"] == "p")),
        ('I(g != "p")', FRAME["g"] != "p"),
        ("I(k * (k %in% c(4, -1)))", 4 * (FRAME["k"] == 4)),
    ],
)
def test_terms_give_their_columns_from_frames_and_files(term, column, tmp_path):
    FRAME.to_csv(path := tmp_path / "data.csv", index=False)
    for frame in (FRAME, read_training(path, f"y ~ a + {term}", Options(tell=len))):
        design = prepare(f"y ~ a + {term}", frame)
        np.testing.assert_allclose(design.x[:, -1], column)
    assert "among" not in design.predictors[-1]
    np.testing.assert_allclose(design.encoder.encode(read_new(path, design.encoder, Options(tell=len)))[0], design.x)


def test_ns_spans_the_natural_splines_and_is_straight_beyond_the_data():
    design = prepare("y ~ ns(a, df = 4)", FRAME)
    knots = np.quantile(FRAME["a"], [0.25, 0.5, 0.75]).tolist()
    theirs = model_matrix(f"cr(a, knots={knots}) - 1", FRAME).to_numpy()
    ours = np.c_[np.ones(150), design.x]
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-9)
    np.testing.assert_allclose(np.diff(design.encoder.encode({"a": [4, 5, 6]})[0], 2, axis=0), 0, atol=1e-9)


def test_an_offset_has_the_coefficient_one(tmp_path):
    options = {"tau": [0.2, 0.5, 0.8], "sampler": "variational", "draws": 50}
    quiet_fit("y ~ . - g - k + offset(10 * z)", FRAME, **options).save(tmp_path / "fit.nc")
    fit, plain = bq.load(tmp_path / "fit.nc"), quiet_fit("I(y - 10 * z) ~ a + b", FRAME, **options)
    for new, z in ((None, FRAME["z"]), (FRAME.assign(z=7.0), pd.Series(7.0, FRAME.index))):
        np.testing.assert_allclose(fit.predict(new), plain.predict().add(10 * z, axis=0))
        np.testing.assert_allclose(fit.sample(new), plain.sample().add(10 * z, axis=0))
        np.testing.assert_allclose(
            fit.predict_interval(new)["lower"], plain.predict_interval()["lower"] + 10 * z.repeat(3).array
        )
    np.testing.assert_allclose(fit.cdf(FRAME, "y"), plain.cdf(FRAME, FRAME["y"] - 10 * FRAME["z"]), atol=1e-9)
    assert "y - offset(10 * z)" in repr(fit)


@pytest.mark.parametrize(
    "term, ours",
    [
        ("d$b", "y ~ x"),
        ("splines::ns(b, 3)", "ns(x, df=4)"),
        ("relevel(g, ref = 'q')", 'C(x, ref="name")'),
        ("factor(k, levels = c(8, 6, 4))", "C(x)"),
        ("as.numeric(b)", "Write x"),
        ("ifelse(b > 2, 1, 0)", "I(x > 0)"),
        ("pmax(b, 2)", "(x > c)"),
        ("cut(b, 3)", "s(x)"),
        ("interaction(g, k)", "a * b"),
        ("poly(b, 2, raw = TRUE)", "I(x^2)"),
        ("bs(b, knots = c(1, 2))", "df=5"),
        ("s(b, k = 5)", "s(x)"),
        ("te(b, z)", "flexible"),
        ("log(b, 2)", "log2"),
        ("cluster(g)", "groups="),
        ("I(k %% 4)", "x % 7"),
        ("I(b > 2 & z > 2)", "(a > 0) * (b > 0)"),
        ("I(b > 2 | z > 2)", "(a > 0) + (b > 0)"),
        ("I(!(b > 2))", "x <= 0"),
        ("sin(2 * pi * b)", "3.14"),
        ("I(b %o% z)", "as a column"),
        ("I(b[1:2] z)", "Join terms"),
        ("b:offset(z)", "interaction"),
    ],
)
def test_the_rest_gets_our_spelling(term, ours):
    with pytest.raises(bq.InputError) as caught:
        prepare(f"y ~ a + {term}", FRAME)
    assert "syntax" not in str(caught.value) and ours in str(caught.value)
