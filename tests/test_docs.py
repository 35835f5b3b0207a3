import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import SHORT_FLAGS
from torchedu import load_scenario
from torchedu.scenario.loading import KEYS

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)), names)
    assert names["episode"].shape == (256, 50)


def test_every_scenario_key_is_documented():
    page = (ROOT / "docs" / "scenario.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in page and f"`{key.split('.')[1]}`" not in page] == []


@pytest.mark.parametrize(
    ("script", "arguments", "last_line"),
    [
        ("train_torchrl.py", ["--steps", "16", *SHORT_FLAGS], "Report: runs/ppo-1/report.html"),
        ("plan_with_gradients.py", ["1"], "enrollment: gain 0.0000"),
        ("who_gains.py", [], "Picture: runs/who_gains.png"),
    ],
)
def test_the_examples_run(script, arguments, last_line, tmp_path):
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1].startswith(last_line)


def test_the_michigan_tables_hold_the_sources_totals():
    scenario = load_scenario(ROOT / "examples" / "michigan" / "scenario.toml")
    assert scenario.num_schools == 229 and sum(scenario.region.enrollment) == 94_839
    assert sum(scenario.current_funding) == pytest.approx(scenario.budgets[0])
