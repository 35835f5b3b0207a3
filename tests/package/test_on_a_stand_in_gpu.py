"""Every command that takes --device, and the examples, at a small size on a stand-in for a GPU."""

import runpy
import sys

import pytest
import torch

import torchedu
from benchmarks import gpu as benchmarks
from tests.helpers import DATA, ROOT, cli, write_towns
from tests.stand_in_gpu import stand_in_gpu
from torchedu.cli.main import _parser
from torchedu.tasks.definitions import get_task

pytestmark = pytest.mark.filterwarnings("error:.*(slower|more slowly):RuntimeWarning")
TINY = "--set simulation.horizon=3 --set simulation.burn_in=1"
FEW = "--steps 12 --iterations 1 --episodes 2"
STATE, CITY = f"--scenario state.toml {TINY} --budget +6M", f"--scenario city.toml {TINY}"
COMMANDS = [
    f"calibrate --scenario scenario.toml {TINY} --episodes 1 --out x",
    "backtest --scenario accounts.toml --from 2021",
    f"plan {STATE} --iterations 1 --least-rise 20 --phase-in 2 --against today --episodes 1 --out x",
    f"plan {CITY} --mode schedule --iterations 1 --set uncertainty={{}} --out x",
    f"plan {TINY} --iterations 1 --episodes 2 --out x",
    f"report {CITY} --policy status-quo --set uncertainty={{}} --out x",
    f"train {STATE} --steps 12 --num-envs 4 --out x",
    f"train {TINY} --paper-recipe --steps 12 --out x",
    f"evaluate {CITY} --policy lookahead status-quo --episodes 1 --report x.html",
    f"score --task regions-v1 --policy {DATA / 'format-5' / 'task'}",
    f"compare {TINY} --seeds 1 --effort 0.000001 --out x",
    f"sweep {TINY} --vary households.temperature=0.3 --policy equal schedule {FEW} --out x",
    f"frontier {TINY} {FEW} --out x",
    f"reproduce {TINY} --study comparison --quick {FEW} --out x",
]


@pytest.fixture
def gpu(tmp_path, monkeypatch, state):
    monkeypatch.chdir(tmp_path)
    write_towns(tmp_path)
    ranges = {"uncertainty": {"schools.money_effect": [0.01, 0.02]}}
    torchedu.save_scenario(torchedu.load_scenario(state, ranges), "state.toml")
    torchedu.save_scenario(DATA / "format-5" / "city.toml", "city.toml")
    torchedu.save_scenario(DATA / "format-4" / "accounts.toml", "accounts.toml")
    with torch.random.fork_rng([]), stand_in_gpu() as watched:
        yield watched


def test_the_stand_in_refuses_what_cuda_does(gpu):
    there = torch.ones(3, device="cuda") * 2
    for mistake in (lambda: there + torch.ones(3), lambda: there.index_select(0, torch.arange(2))):
        with pytest.raises(RuntimeError, match="both the GPU and the CPU"):
            mistake()
    with pytest.raises(TypeError):
        there.numpy()
    assert there.is_cuda and there.cpu().numpy().sum() == 6 and gpu.reads == 1


def test_no_command_with_a_device_is_left_out():
    (commands,) = (action.choices for action in _parser()._actions if action.dest == "command")
    assert {name for name, each in commands.items() if "--device" in each.format_usage()} == {
        line.split()[0] for line in COMMANDS
    }


@pytest.mark.filterwarnings("ignore::torchedu.errors.ConvergenceWarning")
@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_a_command_mixes_no_devices(gpu, line):
    assert cli(*line.split(), "--device", "cuda") == 0 and gpu.reads > 0


def test_the_training_example_mixes_no_devices(gpu, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "12", "--device", "cuda", *TINY.split()])
    runpy.run_path(str(ROOT / "examples" / "train_torchrl.py"), run_name="__main__")
    assert gpu.reads > 0


def test_the_gpus_benchmarks_run_and_their_latest_figures_are_shown(gpu, tmp_path, monkeypatch):
    short = torchedu.load_scenario(
        get_task("paper-v1").scenario, torchedu.parse_overrides(TINY.split()[1::2])
    )
    monkeypatch.setattr("torchedu.tasks.definitions._scenario", lambda name: short)
    path = tmp_path / "timings.csv"
    for figures in (
        benchmarks.agreement(["paper-v1"], 2),
        benchmarks.rates([("paper-v1", 4)]),
        benchmarks.rollouts("paper-v1", 2),
        benchmarks.training(["paper-v1"], steps=12),
        benchmarks.planning("paper-v1", iterations=1),
        benchmarks.agreement(["paper-v1"], 2),
    ):
        benchmarks.record(figures, path)
    shown = benchmarks.table(path)
    assert shown.count("Stand-in") == 9 and "6 region-years that differ from tensor | 0 |" in shown
