"""Turns whatever names a policy into a function of the observation."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError, suggestion
from torchedu.formulas.formula import NAMED, SHIPPED, Formula
from torchedu.policies.base import OwnPolicy, PolicyModule, Rule
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.rules import RULES
from torchedu.policies.storage.folders import FORMULA, is_run
from torchedu.policies.storage.runs import Run
from torchedu.scenario.loading import ScenarioSource
from torchedu.simulation.actions import require_known
from torchedu.simulation.model import Model, model_of
from torchedu.tasks.definitions import get_task

PolicySource = str | os.PathLike[str] | Formula | Run | Callable[..., Any]


def is_own(source: Any) -> bool:
    """Whether it is the user's own function, module or Stable-Baselines3 model."""
    return (callable(source) or hasattr(source, "predict")) and not isinstance(source, PolicyModule)


def load_policy(
    source: PolicySource,
    scenario: ScenarioSource | Model,
    device: str | torch.device = "cpu",
    *,
    action: str = "shares",
    blocks: Blocks | None = None,
    network: nn.Module | None = None,
    task: str | None = None,
) -> PolicyModule:
    """A module from an observation to budget shares, for `simulate`, `env.rollout` or `Collector`.

    Args:
        source: a rule's name; a `Formula`, its file or its name; a run or its folder; or your own function,
            module, `TensorDictModule` or Stable-Baselines3 model. A function may work in NumPy.
        scenario: where it is to act, which may be a task's name. Given a `Model`, the policy takes its device
            and type.
        device: as for `Model.build`.
        action: "box" if your own policy was made for that kind of action.
        blocks: your own economics. None is the model's.
        network: for a run of your own network, one of the same design. It is given the run's weights.
        task: the one on which your own policy was made. It is then shown that task's features, in any region
            that has them. A run knows its own.

    Returns:
        A module from an observation to budget shares [B, K].

    Raises:
        InputError: if the source is unknown, or is a run that does not fit the scenario.
        FundingRuleError: if the budget cannot pay a formula's guarantees.

    Examples:
        >>> env = torchedu.EducationEnv("paper", seed=1)
        >>> torchedu.load_policy("equal", "paper")(env.reset())
        tensor([[0.2500, 0.2500, 0.2500, 0.2500]])
    """
    if isinstance(source, PolicyModule):
        return source
    model = scenario if isinstance(scenario, Model) else model_of(scenario, device, blocks=blocks)
    if is_own(source):
        return OwnPolicy(source, model, require_known(action), None if task is None else get_task(task))
    if isinstance(source, Formula):
        return _payable(source, model)
    if isinstance(source, Run):
        return source.policy(model, network)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A policy should be a name, a path or a callable (got {source!r:.60}).")
    if isinstance(source, str) and source in RULES:
        return Rule(RULES[source](model.without_task()), model.without_task())
    if _names_a_formula(source):
        return _payable(Formula.load(source), model)
    if not Path(source).is_dir():
        raise InputError(
            f"Policy '{source}' is not a rule ({', '.join(RULES)}), a formula ({', '.join(NAMED)} or a "
            "file) or a run folder."
            + (suggestion(str(source), [*RULES, *NAMED]) if len(Path(source).parts) == 1 else "")
        )
    return Run.open(source).policy(model, network)


def formula_in(source: PolicySource) -> Formula | None:
    """The formula that a name, a file or a run folder holds, if it holds one."""
    if not isinstance(source, str | os.PathLike) or source in RULES:
        return None
    if _names_a_formula(source):
        return Formula.load(source)
    if is_run(source) and "formula" in (run := Run.open(source)).manifest:
        return Formula.load(run.folder / FORMULA)
    return None


def _names_a_formula(source: str | os.PathLike[str]) -> bool:
    # A run folder called "today" was a policy before the formula of that name was.
    return (source in SHIPPED or not is_run(source)) and (source in NAMED or Path(source).is_file())


def _payable(formula: Formula, model: Model) -> FormulaPolicy:
    """A formula that cannot meet the first budget is refused now, and not in the middle of a run."""
    policy = FormulaPolicy(formula, model.without_task())
    if formula.parsed.solves and policy.columns.keys() >= {*policy.live} - {"year"}:
        policy.first_year()
    return policy
