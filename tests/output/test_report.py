"""The report is one safe, complete page, and its call makes the result again."""

import shutil
from collections import defaultdict
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from diagnostics.violations import MODELS, returns
from output.stated import fit_at
from studies import EXAMPLES, example

import jaxtag as jt
from jaxtag.bayes.sampling import Chains
from jaxtag.output import report
from jaxtag.output.report import tests_of_fit
from jaxtag.output.report.call import python_call

RATES, BROWNIE = MODELS.values()


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + " "

    @property
    def pictures(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


def test_a_selection_has_every_part_and_needs_no_other_file(path):
    data = returns("tag-induced mortality", 3000, generator=np.random.default_rng(0))
    ranking = jt.select(jt.InstantaneousRates, data, F=["1", "time"], fixed={"reporting": 0.4})
    ranking.report(path, n=99)
    page, best = Parsed(path), ranking.best
    opening = page.text[: page.text.index("Ranking")]
    assert "The model does not fit" in opening
    assert "The animals marked in 2014 give too few recoveries" in opening
    assert "tag-induced mortality" not in opening
    numbers = [f"{ranking[1].n2ll:.3f}", f"{best.real('M')['se'][0]:.4f}", f"{best.gof(99).deviance:.2f}"]
    for expected in (*numbers, "Recovery matrix", "jt.select(", f"jaxtag {jt.__version__}", data.fingerprint):
        assert expected in page.text
    assert len(page.pictures) == 7
    links = [value for _, each in page.tags for name, value in each.items() if name in ("src", "href")]
    assert all(link.startswith(("data:image/", "#")) for link in links)


def test_text_from_the_data_is_escaped(path):
    hostile = '<script>alert("é")</script><img src=x onerror=1>'
    frame = example("birds.inp").to_frame()
    frame["sex"] = frame["sex"].map({"Female": hostile, "Male": "a & b"})
    frame["</td><b>"] = np.arange(len(frame)) % 5
    report.write(jt.CJS(jt.read(frame), Phi="sex").fit()._record, path, call=f"jaxtag fit '{hostile}'", n=0)
    page = Parsed(path)
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert not any("onerror" in attributes for _, attributes in page.tags)
    assert f"jaxtag fit '{hostile}'" in page.text
    assert "</td><b>" in page.text
    assert "were not run" in page.text


def test_what_cannot_be_made_gives_its_reason(path):
    model = jt.MarkLoss(example("seals.csv"), permanent="branded")
    fit_at(model, [1, 0.5, -2], converged=False).report(path)
    page = Parsed(path)
    assert "Warning:  The fit did not converge" in page.text
    assert "needs a fit that converged" in page.text
    assert any("keeping the marks" in each for each in page.pictures)


def test_a_posterior(path):
    model = jt.CJS(example("birds.inp"), Phi="time")
    draws = np.random.default_rng(0).normal(0.3, 0.05, (2, 50, 8))
    chains = Chains(draws, np.zeros((2, 50, 0)), defaultdict(lambda: np.zeros((2, 50), dtype=bool)))
    priors = pd.DataFrame([("p", "value", "real", "Beta(2, 3)")], columns=["parameter", "term", "scale", "prior"])
    posterior = jt.Posterior(model, chains, priors, {"warmup": 10, "seed": 4, "target_accept": 0.9, "centred": False})
    report.write(posterior._record, path, n=3)
    page = Parsed(path)
    assert page.pictures == ["Estimates of apparent survival (Phi) with their intervals"]
    for expected in (f"{posterior.real('p')['estimate'][0]:.4f}", "Bayesian p-value", "priors={'p': 'Beta(2, 3)'}"):
        assert expected in page.text
    assert page.text.count(posterior.warnings[0]) == 1


@pytest.mark.parametrize("name", ["fit.csv", "missing/report.html"])
def test_a_bad_path_is_refused(name, tmp_path):
    with pytest.raises(jt.JaxtagError, match=r"\.html|no folder"):
        fit_at(jt.CJS(example("birds.inp")), [0, 0]).report(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_the_call_makes_the_result_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = (EXAMPLES / "birds.inp").read_text(encoding="utf-8").splitlines()
    (tmp_path / "bird's.inp").write_text("\n".join(lines[1:]), encoding="utf-8")
    shutil.copy(EXAMPLES / "fish.csv", tmp_path)

    def again(result, name):
        exec(python_call(result._record), namespace := {})
        return namespace[name]

    data = jt.read("bird's.inp", groups={"sex": ["z", "a"]}, begin_time=2001, initial_age={"z": 1, "a": 0})
    rain = {"time": range(2001, 2009), "rain": [1, 4, 2, 2.5, 7, 3, 1, None]}
    fit = jt.CJS(data, Phi="rain + Age", p="sex", occasions=rain).fit(c_hat=1.5)
    assert again(fit, "data") == data
    pd.testing.assert_frame_equal(again(fit, "fit").coef, fit.coef)

    fish = jt.read("fish.csv")
    combined = jt.select(jt.InstantaneousRates, fish, "aic", 2, F=["time", "1"], fixed={"reporting": 0.4})
    for ranking in (combined, jt.Selection([BROWNIE(fish).fit(), RATES(fish).fit()])):
        pd.testing.assert_frame_equal(again(ranking, "ranking").table, ranking.table, check_like=True)


def test_only_animals_that_the_model_tells_apart_make_a_study_too_large_to_test():
    def replicates(animals, formula):
        ch = np.resize(["1101000110", "0110100001", "0001011000"], animals)
        data = jt.Histories(ch, covariates={"mass": np.linspace(15, 25, animals)}, layout="LLLL")
        return tests_of_fit.replicates(jt.CJS(data, Phi=formula, p="time")._record, None)

    assert [replicates(30_000, "time"), replicates(6000, "time + mass")] == [200, 99]
    assert replicates(30_000, "time + mass") == 0


def test_the_methods_name_a_pulse_fishery(path):
    model = jt.InstantaneousRates(returns(), fishery="pulse", fixed={"reporting": 0.4})
    fit_at(model, [-1.5, -1.5]).report(path, n=0)
    assert "for a pulse fishery" in Parsed(path).text
