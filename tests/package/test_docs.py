import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from selenium.webdriver.support.wait import WebDriverWait

import torchedu
from tests.helpers import ROOT, SHORT, SHORT_FLAGS
from torchedu import load_scenario
from torchedu.scenario.loading import KEYS


@pytest.mark.parametrize(
    "page", ["README.md", "docs/api.md", "docs/tasks.md", "docs/economics.md", "docs/instruments.md"]
)
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)), names)
    if "economics" in page:
        assert names["budget"].grad > 0
    else:
        assert names["episode"].shape == (256, 50 if "api" in page or "instruments" in page else 30)


def test_every_scenario_key_is_documented():
    page = (ROOT / "docs" / "scenario.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in page and f"`{key.split('.')[1]}`" not in page] == []


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Runs a script in `tmp_path`, and gives the lines that it printed."""

    def run(path, arguments):
        if "from torchedu" in (ROOT / path).read_text():  # only a new process shows that its imports work
            command = [sys.executable, ROOT / path, *arguments]
            return subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(str(ROOT / path), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    threads = torch.get_num_threads()
    with torch.random.fork_rng([]):
        yield run
    torch.set_num_threads(threads)


EXAMPLES = {
    "train_torchrl.py": (["--steps", "16", *SHORT_FLAGS], "Report: runs/ppo-1/report.html"),
    "plan_with_gradients.py": (["1"], "enrollment: gain 0.0000"),
    "train_shac.py": (["paper-v1", "2"], "After 640 steps"),
    "train_sb3.py": ([], "Score(normalised="),
    "displacement.py": (["2"], "Picture: runs/displacement.png"),
    "school_choice.py": ([], "Wrote school_choice.png"),
    "housing_vouchers.py": ([], "Wrote housing_vouchers.png"),
    "race_a_learner.py": (["0.001", "1"], "Picture: runs/race/compare.png"),
    "who_gains.py": ([], "Picture: runs/who_gains.png"),
    "own_economics.py": (["0.01"], "tensor engine,      plan: gain"),
}
TESTED_APART = ["train_torchrl", "own_economics", "train_shac", "train_sb3"]
# Each distinct file once.
DISTINCT = {
    path.read_bytes(): path.relative_to(ROOT).as_posix()
    for pattern in ("tests/data/examples-*/*.py", "examples/*.py")
    for path in sorted(ROOT.glob(pattern))
}


@pytest.mark.parametrize(
    "path", sorted(set(DISTINCT.values()) - {f"examples/{name}.py" for name in TESTED_APART})
)
def test_every_releases_examples_run_unchanged(path, run_example):
    arguments, last_line = EXAMPLES[Path(path).name]
    assert run_example(path, arguments)[-1].startswith(last_line)


def test_the_training_example_uses_public_names_alone_and_learns_what_train_does(run_example, tmp_path):
    source = (ROOT / "examples/train_torchrl.py").read_text()
    assert (
        set(re.findall(r"torchedu\.(\w+)", source)) <= set(torchedu.__all__) and "from torchedu" not in source
    )
    lines = run_example("examples/train_torchrl.py", ["--steps", "320", *SHORT_FLAGS])
    own = torchedu.train(load_scenario("paper", SHORT), tmp_path / "own", torchedu.PPOSettings(steps=320))
    saved = [load_file(folder / "policy.safetensors") for folder in (tmp_path / "runs/ppo-1", own.folder)]
    ours, theirs = ({name.split(".")[-2] + name[-4:]: x for name, x in each.items()} for each in saved)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
    assert lines[-1] == "Report: runs/ppo-1/report.html"


def test_both_engines_agree_on_the_example_of_own_economics(run_example):
    lines = [line.split(",", 1)[1] for line in run_example("examples/own_economics.py", ["0.01"])]
    assert len(set(lines)) == 3 and lines[:3] == lines[3:]


def test_the_michigan_tables_hold_the_sources_totals():
    scenario = load_scenario(ROOT / "examples" / "michigan" / "scenario.toml")
    assert scenario.num_schools == 229 and sum(scenario.region.enrollment) == 94_839
    assert sum(scenario.current_funding) == pytest.approx(502_322_350)


def test_the_site_can_be_searched_from_its_folder(browser, tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-q", "-d", tmp_path], cwd=ROOT, check=True)
    browser.get((tmp_path / "index.html").as_uri() + "?q=fiscal+note")
    links = "return [...document.querySelectorAll('.md-search-result__link')].map((link) => link.href)"
    found = WebDriverWait(browser, 60).until(lambda page: page.execute_script(links))
    assert any("report.html" in link for link in found)
    assert not re.search(r'src="https?:', (tmp_path / "index.html").read_text())
