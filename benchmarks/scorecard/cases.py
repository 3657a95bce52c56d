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


def holds(table, truth):
    return np.mean((table.lower.values <= truth) & (truth <= table.upper.values))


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
        return "flexible" in str(fit(x, y, groups=g).warnings)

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


@case(0.19, 0.31)
def two_arms(fit):
    """The mean estimate, in 30 trials, of a shift of 0.25."""
    arm = np.arange(400) % 2
    trials = (pd.DataFrame({"arm": arm, "y": 0.25 * arm + rows(400, seed)[1]}) for seed in range(30))
    return np.mean([fit("y ~ arm", d).slopes().estimate.iloc[0] for d in trials])


@case(0.87, 1)
def two_arms_of_earnings(fit):
    """The coverage of a rise of 40% in the median of earnings, of which 30% are 0."""

    def trial(seed):
        rng, arm = np.random.default_rng(seed), 1 * (np.arange(445) >= 260)
        return pd.DataFrame({"arm": arm, "y": (rng.random(445) > 0.3) * rng.exponential(7000, 445) * (1 + 0.4 * arm)})

    return holds(pd.concat(fit("y ~ arm", trial(seed)).slopes() for seed in range(40)), 0.4 * 7000 * np.log(1.4))


@case(0, 1.2)
def far_baseline(fit):
    """Of 30 levels the first has five rows and the median 8, far from the others. Its worst error in four tables."""

    def error(seed):
        _, e, rng = rows(300, seed)
        level = np.r_[np.zeros(5, int), 1 + np.arange(295) % 29]
        d = pd.DataFrame({"g": [f"L{j:02}" for j in level], "y": np.r_[8, 2 * rng.normal(size=29)][level] + e})
        return abs(fit("y ~ g", d).predict().values[0, 0] - d.y[:5].median())

    return max(map(error, range(4)))


@case(0, 0.2)
def column_order(fit):
    """How far the order of the terms moves a prediction, in posterior sds."""
    rng = np.random.default_rng([0, 4200577949])
    (a, b), g = rng.normal(size=(2, 300)), rng.choice(list("pqrs"), 300)
    y = np.tanh(a + 0.5 * b + 0.7 * (g == "q") - (g == "s")) + 0.3 * rng.normal(size=300)
    d = pd.DataFrame({"a": a, "b": b, "g": g, "y": y})
    first, second = (fit(formula, d, 0.9).predict_interval(d) for formula in ("y ~ a + b + g", "y ~ g + b + a"))
    return (abs(first.estimate - second.estimate) / (first.upper - first.lower) * 3.92).max()


@case(0, 0.12)
def varying_coefficient(fit):
    """The error of a curve by a number whose mean is 100. It is 0.07 when the mean is 0."""
    d, e, rng = rows(400)
    x = rng.uniform(0, 10, 400)
    median = d.a + d.b * np.sin(x / 2)
    result = fit("y ~ a + s(x) + s(x, by=b)", d.assign(x=x, b=d.b + 100, y=median + 0.4 * e))
    return np.std(result.predict().values[:, 0] - median)


@case(0, 0.15)
def one_negative_cost(fit):
    """One cell of a lognormal response is -1. The root mean square of the other rows' relative errors."""
    d, e, _ = rows(300)
    median = np.exp(5 + 2 * d.a + d.b)
    result = fit("y ~ a + b", d.assign(y=(median * np.exp(0.3 * e)).mask(d.index == 0, -1)))
    return np.sqrt(np.mean((result.predict().values[1:, 0] / median[1:] - 1) ** 2))


@case(-18, -10)
def beyond_the_calm_years(fit):
    """Returns have the sd `risk`, which is under 2.5 in the data. The 0.01 quantile at a risk of 6 is -14."""
    d, e, rng = rows(2500)
    risk = np.minimum(0.5 + rng.exponential(0.5, 2500), 2.5)
    return at(fit("y ~ risk + a", d.assign(risk=risk, y=risk * e), 0.01), risk=6.0)


@case(9.2, 10.4)
def far_doses(fit):
    """4% of the doses are 200 to 300, and real. The curve saturates at 9.8."""
    d, e, rng = rows(300)
    dose = np.where(rng.random(300) < 0.04, rng.uniform(200, 300, 300), rng.uniform(0, 10, 300))
    return at(fit("y ~ dose + b", d.assign(dose=dose, y=10 * dose / (dose + 5) + 0.5 * d.b + 0.5 * e)), dose=250.0)
