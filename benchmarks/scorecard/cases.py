"""Small seeded tables that trip a careless estimator. Each case takes a function that fits, and gives one figure."""

import numpy as np
import pandas as pd

# A name -> the case, and the least and the greatest right figure.
CASES = {}


def case(low, high):
    return lambda figure: CASES.setdefault(figure.__name__, (figure, low, high))


def rows(n=250, seed=0):
    """Two normal predictors, and standard normal noise."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]), rng.normal(size=n), rng


def at(result, **values):
    return result.predict(pd.DataFrame({"a": [0.0], "b": 0.0, **values})).values[0, 0]


def claims(seed=0):
    d, e, rng = rows(2000, seed)
    return d.assign(y=np.where(rng.random(2000) < 0.03, 100 + 5 * e, 2.5 + np.tanh(d.a + 0.5 * d.b) + 0.5 * e))


@case(95, 110)
def rare_claims(fit):
    """3% of responses are near 100. The 0.99 quantile is 102."""
    return at(fit("y ~ a + b", claims(), 0.99))


@case(4.4, 4.8)
def second_bump(fit):
    """The same on a log scale, where nothing counts as stray."""
    return at(fit("y ~ a + b", claims().assign(y=lambda d: np.log(np.maximum(d.y, 0.5))), 0.99))


@case(9, 14)
def runaway_tail(fit):
    """The largest fitted 0.99 quantile, when 3% of rows are 10 higher. No response is above 14."""
    d, e, rng = rows(2000)
    return fit("y ~ a + b", d.assign(y=0.5 * d.a + e + 10 * (rng.random(2000) < 0.03)), 0.99).predict().values.max()


@case(48, 52)
def promotion_days(fit):
    """Ten rows are far up, and a column says why."""
    d, e, _ = rows()
    d["promo"] = (np.arange(250) % 25 == 0) * 1
    return at(fit("y ~ a + b", d.assign(y=20 + d.a + 0.5 * d.b + 30 * d.promo + e), linear="promo"), promo=1)


@case(2.4, 3.6)
def rainy_days(fit):
    """A predictor is 0 in all but eight rows, which lie on the line."""
    d, e, _ = rows()
    d["rain"] = 0.0
    d.loc[::32, "rain"] = [0.1, 2, 3, 5, 8, 12, 18, 25]
    return at(fit("y ~ a + b", d.assign(y=d.a + 0.5 * d.b + 0.3 * d.rain + 0.5 * e), linear="rain"), rain=10.0)


@case(0.85, 1.15)
def six_sites(fit):
    """The slope of a predictor that varies within six large clusters is 1."""
    d, e, rng = rows()
    d["site"] = np.arange(250) % 6
    d["y"] = d.a + 0.5 * d.b + 0.7 * rng.normal(size=6)[d.site] + 0.7 * e
    return fit("y ~ a + b", d, groups="site").effects().estimate.iloc[0]


@case(0, 0.1)
def false_alarms_in_clusters(fit):
    """The share of right models that warn of a second index, with predictors constant within 40 clusters."""

    def warns(seed):
        rng, g = np.random.default_rng(seed), np.repeat(np.arange(40), 15)
        x = rng.normal(size=(40, 3))[g]
        y = np.tanh(x @ [0.6, 0.6, 0.5]) + 0.3 * rng.normal(size=40)[g] + 0.1 * rng.normal(size=600)
        return "flexible" in str(fit(x, y, groups=g, sampler="variational").warnings)

    return np.mean([warns(seed) for seed in range(30)])


@case(2.2, 2.4)
def alternating_arms(fit):
    """60,000 rows alternate between two arms. The gap at tau 0.9 is 2.31."""
    d, e, _ = rows(60_000)
    d["arm"] = np.arange(len(d)) % 2
    result = fit(
        "y ~ a + b", d.assign(y=np.sin(0.8 * d.a + 0.6 * d.b) + np.where(d.arm, 2, 0.2) * e), 0.9, linear="arm"
    )
    return at(result, arm=1) - at(result, arm=0)


@case(0, 0.03)
def one_value_off_the_grid(fit):
    """How far the predictions of a five-point scale move when one response moves by 1e-9."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 3))
    y = np.clip(np.round(3 + 0.5 * x @ [0.6, 0.6, 0.5] + 0.7 * rng.normal(size=600)), 1, 5)
    nudged = y + 1e-9 * (np.arange(600) == np.argmax(y == 3))
    return np.abs(fit(x, y).predict() - fit(x, nudged).predict()).values.mean()


@case(0, 0)
def one_factor(fit):
    """Warnings from four fits of three group quantiles."""

    def table(seed):
        _, e, rng = rows(seed=seed)
        g = rng.integers(0, 3, 250)
        return pd.DataFrame({"g": np.array(list("pqr"))[g], "y": np.array([0, 2, 1])[g] + e})

    return sum(len(fit("y ~ g", table(seed), 0.9).warnings) for seed in range(4))
