import json

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from bqsim_jax import InputError
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.prepare import prepare

BESIDE = 'C(region, ref="south") + poly(a, 2) + bs(b, df=4)'


def through_json(encoder):
    return Encoder.from_dict(json.loads(json.dumps(encoder.to_dict(), allow_nan=False)))


def sorted_columns(matrix):
    return matrix[:, np.argsort(np.sin(np.arange(len(matrix))) @ matrix)]


@pytest.mark.parametrize(
    "right",
    [
        "a * b",
        "(a + b + c)**2",
        "region * sex",
        "region:sex",
        "a + region:b",
        "a * region * sex - a:region:sex",
        "region / a",
        "np.log(a) + exp(b) + I(a * b + 1) + {c / a}",
        "center(a) + scale(b) + poly(c, degree=3)",
        "bs(a, df=3) + bs(b, df=6):sex",
        "C(region, contr.treatment('south')) + a",
    ],
)
def test_columns_are_those_of_formulaic(frame, right):
    expected = model_matrix(right, frame).drop(columns="Intercept").to_numpy(float)
    np.testing.assert_allclose(sorted_columns(prepare(f"y ~ {right}", frame).x), sorted_columns(expected), atol=1e-12)


def test_names_and_values(frame):
    design = prepare("log(y) ~ I((a + 1)^2 + b) + region + b:sex - 1", frame)
    assert design.response == "log(y)"
    assert design.predictors == ("I((a + 1) ** 2 + b)", "region[north]", "region[south]", "b:sex[f]", "b:sex[m]")
    np.testing.assert_allclose(design.y, np.log(frame.y))
    np.testing.assert_allclose(design.x[:, 0], (frame.a + 1) ** 2 + frame.b)


@pytest.mark.parametrize(
    "name",
    ["wind speed", "größe", "µg", "温度", "Sepal.Length", "yield", "v0", "log", "a~b|c", "2020", "x (°C)", "o'k"],
)
def test_any_column_name_works(frame, name):
    renamed = frame[["y", "a", "b"]].rename(columns={"b": name})
    assert prepare("y ~ .", renamed).predictors == ("a", name)
    spellings = [f"`{name}`", f'Q("{name}")'] + [name] * name.replace(".", "").isidentifier()
    for spelling in spellings:
        design = prepare(f"y ~ a + {spelling} + log({spelling})", renamed)
        np.testing.assert_allclose(through_json(design.encoder).encode(renamed)[0][:, 1:].T, [frame.b, np.log(frame.b)])


def test_decomposed_accents_match_composed_ones(frame):
    assert prepare("y ~ caf\u00e9", frame.rename(columns={"a": "cafe\u0301"})).predictors == ("caf\u00e9",)


def test_the_dot_leaves_out_columns_with_another_role(frame):
    assert prepare("log(y) ~ .", frame, linear="region", weights="c", groups="sex").predictors == ("a", "b")


def test_levels_follow_a_categorical_and_numbers_sort_by_size(frame):
    frame["region"] = pd.Categorical(frame.region, ["west", "south", "north", "east"])
    frame["cyl"] = [4, 6, 10, 4] * 15
    design = prepare("y ~ region + C(cyl)", frame)
    assert design.predictors == ("region[north]", "region[east]", "cyl[6]", "cyl[10]")
    np.testing.assert_array_equal(design.encoder.encode(frame.astype({"cyl": float, "region": str}))[0], design.x)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b", 'one "~"'),
        ("~ a", 'one "~"'),
        ("y ~ a ~ b", 'one "~"'),
        ("y ~ a +", "Cannot read"),
        ("y ~ (a", "Cannot read"),
        ("y ~ a b", "Cannot read"),
        ("y ~ 2:a", "not allowed"),
        ("y ~ v9(a) + C(sex, v7=1)", "not allowed"),
        ("y + a ~ b", "one number"),
        ("y ~ y + a", "also among"),
        ("region ~ a", "'region' has text"),
        ("y ~ a | region", "groups="),
        ("y ~ a + 1 | region", "groups="),
        ("y ~ a + Region", "No column 'Region'.*Did you mean 'region'"),
        ("y ~ . - d", "No column 'd'"),
        ("y ~ log(a - 1.5)", r"log\(a - 1.5\) is infinite or undefined in rows 100"),
        ("y ~ I(log(a - 1.5) > 0)", "undefined"),
        ("y ~ I(a * 9**9**9)", "infinite"),
        ("y ~ log(region)", "'region' has text"),
        ("y ~ C(a)", "like an identifier"),
        ("y ~ C(region, ref='west')", "no level 'west'"),
        ("y ~ poly(a, 1000000)", "from 1 to 20"),
        ("y ~ poly(I(a > 1.5), 2)", "distinct values"),
        ("y ~ (a + b + c + region + sex)**40", "too many interactions"),
        ("y ~ bs(a, 30):bs(b, 30):bs(c, 30)", "over 5,000 columns"),
    ],
)
def test_bad_formulas(frame, formula, message):
    with pytest.raises(InputError, match=message):
        prepare(formula, frame)


def test_a_name_with_spaces_asks_for_backticks(frame):
    with pytest.raises(InputError, match="`wind speed`"):
        prepare("y ~ a + wind speed", frame.rename(columns={"b": "wind speed"}))


def test_numbers_as_text_never_become_a_factor_unasked(frame):
    with pytest.raises(InputError, match="numbers as text"):
        prepare("y ~ a + b", frame.astype({"b": str}))
    frame["kids"] = ["0", "1", "2", "3+"] * 15
    with pytest.raises(InputError, match=r"'3\+' \(rows 103.*C\(kids\)"):
        prepare("y ~ a + kids", frame)
    assert prepare("y ~ C(kids)", frame).predictors == ("kids[1]", "kids[2]", "kids[3+]")


UNSAFE = [
    "open('{path}', 'w')",
    "I(v0 + len(open('{path}', 'w').name))",
    "__import__('pathlib').Path('{path}').touch()",
    "np.save('{path}', v0)",
    "v0.tofile('{path}')",
    "log(v0, out=v0)",
    "I([v0 for v0 in v0])",
    "I((lambda: v0)())",
    "I(v0[0])",
]


@pytest.mark.parametrize("term", UNSAFE)
def test_code_runs_neither_from_a_formula_nor_from_saved_state(frame, tmp_path, term):
    term = term.format(path=tmp_path / "ran")
    with pytest.raises(InputError, match=r"not allowed|Cannot read"):
        prepare(f"y ~ b + {term.replace('v0', 'a')}", frame)
    state = prepare("y ~ log(a)", frame).encoder.to_dict()
    state["index"]["factors"][0]["expression"] = term
    with pytest.raises(InputError, match="not allowed"):
        Encoder.from_dict(state)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        lambda s: s.pop("linear"),
        lambda s: s.update(columns=["a"]),
        lambda s: s["index"]["factors"][0].update(state={}),
        lambda s: s["index"]["factors"][0].update(kind="pickle"),
        lambda s: s["index"]["factors"][0].update(expression="v5"),
        lambda s: s["index"].update(products=[[[99, 0]]]),
        lambda s: s["linear"]["factors"][1].update(parts=10**9),
        lambda s: s["linear"]["factors"][2]["state"]["basis"].reverse(),
    ],
)
def test_damaged_state_is_refused(frame, damage):
    state = json.loads(json.dumps(prepare("y ~ scale(c)", frame, linear=BESIDE).encoder.to_dict()))
    damage(state)
    with pytest.raises(InputError, match="damaged"):
        Encoder.from_dict(state)


@pytest.fixture
def design(frame):
    return prepare("log(y) ~ scale(log(a)) + center(c):sex + I(c^2) + C(c > 1.5)", frame, linear=BESIDE)


def test_any_rows_encode_as_in_training_after_json(frame, design):
    """Single rows included: they have one level of each factor, and no mean or sd of their own."""
    encoder, rng = through_json(design.encoder), np.random.default_rng(5)
    for size in (0, 1, 1, 2, 7, 60):
        rows = rng.integers(60, size=size)
        x, z, offsets = encoder.encode(frame.iloc[rows, rng.permutation(6)].drop(columns="y").assign(note="x"))
        np.testing.assert_array_equal(x, design.x[rows])
        np.testing.assert_array_equal(z, design.z[rows])
        assert list(offsets.index) == list(frame.index[rows])


def test_one_row_as_a_series_a_dict_or_a_vector(frame):
    encoder = prepare(frame[["a", "b"]], frame.y).encoder
    for row in (frame.loc[101], frame.loc[101].to_dict(), [frame.a[101], frame.b[101]]):
        np.testing.assert_array_equal(encoder.encode(row)[0], frame.loc[[101], ["a", "b"]])


def test_rows_with_gaps_stay(frame, design):
    for column in ("a", "b", "c", "region", "sex"):
        new = frame[:3].copy()
        new.loc[101, column] = None
        assert np.isnan(np.hstack(design.encoder.encode(new)[:2])).any(axis=1).tolist() == [False, True, False]


def test_bases_go_on_beyond_the_training_range(frame, design):
    assert np.isfinite(design.encoder.encode(frame.assign(a=5.0, b=-3.0))[1]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.replace("east", "west"), r"level 'west' \(rows 102, 105.*has not seen"),
        (lambda f: f.drop(columns="b"), "No column 'b' in the new data"),
        (lambda f: f.assign(a=np.inf), "'a' has 60 infinite"),
        (lambda f: f.assign(a=-1.0), "undefined"),
        (lambda f: f.assign(b="high"), "'b' has text"),
        (lambda f: np.ones((4, 2)), "2 columns, but the fit reads 5"),
    ],
)
def test_bad_new_data(frame, design, change, message):
    with pytest.raises(InputError, match=message):
        design.encoder.encode(change(frame))
