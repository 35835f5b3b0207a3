import base64
import csv
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from tests.helpers import SHORT, Page
from torchedu import Evaluation, evaluate, load_scenario, write_report
from torchedu.economics.metrics import METRICS
from torchedu.reports.verdict import verdict
from torchedu.studies.intervals import half_width

NAMES = ['<b>&"x', "=1+1", r"$\frac{$ 5%", "_north"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, scenario = (
        tmp_path_factory.mktemp("report"),
        load_scenario("paper", {**SHORT, "region.school_names": NAMES}),
    )
    evaluation = evaluate(
        scenario, {"<i>rule": "equal", "enrollment": "enrollment"}, 4, device="cpu", keep_series=True
    )
    write_report(evaluation, folder / "report.html", export=folder)
    return folder


def test_the_page_is_self_contained_and_names_stay_text(folder):
    page = Page(folder / "report.html")
    assert not page.tags & {"b", "i", "script"} and {*NAMES, "<i>rule"} <= set(page.texts)
    assert len(page.links) == 9 and all(link.startswith("data:") for link in page.links)
    assert "stand-in" in "".join(page.texts)


def test_names_stay_text_in_figures(folder):
    pictures = [base64.b64decode(link.split(",")[1]) for link in Page(folder / "report.html").links[1:]]
    assert set(NAMES) <= {text.strip() for text in ElementTree.fromstring(pictures[2]).itertext()}
    assert (folder / "quality.pdf").read_bytes()[:4] == b"%PDF" and (folder / "quality.png").read_bytes()[
        1:4
    ] == b"PNG"


def test_names_stay_text_in_csv_and_latex(folder):
    rows = list(csv.DictReader((folder / "budget.csv").open()))
    assert [row["school"] for row in rows[:2]] == ['<b>&"x', "'=1+1"]
    assert sum(float(row["funding"]) for row in rows[:4]) == pytest.approx(100)
    latex = (folder / "budget.tex").read_text()
    assert r"\textless{}b\textgreater{}\&\texttt{\char34}x" in latex
    assert not re.search(r"(?<!\\)[$%_]", latex)


@pytest.mark.parametrize(
    ("leads", "word"),
    [([0.1, 0.11, 0.09], "beyond the noise"), ([0.3, -0.2, 0.0], "within the noise"), ([0.1], "cannot tell")],
)
def test_the_verdict_names_the_best_policy_and_says_whether_its_lead_is_noise(leads, word):
    base, leads = {name: np.ones(len(leads)) for name in (*METRICS, "return", "gain")}, np.array(leads)
    metrics = {"enrollment": base, "mine": base | {"return": 1 + leads, "gain": leads, "GA": base["GA"] * 2}}
    text = " ".join(verdict(Evaluation(load_scenario(), 0, metrics, {})))
    assert "is “mine”" in text and word in text and "2.0000 against 1.0000" in text


@pytest.mark.parametrize("episodes", [2, 3, 5, 6, 8, 100])
def test_intervals_use_students_t(episodes):
    assert half_width(1.0, episodes) == pytest.approx(stats.t.ppf(0.975, episodes - 1), rel=2e-3)
