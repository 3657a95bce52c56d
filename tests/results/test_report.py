from html.parser import HTMLParser

import pytest

import bqsim_jax as bq
from bqsim_jax.results.findings import number
from tests.conftest import quiet_fit

MARKUP = '<script>alert("x")</script>{{ 7 * 7 }}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_ordered_and_keeps_names_as_text(two_mode_fit, altered, tmp_path):
    names = {"predictors": (MARKUP, "rate", "noise"), "response": MARKUP, "notes": (f"Dropped {MARKUP}",)}
    altered(two_mode_fit, names).report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    sections = [attributes["id"] for tag, attributes in page.tags if tag == "h2"]
    assert sections == ["warnings", "findings", "effects", "index", "links", "diagnostics"]
    assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 6
    assert all(source.startswith("data:image/png") for source in sources)
    assert f"Quantiles of {MARKUP}" in page.text
    assert f"Dropped {MARKUP}" in page.text
    assert "The data support 2 different directions, and the heaviest has 70%" in page.text


@pytest.mark.slow
def test_the_findings_are_read_off_the_tables(trial_fit, tmp_path):
    trial_fit.report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    dose = trial_fit.effects().query("tau == 0.5 and term == 'dose'").iloc[0]
    assert f"one more unit of dose goes with a change of +{number(dose['estimate'])}" in text
    assert "No clear average effect either way: noise." in text
    assert text.index("The 10% quantile") < text.index("The median") < text.index("The 90% quantile")
    assert trial_fit.importance().attrs["rule"] in text


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, {"Newton steps", "draws are independent"}),
        ({"model": "paper", "sampler": "variational"}, {"importance sampling"}),
        pytest.param({"sampler": "nuts"}, {"Newton steps", "No-U-Turn", "Chains that agree"}, marks=pytest.mark.slow),
        pytest.param({"sampler": "collapsed", "warmup": 20}, {"Chains that agree"}, marks=pytest.mark.slow),
    ],
)
def test_the_diagnostics_speak_of_the_method_that_ran(trial, tmp_path, options, said):
    quiet_fit("score ~ dose + rate", trial, chains=2, draws=50, **options).report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    phrases = {"Newton steps", "draws are independent", "importance sampling", "No-U-Turn", "Chains that agree"}
    assert {phrase for phrase in phrases if phrase in text} == said


def test_a_folder_is_not_a_file(trial_fit, tmp_path):
    with pytest.raises(bq.InputError, match="folder"):
        trial_fit.report(tmp_path)


@pytest.mark.parametrize(
    ("value", "shown"), [(0, "0"), (0.5, "0.500"), (-99.97, "-100"), (123456.0, "123,000"), (2e-8, "2.00e-08")]
)
def test_numbers_keep_three_digits(value, shown):
    assert number(value) == shown
