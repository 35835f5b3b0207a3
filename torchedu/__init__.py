"""Learn and plan school budgets when families move and house prices respond.

The names here are the public interface. They load on first use, so that importing the package is quick.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from torchedu.version import VERSION as __version__

if TYPE_CHECKING:
    from torchedu.cli.console import as_a_command
    from torchedu.cli.options import parse_overrides, with_budget
    from torchedu.economics.attendance import Applications, default_attendance
    from torchedu.economics.blocks import Blocks
    from torchedu.economics.instruments import Effects, Instrument
    from torchedu.economics.parameters import Parameters
    from torchedu.economics.production import SchoolYear, default_production
    from torchedu.economics.tastes import Tastes, default_tastes
    from torchedu.economics.welfare import default_objective
    from torchedu.envs.batched import EducationEnv, RelaxedEducationEnv
    from torchedu.envs.make_sb3 import make_sb3_env
    from torchedu.envs.pure import load_task
    from torchedu.envs.tasks import make_task
    from torchedu.envs.transforms import ControlVariate, EnvCheckpoint
    from torchedu.errors import (
        ConvergenceWarning,
        DataWarning,
        FundingRuleError,
        GradientWarning,
        InputError,
        NumericalError,
    )
    from torchedu.formulas.formula import Formula
    from torchedu.market.clearing import Equilibrium, clear_market
    from torchedu.policies.agents import SchoolsAsAgents
    from torchedu.policies.features import SchoolFeatures
    from torchedu.policies.loading import load_policy
    from torchedu.policies.ppo.actor_critic import Dirichlet
    from torchedu.policies.ppo.run import PPORun
    from torchedu.policies.settings import PlanSettings, PPOSettings
    from torchedu.policies.storage.runs import Run
    from torchedu.policies.task_scores import Score
    from torchedu.policies.training import plan, train
    from torchedu.reports.board import write_board_report
    from torchedu.reports.comparison import compare
    from torchedu.reports.report import write_learning_curve, write_report
    from torchedu.scenario.loading import load_scenario, save_scenario
    from torchedu.scenario.schema import Scenario
    from torchedu.simulation.model import Model, year_metrics
    from torchedu.simulation.observation import observe
    from torchedu.simulation.simulators import RelaxedSimulator, SampledSimulator, discounted_return, simulate
    from torchedu.studies.calibration.anchor import anchor
    from torchedu.studies.calibration.unanchored import calibrate
    from torchedu.studies.evaluation import Evaluation, evaluate
    from torchedu.studies.history.backtest import backtest
    from torchedu.studies.impact.what_if import what_if
    from torchedu.studies.payments import pay
    from torchedu.studies.scoring import score
    from torchedu.support.distributed import is_leader, process_group
    from torchedu.support.graphs import captured
    from torchedu.tasks import task_names

_NAMES_BY_MODULE = {
    "cli.console": "as_a_command",
    "cli.options": "parse_overrides with_budget",
    "economics.attendance": "Applications default_attendance",
    "economics.blocks": "Blocks",
    "economics.instruments": "Effects Instrument",
    "economics.parameters": "Parameters",
    "economics.production": "SchoolYear default_production",
    "economics.tastes": "Tastes default_tastes",
    "economics.welfare": "default_objective",
    "envs.batched": "EducationEnv RelaxedEducationEnv",
    "envs.transforms": "EnvCheckpoint ControlVariate",
    "errors": "ConvergenceWarning DataWarning FundingRuleError GradientWarning InputError NumericalError",
    "formulas.formula": "Formula",
    "market.clearing": "Equilibrium clear_market",
    "policies.agents": "SchoolsAsAgents",
    "policies.loading": "load_policy",
    "policies.features": "SchoolFeatures",
    "policies.ppo.actor_critic": "Dirichlet",
    "policies.ppo.run": "PPORun",
    "policies.storage.runs": "Run",
    "policies.settings": "PlanSettings PPOSettings",
    "policies.training": "plan train",
    "scenario.loading": "load_scenario save_scenario",
    "scenario.schema": "Scenario",
    "simulation.model": "Model year_metrics",
    "simulation.observation": "observe",
    "simulation.simulators": "RelaxedSimulator SampledSimulator discounted_return simulate",
    "studies.calibration.anchor": "anchor",
    "studies.history.backtest": "backtest",
    "studies.calibration.unanchored": "calibrate",
    "studies.evaluation": "Evaluation evaluate",
    "reports.board": "write_board_report",
    "reports.comparison": "compare",
    "reports.report": "write_learning_curve write_report",
    "studies.payments": "pay",
    "studies.impact.what_if": "what_if",
    "support.distributed": "is_leader process_group",
    "support.graphs": "captured",
    "tasks": "task_names",
    "envs.make_sb3": "make_sb3_env",
    "studies.scoring": "score",
    "policies.task_scores": "Score",
    "envs.pure": "load_task",
    "envs.tasks": "make_task",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'torchedu' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"torchedu.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


def _register_with_gymnasium() -> None:
    """On import, as that is all that gymnasium.make("torchedu:Education-v0") does to find an env."""
    import gymnasium

    one, many = "torchedu.envs.gym:EducationGymEnv", "torchedu.envs.gym:EducationVectorEnv"
    gymnasium.register("Education-v0", one, vector_entry_point=many)
    for name in __getattr__("task_names")():
        gymnasium.register(name, one, vector_entry_point=many, kwargs={"scenario": name})


if importlib.util.find_spec("gymnasium") is not None:
    _register_with_gymnasium()
